"""A polyhedral objective with its kinks rounded off."""

from __future__ import annotations

import numpy as np

#: The smoothed value, its gradient y, and the curvature along each piece.
Smoothed = tuple[float, np.ndarray, np.ndarray]
_MOST_STEPS = 100


def smooth_tail(pieces: np.ndarray, size: float, width: float) -> Smoothed:
    """The mean of the `size` largest pieces, where a weight rises to its cap over `width`."""
    edge = len(pieces) - int(np.ceil(size))
    centre = np.partition(pieces, edge)[edge]
    heights = (pieces - centre) / width
    # The threshold is within one width of that piece, so only these can be in doubt.
    near = heights[np.abs(heights) < 1]
    wanted = size - np.count_nonzero(heights >= 1)
    low, high, level = -1.0, 0.0, -0.5
    for _ in range(_MOST_STEPS):
        shares = (near - level).clip(0, 1)
        excess = shares.sum() - wanted
        if abs(excess) <= 1e-13 * size:
            break
        low, high = (level, high) if excess > 0 else (low, level)
        level += excess / max(np.count_nonzero((shares > 0) & (shares < 1)), 1)
        level = level if low < level < high else (low + high) / 2
    shares = (heights - level).clip(0, 1)
    value = centre + width * float(shares @ heights - shares @ shares / 2) / size
    return value, shares / size, ((shares > 0) & (shares < 1)) / (size * width)


def smooth_box(pieces: np.ndarray, lower: float, width: float) -> Smoothed:
    """Huber's function, for weights between `lower` and 1."""
    weights = (pieces / width).clip(lower, 1)
    value = float(weights @ pieces - width * (weights @ weights) / 2)
    return value, weights, ((weights > lower) & (weights < 1)) / width
