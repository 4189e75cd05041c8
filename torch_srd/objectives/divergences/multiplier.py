"""The search for the Lagrange multiplier of one constraint on the weights."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...tensors import FLOAT64_EPS

_MAX_STEPS = 200  # Bisection alone reaches rounding in fewer.


class Trial(NamedTuple):
    """The ratios that maximise the Lagrangian, gain − multiplier·excess, at one multiplier."""

    multiplier: float
    excess: float
    ratios: np.ndarray
    gain: float | None = None


def meet_constraint(
    attempt: Callable[[float], Trial], new: Trial, far: Trial, tolerance: float
) -> np.ndarray:
    """Return ratios within `tolerance` of optimal, given trials with excesses of opposite sign.

    The excess jumps where the maximiser is not unique, and then has no root. So the result mixes
    the two ends of the bracket, which by convexity is always feasible.
    """
    old = None
    for _ in range(_MAX_STEPS):
        width = far.multiplier - new.multiplier
        fraction = new.excess / (new.excess - far.excess)
        if abs(width * fraction * far.excess) <= tolerance:  # a bound on the duality gap
            break
        step = 0.5
        if new.gain is not None and far.gain is not None:
            gain = new.gain + fraction * (far.gain - new.gain)
            dual = min(
                new.gain - new.multiplier * new.excess, far.gain - far.multiplier * far.excess
            )
            if abs(dual - gain) <= tolerance + 2 * FLOAT64_EPS * abs(gain):
                break
            # The dual's two tangents cross at its kink, if it has just one in the bracket.
            crossing = (far.gain - new.gain) / (far.excess - new.excess)
            if 0 < (crossing - new.multiplier) / width < 1:
                step = (crossing - new.multiplier) / width
        if old is not None:
            step = _interpolate(new, far, old) or step
        margin = 2 * FLOAT64_EPS * max(abs(new.multiplier), abs(far.multiplier)) / abs(width)
        if margin >= 0.5:
            break
        trial = attempt(new.multiplier + min(max(step, margin), 1 - margin) * width)
        if trial.excess == 0:
            return trial.ratios
        old, far = (new, far) if (trial.excess > 0) == (new.excess > 0) else (far, new)
        new = trial
    if abs(new.excess) > abs(far.excess):
        new, far = far, new
    return new.ratios + new.excess / (new.excess - far.excess) * (far.ratios - new.ratios)


def _interpolate(new: Trial, far: Trial, old: Trial) -> float | None:
    """Return the inverse quadratic step towards `far`, if Chandrupatla's test finds it safe."""
    position = (new.multiplier - far.multiplier) / (old.multiplier - far.multiplier)
    level = (new.excess - far.excess) / (old.excess - far.excess)
    if not (0 < level < 1 and level**2 < position and (1 - level) ** 2 < 1 - position):
        return None
    stretch = (old.multiplier - new.multiplier) / (far.multiplier - new.multiplier)
    a, b, c = new.excess, far.excess, old.excess
    return a / (b - a) * c / (b - c) + stretch * a / (c - a) * b / (c - b)
