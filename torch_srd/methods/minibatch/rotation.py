"""Coordinates in which a weight matrix's gradients are nearly uncorrelated.

A diagonal metric in them knows the layers, as in Vyas and others' SOAP. They come from the
gradients alone, so they serve any model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...records import record
from ...tensors import to_array, to_tensor

# A side up to this wide is turned as a whole. On a wider one, only the steepest directions are.
_NARROW, _RANK = 200, 32
# A table as long as a vocabulary has sparse gradients, which are best left as they are.
_LONGEST = 4096
# The newest gradient's share in the statistics. After the first steps, every other one is used.
_NEWEST, _EARLY = 0.1, 20
# The coordinates are renewed at each of the first steps, then ever less often, down to this.
_LONGEST_WAIT, _SLOWING = 16, 3
# This settles the directions that no gradient has shown yet. Otherwise rounding would.
_TILT = 1e-6


@cache
def _scattered(width: int) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(width).standard_normal((width, _RANK)))[0]


@record("side", "moments probes turn")
@dataclass(frozen=True)
class Side:
    """The rows or the columns of a matrix."""

    #: The running GᵀG, times `probes` if the side is wide.
    moments: Tensor
    probes: Tensor | None
    #: (Q,) for an orthogonal Q; or (V, W) for Q = I − W Vᵀ, a product of a few reflections.
    turn: tuple[Tensor, ...] = ()

    @staticmethod
    def of(width: int, like: Tensor) -> Side:
        if width <= _NARROW:
            return Side(like.new_zeros(width, width), None)
        return Side(like.new_zeros(width, _RANK), to_tensor(_scattered(width), like))

    def seen(self, gradient: Tensor) -> Side:
        right = gradient if self.probes is None else gradient @ self.probes
        moments = torch.addmm(self.moments, gradient.T, right, beta=1 - _NEWEST, alpha=_NEWEST)
        return Side(moments, self.probes, self.turn)

    def renewed(self, moments: np.ndarray) -> Side:
        """`moments` is this side's own, on the host."""
        largest = np.abs(moments).max()
        if not 0 < largest < math.inf:
            return self if largest == 0 else Side.of(len(moments), self.moments)
        if self.probes is None:
            basis = np.linalg.eigh(
                moments / largest + np.diag(np.linspace(0, _TILT, len(moments)))
            )[1]
            return replace(self, turn=(to_tensor(basis, self.moments),))
        # One step of subspace iteration. The reflections of its QR extend to a whole rotation.
        packed, scales = torch.geqrf(
            torch.from_numpy(moments / largest + _TILT * _scattered(len(moments)))
        )
        mirrors = packed.tril(-1) + torch.eye(*packed.shape, dtype=packed.dtype, device="cpu")
        mirrors *= scales != 0
        products = mirrors.T @ mirrors
        triangle = products.triu(1) + (products.diagonal() / 2).clamp(min=0.5).diag()
        mixed = torch.linalg.solve_triangular(triangle, mirrors, upper=True, left=False)
        mirrors, mixed = (each.to(self.moments).contiguous() for each in (mirrors, mixed))
        probes = -(mixed @ mirrors[:_RANK].T)
        probes.diagonal().add_(1)
        return Side(self.moments @ (self.probes.T @ probes), probes, (mirrors, mixed))

    def rotated(self, matrix: Tensor, back: bool) -> Tensor:
        """Multiply from the right by Q, or by Qᵀ to go back. `matrix` may be overwritten."""
        if len(self.turn) == 2:
            first, second = self.turn if back else self.turn[::-1]
            return matrix.addmm_(matrix @ first, second.T, alpha=-1)
        return matrix @ (self.turn[0].T if back else self.turn[0]) if self.turn else matrix


@record("rotation", "matrices due")
@dataclass(frozen=True)
class SoapBasis:
    #: For each matrix: where it starts in the flat vector, its rows' side and its columns'.
    matrices: tuple[tuple[int, Side, Side], ...]
    #: The step at which the coordinates are next renewed.
    due: int = 2

    @staticmethod
    def of(shapes: Sequence[torch.Size], like: Tensor) -> SoapBasis:
        matrices, start = [], 0
        for shape in shapes:
            if len(shape) > 1 and shape.numel() and max(shape[0], shape[1:].numel()) <= _LONGEST:
                matrices.append((start, Side.of(shape[0], like), Side.of(shape[1:].numel(), like)))
            start += shape.numel()
        return SoapBasis(tuple(matrices))

    def seen(self, gradient: Tensor, step: int) -> SoapBasis:
        if step > _EARLY and step % 2:
            return self
        matrices = tuple(
            (start, rows.seen(matrix.T), columns.seen(matrix))
            for (start, rows, columns), matrix in zip(self.matrices, self._views(gradient))
        )
        return SoapBasis(matrices, self.due)

    def renewed(self, step: int) -> SoapBasis:
        sides = [side for _, *pair in self.matrices for side in pair]
        # One copy to the host, since not every device can factorise.
        flat = to_array(torch.cat([side.moments.reshape(-1) for side in sides]))
        parts = np.split(flat, np.cumsum([side.moments.numel() for side in sides[:-1]]))
        new = [side.renewed(part.reshape(side.moments.shape)) for side, part in zip(sides, parts)]
        matrices = tuple(zip((start for start, _, _ in self.matrices), new[::2], new[1::2]))
        return SoapBasis(matrices, step + min(1 + step // _SLOWING, _LONGEST_WAIT))

    def rotate_(self, vector: Tensor, back: bool = False) -> Tensor:
        for (_, rows, columns), matrix in zip(self.matrices, self._views(vector)):
            half = columns.rotated(matrix, back)
            if len(rows.turn) == 1:
                half = (rows.turn[0] if back else rows.turn[0].T) @ half
            else:
                rows.rotated(half.T, back)
            if half is not matrix:
                matrix.copy_(half)
        return vector

    def _views(self, vector: Tensor) -> list[Tensor]:
        shapes = ((start, a.moments.shape[0], b.moments.shape[0]) for start, a, b in self.matrices)
        offset = vector.storage_offset()
        return [vector.as_strided((m, n), (n, 1), offset + start) for start, m, n in shapes]
