"""Splits the residuals into colours, within which no two share a row of any layer.

That is Curtis, Powell and Reid's grouping (1974). Each colour costs one backward pass. One serves
a single equation with its boundary values, and a system needs one for each equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..layers.owners import NOBODY, assemble, codes, digit_count, read_digits

_MOST_COLOURS = 32  # More would cost as much as the Gram matrix.
_MOST_TRIES = 100  # Each takes a few passes. Points that interact fail them all.
# Flattened columns and finite differences repeat with a short period.
_PERIODS = (2, 3, 4)

#: Returns each use's output gradient B, for these weights on the residuals.
Backward = Callable[[np.ndarray], Sequence[Tensor]]


@dataclass(frozen=True)
class Colour:
    members: np.ndarray
    #: For each use, the residual that each row belongs to.
    owners: list[np.ndarray]

    def merged(self, other: Colour) -> Colour | None:
        pairs = list(zip(self.owners, other.owners))
        if any((np.minimum(a, b) != NOBODY).any() for a, b in pairs):
            return None
        return Colour(self.members | other.members, [np.maximum(a, b) for a, b in pairs])


def colours(backward: Backward, shapes: Iterable[tuple[int, ...]]) -> list[Colour] | None:
    """`shapes` are those of the tensors of residuals. Return None if the points interact."""
    shapes = [shape for shape in shapes if math.prod(shape)]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    reader = _Reader(backward, int(ends[-1]))
    if whole := reader.read(np.arange(ends[-1])):
        return [_with_shared_owners(whole)]
    pending: list[np.ndarray] = []
    for shape, index in zip(shapes, np.split(np.arange(ends[-1]), ends[:-1])):
        columns = shape[-1] if len(shape) > 1 and shape[-1] <= min(shape[0], _MOST_COLOURS) else 1
        pending += [index[column::columns] for column in range(columns)]
    found: list[Colour] = []
    while pending:
        index = pending.pop()
        if colour := reader.read(index):
            _add_first_fit(found, colour)
        else:
            pending += reader.split(index)
        if len(found) > _MOST_COLOURS or reader.tries > _MOST_TRIES:
            return None
    return [_with_shared_owners(colour) for colour in found]


class _Reader:
    def __init__(self, backward: Backward, count: int) -> None:
        self._backward, self._count, self.tries = backward, count, 0

    def read(self, index: np.ndarray) -> Colour | None:
        """Return these residuals as one colour, unless some of them share a row."""
        self.tries += 1
        members = np.zeros(self._count, bool)
        members[index] = True
        plain = self._backward(members.astype(np.float64))
        digits: list[list[np.ndarray]] = [[] for _ in plain]
        for place in range(digit_count(self._count)):
            for each, a, b in zip(
                digits, plain, self._backward(members * codes(self._count, place))
            ):
                if (digit := read_digits(a, b)) is None:
                    return None
                each.append(digit)
        owners = [assemble(each, self._count) for each in digits]
        known = [each for each in owners if each is not None]
        return Colour(members, known) if len(known) == len(owners) else None

    def split(self, index: np.ndarray) -> list[np.ndarray]:
        for period in _PERIODS:
            if len(index) > period and self.read(index[::period]):
                return [index[first::period] for first in range(period)]
        return np.array_split(index, min(2, len(index)))


def _add_first_fit(found: list[Colour], colour: Colour) -> None:
    for place, other in enumerate(found):
        if merged := other.merged(colour):
            found[place] = merged
            return
    found.append(colour)


def _with_shared_owners(colour: Colour) -> Colour:
    """Give uses on the same points one array, so that one product serves them all.

    That also fills in the rows that happened to be zero in some of them.
    """
    shared: list[np.ndarray] = []
    owners = []
    for each in sorted(range(len(colour.owners)), key=lambda u: (colour.owners[u] == NOBODY).sum()):
        rows = colour.owners[each]
        live = rows != NOBODY
        alike = (s for s in shared if len(s) == len(rows) and (s[live] == rows[live]).all())
        if (same := next(alike, None) if live.any() else rows) is None:
            shared.append(same := rows)
        owners.append((each, same))
    return Colour(colour.members, [same for _, same in sorted(owners, key=lambda pair: pair[0])])
