"""Finds which piece each row of a layer's output gradient belongs to.

A backward pass that weights each piece by its own code scales that piece's rows by the code. The
codes are powers of two, so the scaling is exact in any dtype. A row that several pieces share is
scaled by none of them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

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


def agrees(owners: np.ndarray, first_digits: np.ndarray) -> bool:
    live = first_digits != NOBODY
    known = owners[live]
    return bool((known != NOBODY).all() and (digits(known, 0) == first_digits[live]).all())


def assemble(read: Sequence[np.ndarray | None], count: int) -> np.ndarray | None:
    """Return the pieces that have these digits."""
    known = [each for each in read if each is not None]
    if len(known) < len(read):
        return None
    rest = sum((each * _BASE**place for place, each in enumerate(known[1:])), 0 * known[0])
    owners = np.where(
        known[0] == NOBODY, NOBODY, rest * _BASE + (known[0] - _scramble(rest)) % _BASE
    )
    return owners if owners.max() < count else None


def _scramble(numbers: np.ndarray) -> np.ndarray:
    return (numbers * numbers * 2654435761 + numbers * 40503) >> 13
