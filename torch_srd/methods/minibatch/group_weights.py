"""Group weights across batches: exponentiated gradient ascent, as in Sagawa and others' group DRO.

Under `Max`, sᵢ += η (cᵢ − y·c)/σ and y = softmax(s + K c̄/σ), where c̄ are the groups' running losses
and σ is their usual spread. Under any other objective, y is the maximiser at c̄. The worst group of
one batch is mostly chance, so y is over all the groups seen, and a group counts for more the less
often it comes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...autodiff.evaluation import Evaluation
from ...objectives.terms.composite import Composite
from ...records import record
from .averaging import averaging_rate
from .labelled import ByLabel, empty_column

# η starts at a fifth of this, since a new model's worst group says little of the trained one's.
_RATE = 0.04
_PEAK_STEPS = 500  # It rises for about so many steps, and then falls as 1/√steps.
_PROPORTIONAL_GAIN = 0.7  # Without it, the weights and the parameters chase each other in circles.
_MOST_SPREADS = 10  # An outlier counts as this many σ.
_SPIKE = 10  # A loss rises by at most this many times the worst running one, or σ if that is more.
_MOST_CHANGE = 1.0  # Of a log weight at one visit, however long the group was away.
_MOST_LEAD = 5  # Of the proportional term, so that a group far below the worst still has a say.
# A log weight stays within log(steps/this)/2 of the uniform one. Farther down, it could not come
# back in time when the model's slow progress makes its group the worst.
_FLOOR_STEPS = 30
# A new classifier's losses are all alike, so σ is tiny, and the weights would swing from class to
# class and drown the signal. So σ starts at this fraction of the loss, for about so many steps.
_FIRST_SPREAD = 0.5
_CALM_STEPS = 300
_NEWEST_SPREAD = 0.02  # The newest batch's fraction of σ².
_NEWEST_LOSS = 0.1  # And of a running loss, for each batch since the group last came.
_MOST_NEW_LOSS = 0.5  # But no more than this, since one batch of it is noisy.
_NEWEST_VISIT = 0.002  # Rare groups need a long memory of how often they come.
_OVERDUE = 20  # After this many of its usual gaps, a group may be gone, and gets no weight.
_LONGEST_CREDIT = 5  # A group is owed at most this many of its usual gaps.
_REPAYMENT = 0.15  # It is paid this fraction at each visit.


@record(
    "groups",
    "labels scores variance steps valid losses visits ages waits owed average",
    chances="probabilities",
)
@dataclass(frozen=True)
class GroupHistory(ByLabel):
    #: The log weights, under `Max`.
    scores: np.ndarray = empty_column()
    variance: float = 0.0
    steps: int = 0
    #: False once pieces known only by their position have changed in number.
    valid: bool = True
    losses: np.ndarray = empty_column()
    #: `visits` over `ages` is how often a group comes, with old batches fading from both.
    visits: np.ndarray = empty_column()
    ages: np.ndarray = empty_column()
    #: The batches since it last came, and those that it has not yet stood in for.
    waits: np.ndarray = empty_column()
    owed: np.ndarray = empty_column()
    #: The weight that `Weighted` last gave it.
    probabilities: np.ndarray = empty_column()
    #: Its weight, averaged as the parameters are.
    average: np.ndarray = empty_column()


@dataclass(frozen=True)
class GroupWeights:
    #: For the groups in the batch. Over many batches, their mean gradient is the whole objective's.
    present: np.ndarray
    #: For all the groups seen, with the noise averaged out.
    settled: np.ndarray
    #: Σ |yᵢ cᵢ| over all of them.
    level: float
    history: GroupHistory


def group_weights(
    evaluation: Evaluation,
    names: np.ndarray,
    objective: Composite,
    old: GroupHistory | None,
    factors: np.ndarray | float,
    pace: float,
) -> GroupWeights:
    """`factors` say how much each loss counts, and `pace` scales η as a schedule scales `lr`."""
    losses, weighted = evaluation.values[: len(names)], evaluation.layout.is_weighted
    history, place = _with_groups(old or GroupHistory(names[:0]), names, losses)
    if weighted:
        history.probabilities[place] = evaluation.layout.sample_weights[: len(names)]
    credits, awake = _count_visits(history, place)
    running, latest = history.losses, history.losses.copy()
    surprise = factors * (losses - running[place])
    latest[place] += surprise
    usual = float(np.abs(running[awake]).max())
    if most := _SPIKE * max(usual, math.sqrt(history.variance)):
        surprise = _clipped(surprise, most)
    tamed = running.copy()
    tamed[place] += surprise
    newest = np.minimum(_NEWEST_LOSS * credits, _MOST_NEW_LOSS)
    running[place] += np.minimum(newest, 1 / factors) * surprise
    variance = history.variance
    if objective.is_max:
        weights = _softmax(history.scores, awake)
        excess = tamed - weights.dot(tamed)
        # The first batches have nothing to tell a spike by, so one may be left in σ.
        variance = min(variance, (_SPIKE * usual) ** 2)
        newest_spread = max(_NEWEST_SPREAD, 1 / (history.steps + 1))
        variance += newest_spread * (float(weights.dot(excess**2)) - variance)
        fading = _FIRST_SPREAD * max(1 - history.steps / _CALM_STEPS, 0) * usual
        sigma = max(math.sqrt(variance), fading) or 1.0
        _ascend(history, place, excess / sigma, credits, awake, pace)
        lead = _PROPORTIONAL_GAIN * (running - running[awake].max()) / sigma
        overall = _softmax(history.scores + _clipped(lead, _MOST_LEAD), awake)
    else:
        overall, given = np.zeros(len(running)), history.probabilities[awake] if weighted else None
        overall[awake] = objective.maximiser_over_groups(running[awake], given)
    settled = _averaged(history, overall, awake)
    history = replace(history, variance=variance, steps=history.steps + 1)
    return GroupWeights(
        overall[place] * credits, settled, float(np.abs(overall * latest).sum()), history
    )


def _with_groups(
    old: GroupHistory, names: np.ndarray, losses: np.ndarray
) -> tuple[GroupHistory, np.ndarray]:
    history, place = old.including(names, probabilities=1.0, losses=math.nan)
    if len(history.labels) > len(old.labels):
        new = np.isnan(history.losses[place])
        history.losses[place[new]] = losses[new]
        # At first a group is taken to come as often as any other.
        history.ages[place[new]] = len(history.labels) / len(names) - 1
    return history, place


def _count_visits(history: GroupHistory, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many batches each present group stands in for, and which groups still come."""
    visits, ages, waits, owed = history.visits, history.ages, history.waits, history.owed
    ages += 1 - _NEWEST_VISIT * ages
    visits *= 1 - _NEWEST_VISIT
    visits[place] += 1
    waits += 1
    seen = np.maximum(visits, 1)
    # The gap while it still came: time away must not make a group look merely rare.
    usual_gaps = np.maximum(ages - waits, 1) / seen
    # A group stands in for its mean gap, which is steady, and a little of what it is owed. So the
    # credits add up to the whole run, and a lucky streak of visits does not tilt the objective.
    gaps = ages / seen
    np.minimum(owed + 1, _LONGEST_CREDIT * gaps, out=owed)
    credits = np.maximum(gaps + _REPAYMENT * (owed - gaps), 0)[place]
    owed[place] -= credits
    waits[place] = 0
    return credits, waits <= _OVERDUE * usual_gaps


def _ascend(
    history: GroupHistory,
    place: np.ndarray,
    spreads: np.ndarray,
    credits: np.ndarray,
    awake: np.ndarray,
    pace: float,
) -> None:
    """Move the log weights. `spreads` are the groups' excess losses over σ."""
    scores = history.scores
    age = (history.steps + 1) / _PEAK_STEPS
    rate = _RATE * pace * min(age + 0.2, 1) / math.sqrt(1 + age)
    scores[place] += _clipped(
        rate * _clipped(spreads[place], _MOST_SPREADS) * credits, _MOST_CHANGE
    )
    floor = -math.log(len(scores)) - math.log1p(history.steps / _FLOOR_STEPS) / 2
    np.minimum(np.maximum(scores - scores[awake].max(), floor), 0, out=scores)


def _averaged(history: GroupHistory, weights: np.ndarray, awake: np.ndarray) -> np.ndarray:
    average = history.average
    average += averaging_rate(history.steps) * (weights - average)
    average *= awake
    return average * (np.abs(weights).sum() / (np.abs(average).sum() or 1.0))


def _clipped(numbers: np.ndarray, most: float) -> np.ndarray:
    return np.minimum(np.maximum(numbers, -most), most)


def _softmax(scores: np.ndarray, awake: np.ndarray) -> np.ndarray:
    weights = np.exp(scores) * awake
    return weights / weights.sum()
