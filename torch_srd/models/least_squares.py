"""Damped least squares on the smaller Gram matrix: min over d of ‖A d − z‖² + Σ pᵢ dᵢ².

For a sum of squares this is the paper's subproblem with H = I, and Levenberg and Marquardt's step.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..tensors import has_float64, patternless, substitute, to_tensor

# NumPy's symmetric product does half the work of torch's general one, but has one thread in a step.
_MOST_THREADS_FOR_NUMPY = 3


class LeastSquares:
    """One factorisation serves any number of z."""

    def __init__(self, rows: Tensor) -> None:
        self.rows = rows.double() if has_float64(rows.device) else rows.cpu().double()
        self.is_wide = len(rows) <= rows.shape[1]
        self._in_numpy = self.rows.is_cpu and torch.get_num_threads() <= _MOST_THREADS_FOR_NUMPY
        self._gram: Tensor | None = None
        #: The weights on the columns with which the Gram matrix of the rows was made.
        self._shape = self.rows.new_zeros(0)

    def factorise(self, damping: Tensor) -> bool:
        """`damping` is p. Return whether it is large enough to stand above rounding."""
        self._damping = damping = damping.to(self.rows)
        if not self.is_wide:
            self._gram = self._product(self.rows.T) if self._gram is None else self._gram
            return self._cholesky(self._gram, damping)
        self._least = float(damping.min())
        shape = self._least / damping
        if self._gram is None or not torch.allclose(shape, self._shape, 1e-13, 0):
            uniform = float(shape.min()) == 1
            self._gram = self._product(self.rows if uniform else self.rows * shape.sqrt())
            self._shape = shape
        return self._cholesky(self._gram, self._least)

    def fit(self, target: Tensor) -> Tensor:
        """Return the d whose A d is nearest to `target`, under the damping."""
        if self.is_wide:
            return self._solve(target) @ self.rows * self._shape
        return self._solve(target @ self.rows)

    def inverse(self, vector: Tensor) -> Tensor:
        """Multiply by (AᵀA + diag(p))⁻¹. On a wide A that loses digits as p falls."""
        if not self.is_wide:
            return self._solve(vector)
        vector = vector * self._shape
        return (vector - self._solve(self.rows @ vector) @ self.rows * self._shape) / self._least

    def degrees_of_freedom(self) -> float:
        """Estimate how many directions stand above the damping, as Hutchinson does a trace."""
        assert self._gram is not None
        size = len(self._gram)
        probe = to_tensor(np.sign(patternless(size) - 1.5), self.rows)
        damping = self._least if self.is_wide else self._damping
        return size - float(probe @ self._solve(probe * damping))

    def _product(self, rows: Tensor) -> Tensor:
        if not self._in_numpy:
            return rows @ rows.T
        array = rows.numpy()
        return torch.from_numpy(array @ array.T).clone()

    def _cholesky(self, gram: Tensor, damping: Tensor | float) -> bool:
        matrix = gram.clone()
        matrix.diagonal().add_(damping)
        if not self._in_numpy:
            self._factor, failed = torch.linalg.cholesky_ex(matrix)
            return not failed
        try:
            self._factor = torch.from_numpy(np.linalg.cholesky(matrix.numpy().T)).clone()
        except np.linalg.LinAlgError:
            return False
        return True

    def _solve(self, vector: Tensor) -> Tensor:
        return substitute(self._factor, vector)
