"""SOAP's basis (Vyas and others, 2024): the eigenvectors Q of the running GGᵀ and GᵀG.

Adam's step is taken on Q_Lᵀ G Q_R, whose entries are nearly uncorrelated. The basis comes from the
gradients alone, so it serves any model. Matrices of one shape are worked on as one stack.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...foreach import foreach
from ...limits import NARROW_LAYER, ROTATED_MATRIX, ROTATED_MODEL, SMALL_MODEL
from ...records import record
from ...tensors import to_arrays, to_tensor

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
    """The rows or the columns of a matrix. Its methods are for a stack of them."""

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

    @staticmethod
    def stacked(sides: Sequence[Side]) -> Side:
        """Each side is left with views of the stack."""
        stacks = [torch.stack(column) for column in zip(*(side._tensors() for side in sides))]
        whole = Side(stacks[0], None)
        for side, tensors in zip([whole, *sides], [stacks, *zip(*stacks)]):
            wide = len(tensors) > 2
            side.moments, side.probes = tensors[0], tensors[1] if wide else None
            side.turn = tuple(tensors[1 + wide :])
        return whole

    def _tensors(self) -> list[Tensor]:
        moments = self.moments
        if self.probes is not None:
            return [moments, self.probes, *(self.turn or [torch.zeros_like(moments)] * 2)]
        identity = lambda: torch.eye(len(moments), dtype=moments.dtype, device=moments.device)
        return [moments, self.turn[0] if self.turn else identity()]

    def observe(self, transposed: Tensor, gradient: Tensor) -> None:
        right = gradient if self.probes is None else gradient.bmm(self.probes)
        self.moments.baddbmm_(transposed, right, beta=1 - _NEWEST, alpha=_NEWEST)

    def times(self, matrix: Tensor, back: bool) -> Tensor:
        """Return `matrix` Q, or with Qᵀ to go back."""
        if len(self.turn) == 1:
            return matrix.bmm(self.turn[0].mT if back else self.turn[0])
        first, second = self.turn if back else self.turn[::-1]
        return torch.baddbmm(matrix, matrix.bmm(first), second.mT, alpha=-1)

    def on(self, matrix: Tensor, back: bool, out: Tensor | None) -> Tensor:
        """Return Qᵀ `matrix`, or with Q to go back."""
        if len(self.turn) == 1:
            return torch.bmm(self.turn[0] if back else self.turn[0].mT, matrix, out=out)
        first, second = self.turn if back else self.turn[::-1]
        return torch.baddbmm(matrix, second, first.mT.bmm(matrix), alpha=-1, out=out)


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

    @staticmethod
    def stacked(bases: Sequence[SoapBasis]) -> SoapBasis:
        rows = Side.stacked([basis.rows for basis in bases])
        return SoapBasis(rows, Side.stacked([basis.columns for basis in bases]))

    def observe(self, gradients: Tensor, step: int) -> None:
        if step <= _EARLY or step % 2 == 0:
            transposed = gradients.mT
            self.rows.observe(gradients, transposed)
            self.columns.observe(transposed, gradients)

    def rotated(self, matrices: Tensor, back: bool = False, out: Tensor | None = None) -> Tensor:
        """`out` may be `matrices`."""
        return self.rows.on(self.columns.times(matrices, back), back, out)


def next_renewal(step: int) -> int:
    return step + min(1 + step // _SLOWING, _LONGEST_WAIT)


def renew(bases: Sequence[SoapBasis]) -> None:
    """Factorise on the host, since not every device can. It costs one read and one send."""
    sides = [side for basis in bases for side in (basis.rows, basis.columns)]
    known = iter(to_arrays([t for s in sides for t in (s.moments, s.probes) if t is not None]))
    targets, arrays = [], []
    for side in sides:
        # A gradient may have overflowed when it was squared.
        moments = next(known)
        largest = np.abs(moments).max(axis=(1, 2), keepdims=True)
        moments = np.where(largest < math.inf, moments, 0)
        scaled = moments / np.where((largest > 0) & (largest < math.inf), largest, 1)
        if side.probes is None:
            tilt = np.diag(np.linspace(0, _TILT, moments.shape[1]))
            arrays += [moments, np.linalg.eigh(scaled + tilt)[1]]
        else:
            probes, *turn = _iterate_subspace(scaled + _TILT * _scattered(moments.shape[1]))
            arrays += [moments @ (next(known).swapaxes(1, 2) @ probes), probes, *turn]
        targets += side._tensors()
    sent = to_tensor(np.concatenate([array.ravel() for array in arrays]), targets[0])
    parts = sent.split_with_sizes([array.size for array in arrays])
    foreach("copy_", targets, [part.view_as(target) for part, target in zip(parts, targets)])


def _iterate_subspace(image: np.ndarray) -> list[np.ndarray]:
    """Return the probes, V and W. The Householder reflections of one QR extend to a rotation."""
    packed, scales = torch.geqrf(torch.from_numpy(image))
    identity = torch.eye(*packed.shape[1:], dtype=packed.dtype, device="cpu")
    mirrors = (packed.tril(-1) + identity) * (scales != 0)[:, None]
    products = mirrors.mT @ mirrors
    triangle = products.triu(1) + (products.diagonal(0, 1, 2) / 2).clamp(min=0.5).diag_embed()
    mixed = torch.linalg.solve_triangular(triangle, mirrors, upper=True, left=False)
    return [each.numpy() for each in (identity - mixed @ mirrors[:, :_RANK].mT, mirrors, mixed)]
