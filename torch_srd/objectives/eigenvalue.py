"""The largest eigenvalue."""

import math
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..pieces.layout import Layout
from .base import BuiltIn
from .terms.base import Term

_Vector = TypeVar("_Vector", Tensor, np.ndarray)


class MaxEigenvalue(BuiltIn):
    """The largest eigenvalue of the symmetric matrix C that the closure returns.

    It is the maximum of ⟨Y, C⟩ over positive semidefinite Y of trace 1, so the weights are such a
    matrix. Their rank shows the multiplicity that matters.
    """

    def value(self, pieces: Tensor) -> Tensor:
        return torch.linalg.eigvalsh(_symmetric(pieces))[-1]

    def _term(self, layout: Layout) -> Term:
        return _LargestEigenvalue(sum(layout.sizes))

    def _bind(self, layout: Layout) -> Term:
        shape = layout.shapes[0]
        if len(layout.shapes) > 1 or len(shape) != 2 or shape[0] != shape[1]:
            shapes = " and ".join(map(str, layout.shapes))
            raise ValueError(f"MaxEigenvalue needs one square matrix, got shape {shapes}.")
        return super()._bind(layout)


class _LargestEigenvalue(Term):
    semidefinite = True

    def value(self, pieces: np.ndarray) -> float:
        return float(np.linalg.eigvalsh(_symmetric(pieces))[-1])

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        top = np.linalg.eigh(_symmetric(pieces))[1][:, -1]
        return (top[:, None] * top).ravel()

    def check(self, pieces: np.ndarray) -> None:
        skew = float(np.abs(pieces - _symmetric(pieces).ravel()).max())
        if skew > 1e-3 * float(np.abs(pieces).max()) and skew > 1e-12:
            raise ValueError(
                f"MaxEigenvalue needs a symmetric matrix, but this one differs from its transpose "
                f"by {2 * skew:.3g}. Return (C + C.T) / 2 if its symmetric part is what you mean."
            )


def _symmetric(pieces: _Vector) -> _Vector:
    matrix = pieces.reshape(math.isqrt(len(pieces)), -1)
    return (matrix + matrix.T) / 2
