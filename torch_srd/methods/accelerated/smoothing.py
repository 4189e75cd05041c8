"""The width over which h is smoothed, where the pieces are too many for a QP.

With thousands of samples, a move carries many across the threshold of a CVaR. So the subproblem's
Gram matrix is replaced by a multiple of the identity, which is Nesterov's smoothing. A move then
needs one gradient, and the samples near the threshold enter the metric.
"""

from __future__ import annotations

import numpy as np

from ...problem.point import Point

# The smoothing may hide this many moves' worth of decrease.
_GAP_OVER_PROGRESS = 8.0
_RESPONSE = 0.25  # The width follows this power of the mismatch, since one move's is noisy.
_NARROWING = 0.6  # A faster change of f would spoil the metric's pairs.
_WIDENING = 1.1  # Slower still, since widening gives up what was gained.
# At this multiple of the largest piece, the weights are as even as they can be.
_WIDEST = 100


def first_width(point: Point) -> float:
    return float(np.abs(point.values[: point.evaluation.piece_count]).mean()) or 1.0


def next_width(width: float, progress: float, gap: float, end: Point) -> float:
    factor = (_GAP_OVER_PROGRESS * progress / gap) ** _RESPONSE if gap > 0 else _WIDENING
    widest = _WIDEST * float(np.abs(end.evaluation.values).max())
    return min(width * min(max(factor, _NARROWING), _WIDENING), widest or width)
