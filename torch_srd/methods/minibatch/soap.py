"""SOAP's basis (Vyas and others, 2024): the eigenvectors Q of the running GGᵀ and GᵀG.

Adam's step is taken on Q_Lᵀ G Q_R, whose entries are nearly uncorrelated. The basis comes from the
gradients alone, so it serves any model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...limits import NARROW_LAYER, ROTATED_MATRIX, ROTATED_MODEL, SMALL_MODEL
from ...records import record
from ...tensors import to_array, to_tensor

_RANK = 32  # On a wide side, only this many of the steepest directions are turned.
_LONGEST = 4096  # A table as long as a vocabulary has sparse gradients, best left as they are.
_NEWEST = 0.015  # The newest gradient's fraction of the moments.
_EARLY = 20  # After so many steps, every other gradient is enough.
# The wait between two renewals grows by one in so many steps, up to the second number.
_SLOWING = 3
_LONGEST_WAIT = 32
_TILT = 1e-6  # Settles the directions that no gradient has shown yet. Otherwise rounding would.


@cache
def _scattered(width: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(width).standard_normal((width, _RANK)))[0]


@record("side", "moments probes turn")
@dataclass
class Side:
    """The rows or the columns of a matrix."""

    #: The running GᵀG, times `probes` if the side is wide.
    moments: Tensor
    probes: Tensor | None
    #: (Q,) for an orthogonal Q; or (V, W) for Q = I − W Vᵀ, a product of a few reflections.
    turn: tuple[Tensor, ...] = ()

    @staticmethod
    def of(width: int, like: Tensor) -> Side:
        if width <= NARROW_LAYER:
            return Side(like.new_zeros(width, width), None)
        return Side(like.new_zeros(width, _RANK), to_tensor(_scattered(width), like))

    def observe(self, transposed: Tensor, gradient: Tensor) -> None:
        right = gradient if self.probes is None else gradient.mm(self.probes)
        self.moments.addmm_(transposed, right, beta=1 - _NEWEST, alpha=_NEWEST)

    def renew(self) -> None:
        # On the host, since not every device can factorise.
        moments = to_array(self.moments)
        largest = np.abs(moments).max()
        if not 0 < largest < math.inf:
            self.moments.zero_()
        elif self.probes is None:
            tilted = moments / largest + np.diag(np.linspace(0, _TILT, len(moments)))
            self.turn = (to_tensor(np.linalg.eigh(tilted)[1], self.moments),)
        else:
            self._iterate_subspace(
                moments / largest + _TILT * _scattered(len(moments)), self.probes
            )

    def _iterate_subspace(self, image: np.ndarray, old_probes: Tensor) -> None:
        """The Householder reflections of one QR extend to a whole rotation."""
        packed, scales = torch.geqrf(torch.from_numpy(image))
        mirrors = packed.tril(-1) + torch.eye(*packed.shape, dtype=packed.dtype, device="cpu")
        mirrors *= scales != 0
        products = mirrors.T @ mirrors
        triangle = products.triu(1) + (products.diagonal() / 2).clamp(min=0.5).diag()
        mixed = torch.linalg.solve_triangular(triangle, mirrors, upper=True, left=False)
        mirrors, mixed = (each.to(self.moments).contiguous() for each in (mirrors, mixed))
        probes = -(mixed @ mirrors[:_RANK].T)
        probes.diagonal().add_(1)
        self.moments = self.moments @ (old_probes.T @ probes)
        self.probes, self.turn = probes, (mirrors, mixed)

    def times(self, matrix: Tensor, back: bool) -> Tensor:
        """Return `matrix` Q, or with Qᵀ to go back."""
        if len(self.turn) == 2:
            first, second = self.turn if back else self.turn[::-1]
            return torch.addmm(matrix, matrix.mm(first), second.t(), alpha=-1)
        return matrix.mm(self.turn[0].t() if back else self.turn[0]) if self.turn else matrix

    def on(self, matrix: Tensor, back: bool) -> Tensor:
        """Return Qᵀ `matrix`, or with Q to go back."""
        if len(self.turn) == 2:
            first, second = self.turn if back else self.turn[::-1]
            return torch.addmm(matrix, second, first.t().mm(matrix), alpha=-1)
        return (self.turn[0] if back else self.turn[0].t()).mm(matrix) if self.turn else matrix


@record("soap", "rows columns due")
@dataclass
class SoapBasis:
    rows: Side
    columns: Side
    #: The step at which it is next renewed.
    due: int = 2

    @staticmethod
    def of(shape: torch.Size, model_size: int, like: Tensor) -> SoapBasis | None:
        """Return None for a tensor that is not worth rotating."""
        if len(shape) < 2 or not shape.numel() or max(shape[0], shape[1:].numel()) > _LONGEST:
            return None
        if model_size <= SMALL_MODEL or (
            model_size > ROTATED_MODEL and shape.numel() > ROTATED_MATRIX
        ):
            return None
        return SoapBasis(Side.of(shape[0], like), Side.of(shape[1:].numel(), like))

    def observe(self, gradient: Tensor, step: int) -> None:
        if step <= _EARLY or step % 2 == 0:
            matrix = gradient.flatten(1)
            transposed = matrix.t()
            self.rows.observe(matrix, transposed)
            self.columns.observe(transposed, matrix)

    def renew(self, step: int) -> None:
        self.rows.renew()
        self.columns.renew()
        self.due = step + min(1 + step // _SLOWING, _LONGEST_WAIT)

    def rotated(self, tensor: Tensor, back: bool = False) -> Tensor:
        if tensor.ndim == 2:
            return self.rows.on(self.columns.times(tensor, back), back)
        return self.rotated(tensor.flatten(1), back).reshape(tensor.shape)
