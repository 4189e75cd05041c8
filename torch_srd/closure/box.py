"""Bounds on the parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation
from ..autodiff.parameters import vector_device
from ..autodiff.passes import SecondOrder
from ..autodiff.shards import local_rows
from ..tensors import as_tensor, to_array, to_tensor

#: A low and a high bound. Each is a number, a tensor that broadcasts, or None.
Bounds = tuple[Any, Any]


def check_bounds(bounds: object, tensors: Sequence[Tensor]) -> Bounds | None:
    """Return the bounds in a form that a checkpoint can hold."""
    if bounds is None:
        return None
    if not isinstance(bounds, (tuple, list)) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (low, high), got {bounds!r}.")
    plain = lambda each: each is None or type(each) in (int, float) or isinstance(each, Tensor)
    try:
        low, high = (e if plain(e) else as_tensor(e) for e in bounds)
    except (TypeError, ValueError) as error:
        raise TypeError(f"bounds must be numbers, tensors or None, got {bounds!r}.") from error
    for tensor in tensors:
        if not torch.nn.parameter.is_lazy(tensor):
            _ends((low, high), tensor)
    return low, high


def local_bounds(bounds: Bounds | None, tensor: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the bounds on this rank's entries of a parameter, unless both are infinite."""
    if bounds is None or not any(end.isfinite().any() for end in _ends(bounds, tensor)):
        return None
    low, high = (end.to(tensor.device).expand(tensor.shape) for end in _ends(bounds, tensor))
    return local_rows(low, tensor), local_rows(high, tensor)


def _ends(bounds: Bounds | None, tensor: Tensor) -> tuple[Tensor, Tensor]:
    """Return both bounds on the host, rounded inward to what the parameter can hold."""
    low, high = (
        as_tensor(far if given is None else given).detach().cpu().double()
        for given, far in zip(bounds or (None, None), (-math.inf, math.inf))
    )
    try:
        for end in (low, high):
            end.expand(tensor.shape)
    except RuntimeError as error:
        raise ValueError(
            f"bounds of shapes {tuple(low.shape)} and {tuple(high.shape)} do not broadcast to a "
            f"parameter of shape {tuple(tensor.shape)}."
        ) from error
    if (wrong := ~((low <= high) & (low < math.inf) & (high > -math.inf))).any():
        a, b = (float(end.expand(wrong.shape)[wrong][0]) for end in (low, high))
        raise ValueError(f"bounds need a low bound at most the high one, got {a} and {b}.")
    near_low, near_high = low.to(tensor.dtype), high.to(tensor.dtype)
    far = torch.full((), math.inf, dtype=tensor.dtype, device="cpu")
    inner_low = torch.where(near_low < low, near_low.nextafter(far), near_low)
    inner_high = torch.where(near_high > high, near_high.nextafter(-far), near_high)
    # Equal bounds may have no such number between them.
    crossed = inner_low > inner_high
    return torch.where(crossed, near_low, inner_low), torch.where(crossed, near_low, inner_high)


@dataclass(frozen=True, eq=False)
class Box:
    low: Tensor
    high: Tensor

    @staticmethod
    def of(
        bounds: Sequence[Bounds | None], tensors: Sequence[Tensor], dtype: torch.dtype
    ) -> Box | None:
        """Return the box around the flat vector, or None if nothing bounds it."""
        if all(each is None for each in bounds):
            return None
        pairs = [
            [end.expand(t.shape).reshape(-1) for end in _ends(b, t)]
            for b, t in zip(bounds, tensors)
        ]
        low, high = (torch.cat(ends).to(vector_device(tensors), dtype) for ends in zip(*pairs))
        return Box(low, high) if low.isfinite().any() or high.isfinite().any() else None

    def clip(self, x: Tensor) -> Tensor:
        return x.clamp(self.low, self.high)

    def blocks(self, x: Tensor, gradient: Tensor) -> Tensor:
        """Return where a step against `gradient` would leave the box at once."""
        return torch.where(gradient > 0, x <= self.low, (x >= self.high) & (gradient < 0))

    @cached_property
    def pinned(self) -> Tensor:
        return self.low == self.high

    @cached_property
    def faces(self) -> Faces:
        return self.faces_but(self.pinned)

    def faces_but(self, held: Tensor) -> Faces:
        limits, size = to_array(torch.cat([-self.low, self.high])), len(self.low)
        (kept,) = (np.isfinite(limits) & ~held.repeat(2).numpy(force=True)).nonzero()
        signs = to_tensor(np.where(kept < size, -1.0, 1.0), self.low)
        return Faces(torch.from_numpy(kept % size).to(self.low.device), signs, limits[kept], size)


@dataclass(frozen=True, eq=False)
class Faces:
    """The inequalities `signs` · x[`places`] ≤ `limits`, on a vector of `size` entries."""

    places: Tensor
    signs: Tensor
    limits: np.ndarray
    size: int

    @cached_property
    def normals(self) -> Tensor:
        normals = self.signs.new_zeros(len(self.signs), self.size)
        return normals.scatter_(1, self.places[:, None], self.signs[:, None])


class WithFaces(Evaluation):
    """The pieces, followed by faces of the box as inequalities."""

    def __init__(self, inner: Evaluation, faces: Faces, x: Tensor) -> None:
        self.inner, self._faces = inner, faces
        excess = to_array(faces.signs * x[faces.places]) - faces.limits
        super().__init__(np.concatenate([inner.values, excess]), inner.layout, inner.dtype)
        self.breadth = inner.breadth
        self.allows_second_order = inner.allows_second_order

    def gradients(self, weights: np.ndarray) -> Tensor:
        piece_weights, faces = np.split(weights, [len(self.inner.values)], axis=1)
        rows = self.inner.gradients(np.ascontiguousarray(piece_weights))
        forces = to_tensor(np.ascontiguousarray(faces), rows) * self._faces.signs
        return rows.index_add(1, self._faces.places, forces)

    def jacobian(self) -> Tensor:
        return torch.cat([self.inner.jacobian(), self._faces.normals])

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        if (slopes := self.inner.derivative(direction)) is None:
            return None
        return np.append(slopes, to_array(self._faces.signs * direction[self._faces.places]))

    def second_order(self, weights: np.ndarray) -> SecondOrder | None:
        second = self.inner.second_order(weights[: len(self.inner.values)])
        if second is not None:
            second.faces = self._faces.places.numpy(force=True), to_array(self._faces.signs)
        return second

    def check_connected(self) -> None:
        self.inner.check_connected()
