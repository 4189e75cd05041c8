"""Errors which say only that a trial point is outside the closure's domain."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..autodiff.evaluation import Evaluation


def is_outside_domain(error: Exception) -> bool:
    kinds = torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError
    return isinstance(error, kinds) or internals.says_outside_domain(error)


class OutsideDomain(Evaluation):
    """Stands for such a trial, as if its pieces had been NaN."""

    def __init__(self, like: Evaluation, x: Tensor) -> None:
        super().__init__(np.full(len(like.values), np.nan), like.layout, like.dtype, like.identity)
        self._x = x

    def gradients(self, weights: np.ndarray) -> Tensor:
        return self._x.new_full((len(weights), len(self._x)), torch.nan)
