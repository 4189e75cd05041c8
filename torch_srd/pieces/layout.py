"""The shape of a closure's result, and its flat form."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

EMPTY = "the closure returned no pieces: its result is empty."


@dataclass(frozen=True)
class Layout:
    """The shapes of the tensors that a closure returned, and what held them."""

    shapes: tuple[tuple[int, ...], ...]
    container: type | None = None
    #: How many of the tensors each entry of the container holds, if any entry is a list itself.
    nesting: tuple[int, ...] | None = None

    @property
    def sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def unflatten(self, flat: Tensor) -> Tensor | list[Tensor] | tuple[Tensor, ...]:
        if self.container is None:
            return flat if len(self.shapes[0]) == 1 else flat.view(self.shapes[0])
        parts = [part.view(shape) for part, shape in zip(flat.split(self.sizes), self.shapes)]
        return parts if self.container is list else tuple(parts)

    def split(self, count: int) -> list[Layout]:
        """Return a layout for each entry if there are `count` entries, or else for each tensor."""
        by_entry = self.nesting is not None and len(self.nesting) == count
        lengths = self.nesting if by_entry and self.nesting else (1,) * len(self.shapes)
        ends = np.cumsum(lengths)
        return [
            Layout(self.shapes[end - k : end], None if k == 1 else list)
            for k, end in zip(lengths, ends)
        ]

    def name_piece(self, index: int) -> str:
        """Describe a flat index in the terms of the closure's result."""
        ends = np.cumsum(self.sizes)
        part = int(np.searchsorted(ends, index, side="right"))
        shape = self.shapes[part]
        if self.container is None and len(shape) <= 1:
            return f"piece {index}"
        position = np.unravel_index(index - ends[part] + self.sizes[part], shape)
        path = "" if self.container is None else f"[{part}]"
        path += str([int(i) for i in position]) if shape else ""
        return f"piece {index} (result{path})"


def interleave(sizes: np.ndarray, like: Layout) -> tuple[np.ndarray, Layout]:
    """Join several results tensor by tensor, given one row of tensor sizes for each result.

    Returns the order in which to take their concatenated pieces, and the layout that results.
    """
    tensor = np.repeat(np.tile(np.arange(sizes.shape[1]), len(sizes)), sizes.ravel())
    shapes = tuple((int(size),) for size in sizes.sum(axis=0))
    return np.argsort(tensor, kind="stable"), Layout(shapes, like.container, like.nesting)


def flatten_result(result: object) -> tuple[Tensor, Layout]:
    """Check a closure's result, and concatenate it without leaving the graph."""
    parts = _tensors_in(result)
    if isinstance(result, Tensor):
        flat, container = result if result.ndim == 1 else result.reshape(-1), None
    else:
        container = list if isinstance(result, list) else tuple
        vectors = [p if p.ndim == 1 else p.reshape(-1) for p in parts]
        flat = torch.cat([v.to(parts[0].device) for v in vectors]) if parts else torch.empty(0)
    nesting = None
    if isinstance(result, (list, tuple)) and not all(isinstance(each, Tensor) for each in result):
        nesting = tuple(len(_tensors_in(each)) for each in result)
    return flat, Layout(tuple(tuple(part.shape) for part in parts), container, nesting)


def _tensors_in(result: object) -> list[Tensor]:
    if isinstance(result, Tensor):
        if not result.is_floating_point():
            raise TypeError(
                f"the closure returned a tensor of dtype {result.dtype}, but pieces must be real "
                "floating-point losses. Integers and booleans, such as error counts, have no "
                "gradient."
            )
        return [result]
    if isinstance(result, (list, tuple)):
        return [tensor for part in result for tensor in _tensors_in(part)]
    if result is None:
        raise TypeError("the closure returned None. Return the tensor of piece losses.")
    raise TypeError(
        f"the closure returned a {type(result).__name__}, but pieces must be a tensor or a list "
        "or tuple of tensors. Return them with their graph: no .item(), float() or .numpy()."
    )
