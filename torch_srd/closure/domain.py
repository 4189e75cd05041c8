"""Errors which say only that a trial point is outside the closure's domain."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation

# PyTorch's distributions and binary cross-entropy, and Python's `math`, have no classes for these.
_MESSAGES = (
    "to satisfy the constraint",
    "to be within the support",
    "all elements of input should be between 0 and 1",
    "math domain error",
    "math range error",
    "expected a positive input",
    "expected a nonnegative input",
)


def is_outside_domain(error: Exception) -> bool:
    kinds = torch.linalg.LinAlgError, np.linalg.LinAlgError, FloatingPointError
    return isinstance(error, kinds) or any(message in str(error) for message in _MESSAGES)


class OutsideDomain(Evaluation):
    """Stands for such a trial, as if its pieces had been NaN."""

    def __init__(self, like: Evaluation, x: Tensor) -> None:
        super().__init__(np.full(len(like.values), np.nan), like.layout, like.dtype, like.identity)
        self._x = x

    def gradients(self, weights: np.ndarray) -> Tensor:
        return self._x.new_full((len(weights), len(self._x)), torch.nan)
