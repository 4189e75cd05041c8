"""Nesterov's smoothing (2005) of a polyhedral h: max over Y of y·c − (μ/2) Σ yᵢ²/capᵢ."""

from __future__ import annotations

import numpy as np

#: The smoothed value, its gradient y, and the curvature along each piece.
Smoothed = tuple[float, np.ndarray, np.ndarray]
_MOST_STEPS = 100  # Bisection alone reaches rounding in about half as many.


def smooth_tail(
    pieces: np.ndarray, size: float, width: float, counts: np.ndarray | None = None
) -> Smoothed:
    """The mean of the `size` largest pieces, where a weight rises to its cap over `width`.

    With `counts`, each piece counts that many times.
    """
    if counts is None:
        edge = len(pieces) - int(np.ceil(size))
        centre, counts = np.partition(pieces, edge)[edge], np.ones(len(pieces))
    else:
        order = np.argsort(-pieces)
        centre = pieces[order[min(counts[order].cumsum().searchsorted(size), len(order) - 1)]]
    heights = (pieces - centre) / width
    # The threshold is within one width of that piece, so only these can be in doubt.
    doubtful = np.abs(heights) < 1
    near, near_counts = heights[doubtful], counts[doubtful]
    wanted = size - counts @ (heights >= 1)
    low, high, level = -1.0, 0.0, -0.5
    for _ in range(_MOST_STEPS):
        fractions = (near - level).clip(0, 1)
        excess = (fractions * near_counts).sum() - wanted
        if abs(excess) <= 1e-13 * size:
            break
        low, high = (level, high) if excess > 0 else (low, level)
        level += excess / (near_counts @ ((fractions > 0) & (fractions < 1)) or 1.0)
        level = level if low < level < high else (low + high) / 2
    fractions = (heights - level).clip(0, 1)
    weights = fractions * counts / size
    value = centre + width * float(weights @ heights - weights @ fractions / 2)
    return value, weights, ((fractions > 0) & (fractions < 1)) * counts / (size * width)


def smooth_box(pieces: np.ndarray, lower: float, width: float) -> Smoothed:
    """Huber's function, for weights between `lower` and 1."""
    weights = (pieces / width).clip(lower, 1)
    value = float(weights @ pieces - width * (weights @ weights) / 2)
    return value, weights, ((weights > lower) & (weights < 1)) / width
