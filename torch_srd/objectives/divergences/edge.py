"""A short cut to the best ratios on the edge of a ball, if its function is smooth."""

import math

import numpy as np

from .table import SlopeTable

_MOST_STEPS = 12  # Newton's method converges in about five, or not at all.
# The last step is taken to first order. From this close, that leaves only rounding.
_CLOSE = 1e-8
_NEARBY = np.array([[0.0], [1e-5], [-1e-5]])


def on_the_edge(
    table: SlopeTable, deviations: np.ndarray, counts: np.ndarray, radius: float
) -> tuple[np.ndarray, float] | None:
    """Return the ratios for ascending pieces, and the multiplier; or None if Newton's method fails.

    At each ratio the function's slope is the same affine function of the piece. Its two numbers
    make the mean ratio 1 and the divergence `radius`.
    """
    nodes, slopes, probabilities = table.nodes, table.slopes[0], counts / len(counts)
    if len(table.slopes) > 1 or len(table.flats(0)) or not deviations[-1] > 0:
        return None
    heights = deviations / deviations[-1]
    bend = float(np.diff(np.interp([0.99, 1.01], nodes, slopes))[0]) / 0.02
    if not bend > 0:
        return None
    # The χ² ball of the same curvature gives the largest ratio to start from.
    top = 1 + math.sqrt(2 * radius / bend / float(probabilities @ (heights * heights)))
    rise, level = float(np.interp(top, nodes, slopes)), 0.0
    for _ in range(_MOST_STEPS):
        wanted_slopes = rise * heights + level
        ratios, above, below = np.interp(wanted_slopes + rise * _NEARBY, slopes, nodes)
        surplus, excess = (
            float(probabilities @ (ratios - 1)),
            table.divergence(0, ratios, counts) - radius,
        )
        rates = (above - below) / (2 * rise * _NEARBY[1])
        weighted = probabilities * rates
        total, first = float(weighted.sum()), float(weighted @ heights)
        centred = heights - first / (total or 1.0)
        spread = rise * float(weighted @ (centred * centred))
        if not (total > 0 and spread > 0):
            return None
        steeper = (surplus * (rise * first / total + level) - excess) / spread
        higher = -(surplus + steeper * first) / total
        change = rates * (steeper * heights + higher)
        if max(abs(surplus), abs(excess), abs(steeper), abs(higher)) <= _CLOSE * min(rise, 1.0):
            return (ratios + change).clip(nodes[0], nodes[-1]), deviations[-1] / rise
        # Slopes can level off, so the largest ratio at most doubles.
        room = float(np.interp(2 * ratios[-1], nodes, slopes) - wanted_slopes[-1])
        length = min(1.0, rise / 2 / max(-steeper, 1e-300), room / max(steeper + higher, 1e-300))
        rise, level = rise + length * steeper, level + length * higher
    return None
