"""The constraints' multipliers on minibatches, by PID control (Stooke and others, 2020).

With violations v in units of their usual size, λ ← λ + K_I·u·v, and the batch uses λ + K_P·u·v̄.
v̄ is their running mean, carried forward by its drift. The unit u is |λ|, but at least a fraction of
the multiplier that would balance f alone.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import numpy as np

from ...autodiff.evaluation import Evaluation
from ...limits import FEW_PIECES
from ...records import record
from .gradient import Differentiator
from .labelled import ByLabel, empty_column
from .weights import BatchWeights

_INTEGRAL_GAIN = 0.04
_PROPORTIONAL_GAIN = 0.7  # Without it, λ and the parameters would chase each other in circles.
_AHEAD = 10  # The steps by which the momentum lags.
_NEWEST_MEAN = 0.1  # The newest batch's fraction of v̄, if it is all noise.
_NEWEST_SQUARE = 0.05  # And of the mean square, which must be steadier.
_LEAST_UNIT = 0.3  # Of the balancing multiplier.
_MOST = 1e6  # A constraint that cannot be met must not overflow its multiplier.
_FIRST_VISITS = 4  # The usual violation is known after so many.
_OUTLIER = 10  # No violation counts as more than this many usual ones.
_RAREST = 25  # A constraint that comes in few batches moves faster, as far as one in this many.
# A slope that would take this many times the parameters' size to mend a violation is none.
_FARTHEST = 100

_CHANGED_COUNT = (
    "the number of constraints changed between batches, and they are known only by their position, "
    "so their multipliers are mixed up. Return as many each time, or list tensors that each come "
    "from group_means, as in [means - high, low - means]."
)


@record("multipliers", "labels values balancing means squares visits last noise drift broken")
@dataclass(frozen=True)
class Multipliers(ByLabel):
    values: np.ndarray = empty_column()
    #: ‖∇f‖/‖∇constraint‖, or 0 until a batch has broken the constraint and shown its slope.
    balancing: np.ndarray = empty_column()
    means: np.ndarray = empty_column()
    squares: np.ndarray = empty_column()
    visits: np.ndarray = empty_column()
    last: np.ndarray = empty_column()
    #: The variance from batch to batch, and the mean's change.
    noise: np.ndarray = empty_column()
    drift: np.ndarray = empty_column()
    #: How many batches have broken it.
    broken: np.ndarray = empty_column()


def with_multipliers(
    batch: BatchWeights, evaluation: Evaluation, old: Multipliers | None, slopes: Differentiator
) -> tuple[BatchWeights, Multipliers]:
    """Return the batch's weights with those of its constraints, and the state for the next."""
    count, weights, reported = evaluation.piece_count, batch.weights.copy(), batch.reported.copy()
    factors = 1.0 if batch.factors is None else batch.factors[count:]
    values = evaluation.values[count:] * factors
    new, place = _with_constraints(evaluation, old)
    _measure_units(new, place, values, batch, evaluation, slopes)
    reported[count:] = _control(new, place, values, evaluation.equal, batch.state.steps)
    weights[count:] = reported[count:] * factors
    # Beside f alone, a large multiplier would look like noise and stop the steps it calls for.
    level = batch.level + float((reported[count:] * values).clip(0).sum())
    return replace(batch, weights=weights, reported=reported, level=level), new


def _control(
    new: Multipliers, place: np.ndarray, values: np.ndarray, equal: np.ndarray, steps: int
) -> np.ndarray:
    typical, noisy = _track(new, place, values)
    multipliers, visits, balancing = new.values[place], new.visits[place], new.balancing[place]
    if not balancing.all() and new.balancing.any():
        balancing = np.where(balancing > 0, balancing, new.balancing[new.balancing > 0].min())
    gain = _INTEGRAL_GAIN * np.sqrt(np.minimum(steps / visits, _RAREST))
    change = (gain * values / typical).clip(-1, 1)
    floor, most = _LEAST_UNIT * balancing, _MOST * balancing
    least, unit = -most * equal, np.maximum(np.abs(multipliers), floor)
    # As a factor 1 + change, noise alone would shrink it, and only a lasting violation hold it up.
    scaled = multipliers * np.exp(np.sign(multipliers) * change)
    new.values[place] = np.where(unit > floor, scaled, multipliers + floor * change).clip(
        least, most
    )
    foreseen = new.means[place] + _AHEAD * (1 - noisy) * new.drift[place] * visits / steps
    lead = _PROPORTIONAL_GAIN * unit * foreseen / np.sqrt(new.squares[place])
    return (new.values[place] + lead).clip(least, most)


def _with_constraints(
    evaluation: Evaluation, old: Multipliers | None
) -> tuple[Multipliers, np.ndarray]:
    labels = evaluation.identity.constraints
    present = np.arange(sum(evaluation.layout.constraints)) if labels is None else labels.names
    if labels is None and old is not None and len(old.labels) != len(present):
        warnings.warn(_CHANGED_COUNT, stacklevel=2)
    old = old or Multipliers(present[:0])
    if (old.labels.dtype.kind == "U") != (present.dtype.kind == "U"):
        names = old.labels.astype(str)
        order, present = names.argsort(), present.astype(str)
        columns = {name: column[order] for name, column in vars(old).items()}
        old = Multipliers(**{**columns, "labels": names[order]})
    return old.including(present)


def _measure_units(
    state: Multipliers,
    place: np.ndarray,
    values: np.ndarray,
    batch: BatchWeights,
    evaluation: Evaluation,
    slopes: Differentiator,
) -> None:
    """Measure a slope at the 1st, 2nd, 4th, … batch that breaks its constraint.

    Any one batch may show next to none, as when it holds a single group. So the steepest counts.
    """
    violations = np.where(evaluation.equal, np.abs(values), values)
    state.broken[place] += violations > 0
    counts = state.broken[place].astype(int)
    due = (violations > 0) & ((counts & (counts - 1) == 0) | (state.balancing[place] == 0))
    if not due.any():
        return
    size, first = slopes.size(), evaluation.piece_count
    # Where f's gradient happens to vanish, its value tells the unit.
    pull = max(slopes.slope(evaluation, batch.weights), batch.level / (_FARTHEST * size)) or 1.0
    for index in sorted(np.flatnonzero(due), key=lambda i: state.balancing[place[i]])[:FEW_PIECES]:
        slope = slopes.slope(evaluation, np.eye(1, len(batch.weights), first + int(index))[0])
        old = state.balancing[place[index]]
        if slope * _FARTHEST * size > violations[index]:
            found = pull / slope
            state.balancing[place[index]] = min(found, old or found)
            # What was built up in a unit that was far too large goes with it.
            if found < _LEAST_UNIT * old and abs(state.values[place[index]]) <= _LEAST_UNIT * old:
                state.values[place[index]] *= found / old


def _track(
    state: Multipliers, place: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take in a batch. Return the usual violation, and how much of its square is noise."""
    known, earlier = state.visits[place] > 0, state.squares[place]
    visits = state.visits[place] = state.visits[place] + 1
    newest = np.maximum(_NEWEST_SQUARE, 1 / visits)
    squares = state.squares[place] = earlier + newest * (values**2 - earlier) + 1e-300
    jumps = known * (values - state.last[place]) ** 2 / 2
    state.noise[place] += newest * (jumps - state.noise[place])
    state.last[place] = values
    # A mean that lags feeds the swings, so it is smoothed only as far as the noise asks.
    noisy = (state.noise[place] / squares).clip(_NEWEST_MEAN**2, 1)
    newest = np.maximum(_NEWEST_MEAN / np.sqrt(noisy), 1 / visits)
    move = newest * (values - state.means[place])
    state.means[place] += move
    state.drift[place] += newest * (known * move - state.drift[place])
    # A violation that went into its own yardstick would count for less the larger it is.
    usual = np.where(visits < _FIRST_VISITS, squares, np.maximum(earlier, (values / _OUTLIER) ** 2))
    return np.sqrt(usual + 1e-300), noisy
