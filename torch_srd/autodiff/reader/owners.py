"""Finds which piece each row of a layer's output gradient belongs to.

A backward pass that weights each piece by its own code scales that piece's rows by the code. The
codes are powers of two, so the scaling is exact in any dtype. A row that several pieces share is
scaled by none of them.

Residuals that share rows are split into colours, within which no two do. That is Curtis, Powell and
Reid's grouping (1974). Each colour costs one backward pass. One serves a single equation with its
boundary values, and a system needs one for each equation.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...tensors import to_array

#: The owner of a row that is zero.
NOBODY = -1
_POWERS = 32  # With a sign, 64 codes. Larger powers could overflow float32.
_BASE = 2 * _POWERS
_CODES = np.concatenate([2.0 ** np.arange(_POWERS), -(2.0 ** np.arange(_POWERS))])
# A row this far below the largest is lost in any sum with it, and may have underflowed.
_NEGLIGIBLE = 1e-12
# Kernels that sum in a varying order are not exact. Codes differ by far more.
_MISFIT = 1e-3
#: Two ways in which each of N samples can have several rows: batch first, and sequence first.
LAYOUTS: tuple[Callable[[np.ndarray, int], np.ndarray], ...] = (np.repeat, np.tile)
_MOST_COLOURS = 32  # More would cost as much as the Gram matrix.
_MOST_TRIES = 100  # Each takes a few passes. Points that interact fail them all.
# Flattened columns and finite differences repeat with a short period.
_PERIODS = (2, 3, 4)

#: Returns each use's output gradient B, for these weights on the pieces.
Backward = Callable[[np.ndarray], Sequence[Tensor]]


def find_owners(
    backward: Backward,
    plain: Sequence[Tensor],
    count: int,
    first_digits: Sequence[np.ndarray] = (),
) -> list[np.ndarray] | None:
    """Return the owners of all the rows of `plain`, or None if any row is shared.

    `plain` is what `backward` gives for weights of 1. Each digit that is not known costs a pass.
    """
    read: list[list[np.ndarray]] = [[] for _ in plain]
    for known, first in zip(read, first_digits):
        known.append(first)
    for place in range(1 if first_digits else 0, digit_count(count)):
        for known, rows, coded in zip(read, plain, backward(codes(count, place))):
            if (digit := read_digits(rows, coded)) is None:
                return None
            known.append(digit)
    owners = [_assemble(each) for each in read]
    return owners if all(each.max() < count for each in owners) else None


def digit_count(pieces: int) -> int:
    return max(-(-(pieces - 1).bit_length() // (_BASE - 1).bit_length()), 1)


def digits(pieces: np.ndarray, place: int) -> np.ndarray:
    """The first digit is scrambled by the rest, so that no period in the data can hide in it."""
    shifted = pieces // _BASE**place
    return (shifted if place else shifted + _scramble(shifted // _BASE)) % _BASE


def codes(count: int, place: int) -> np.ndarray:
    return _CODES[digits(np.arange(count), place)]


def read_digits(plain: Tensor, coded: Tensor) -> np.ndarray | None:
    """Return the digit by whose code each row was scaled, or None if some row is shared."""
    plain, coded = (t.reshape(len(t), -1) for t in (plain, coded))
    if plain.element_size() < 4:
        plain, coded = plain.float(), coded.float()
    sizes, place = plain.abs().max(dim=1, keepdim=True)
    ratios = coded.gather(1, place) / plain.gather(1, place)
    ratios = torch.where(sizes > _NEGLIGIBLE * sizes.max(), ratios, 0.0)
    misfits = torch.addcmul(coded, plain, ratios, value=-1).abs_().amax(dim=1, keepdim=True)
    size, ratio, misfit = to_array(torch.cat([sizes, ratios, misfits], dim=1)).T
    live = size > _NEGLIGIBLE * size.max()
    with np.errstate(all="ignore"):
        power = np.nan_to_num(np.log2(np.abs(ratio))).round().clip(0, _POWERS - 1).astype(int)
    digit = power + _POWERS * (ratio < 0)
    code = _CODES[digit]
    fits = np.maximum(misfit, size * np.abs(ratio - code)) <= _MISFIT * size * np.abs(code)
    # Pieces whose shares of a row cancel leave it zero, but only in the plain pass.
    quiet = misfit <= 2.0**_POWERS * size + np.finfo(np.float32).tiny ** 0.5
    return np.where(live, digit, NOBODY) if np.where(live, fits, quiet).all() else None


def following(samples: np.ndarray, read: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Return the layout that spreads the samples' owners over rows with these first digits."""
    if len(read) % len(samples) == 0:
        for number, spread in enumerate(LAYOUTS):
            if _agrees(owners := spread(samples, len(read) // len(samples)), read):
                return number, owners
    return None


def _agrees(owners: np.ndarray, first_digits: np.ndarray) -> bool:
    live = first_digits != NOBODY
    known = owners[live]
    return bool((known != NOBODY).all() and (digits(known, 0) == first_digits[live]).all())


def _assemble(read: Sequence[np.ndarray]) -> np.ndarray:
    """Return the pieces that have these digits."""
    rest = sum((each * _BASE**place for place, each in enumerate(read[1:])), 0 * read[0])
    return np.where(read[0] == NOBODY, NOBODY, rest * _BASE + (read[0] - _scramble(rest)) % _BASE)


def _scramble(numbers: np.ndarray) -> np.ndarray:
    return (numbers * numbers * 2654435761 + numbers * 40503) >> 13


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
    colourer = _Colourer(backward, int(ends[-1]))
    if whole := colourer.read(np.arange(ends[-1])):
        return [_with_shared_owners(whole)]
    pending: list[np.ndarray] = []
    for shape, index in zip(shapes, np.split(np.arange(ends[-1]), ends[:-1])):
        columns = shape[-1] if len(shape) > 1 and shape[-1] <= min(shape[0], _MOST_COLOURS) else 1
        pending += [index[column::columns] for column in range(columns)]
    found: list[Colour] = []
    while pending:
        index = pending.pop()
        if colour := colourer.read(index):
            _add_first_fit(found, colour)
        else:
            pending += colourer.split(index)
        if len(found) > _MOST_COLOURS or colourer.tries > _MOST_TRIES:
            return None
    return [_with_shared_owners(colour) for colour in found]


class _Colourer:
    def __init__(self, backward: Backward, count: int) -> None:
        self._backward, self._count, self.tries = backward, count, 0

    def read(self, index: np.ndarray) -> Colour | None:
        """Return these residuals as one colour, unless some of them share a row."""
        self.tries += 1
        members = np.zeros(self._count, bool)
        members[index] = True
        plain = self._backward(members.astype(np.float64))
        owners = find_owners(lambda coded: self._backward(members * coded), plain, self._count)
        return None if owners is None else Colour(members, owners)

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
