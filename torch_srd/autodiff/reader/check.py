"""Compares a gradient that was read from the layers with ordinary autograd's."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor


def mismatched(
    found: Tensor,
    expected: Tensor,
    sizes: Sequence[int],
    roundoff: float,
    terms: float | None = None,
) -> set[int]:
    """Return the blocks, of these `sizes`, that differ by more than rounding. It spoils `found`.

    A gradient can cancel to rounding, as that of attention's key bias does. So the yardstick is the
    size of its `terms` if that is known, and otherwise has a floor from the largest block.
    """
    errors = _norms(found.sub_(expected), sizes)
    if terms is None:
        scales = _norms(expected, sizes)
        fits = errors <= roundoff**0.5 * scales + 10 * roundoff * scales.max()
    else:
        fits = errors <= roundoff**0.5 * terms
    return {place for place, good in enumerate(fits.tolist()) if not good}


def _norms(vector: Tensor, sizes: Sequence[int]) -> Tensor:
    return torch.stack([torch.linalg.vector_norm(part) for part in vector.split_with_sizes(sizes)])
