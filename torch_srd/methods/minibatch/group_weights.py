"""Weights for a batch. Pieces that keep their identity from batch to batch are smoothed.

The worst group of one batch is mostly chance, and following it would favour small noisy groups. So
the weights are over all the groups seen, and a group counts for more the less often it comes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...pieces.labels import joined
from ...problem.point import Point
from ...records import record
from ..outcome import GroupReport

# The change in a log weight, for a loss that is one typical spread above the others.
_RATE = 0.01
# The most that it changes for each batch since the group last came, and in all.
_MOST_EACH, _MOST_CHANGE = 0.1, 1.0
# A group's log weight stays this close to the uniform one, so that it can come back in time.
_FLOOR = 5
# The newest batch's share in the running spread, losses and frequencies.
_SPREAD, _LOSS, _FREQUENCY = 0.02, 0.1, 0.002
# However long a group was away, its old loss keeps this share: one batch of it is noisy.
_LEAST_MEMORY = 0.5
# A group this many of its usual gaps overdue may be gone, and gets no weight until it comes.
_OVERDUE = 20
# A group is owed at most this many of its usual gaps, and is paid this share at each visit.
_LONGEST_CREDIT, _REPAYMENT = 5, 0.15
# A tail risk is smoothed over this many times the mean loss at first. That is gone after so many
# steps, and what is left, a multiple of the losses' spread, fades in proportion to the steps.
_FIRST_WIDTH, _SMOOTHED_STEPS = 3.0, 300


@record("groups", "labels scores variance steps valid losses visits ages waits owed chances")
@dataclass(frozen=True)
class GroupHistory:
    """One score for each label seen: under `Max` its log weight, otherwise its running loss."""

    labels: np.ndarray
    scores: np.ndarray
    variance: float = 0.0
    steps: int = 0
    #: False once pieces known only by their position have changed in number.
    valid: bool = True
    #: These are None in format 1. `visits` over `ages` is how often a group comes, with old batches
    #: fading from both, and `waits` counts the batches since it last came.
    losses: np.ndarray | None = None
    visits: np.ndarray | None = None
    ages: np.ndarray | None = None
    waits: np.ndarray | None = None
    #: The batches that a group has not yet stood in for.
    owed: np.ndarray | None = None
    #: The weight that `Weighted` last gave each group.
    chances: np.ndarray | None = None


@dataclass(frozen=True)
class BatchWeights:
    """Over many batches, the mean gradient for `weights` is that of the whole objective."""

    weights: np.ndarray
    history: GroupHistory | None = None
    report: GroupReport | None = None
    #: The share of the objective's weight that a typical batch holds.
    coverage: float = 1.0
    #: The size of the objective with absent groups and broken constraints, if there are any.
    level: float | None = None
    #: The width over which the objective was smoothed.
    width: float = 0.0
    #: The weights before they were scaled by the batch's masses.
    unscaled: np.ndarray | None = None

    def value(self, point: Point) -> float:
        """Return the objective that the weights are the gradient of."""
        own = point.objective.smoothed(point.values, self.width)[0] if self.width else point.value
        constraints = slice(point.evaluation.piece_count, len(point.evaluation.values))
        plain = self.weights if self.unscaled is None else self.unscaled
        scaling = 0.0 if plain is self.weights else float((self.weights - plain) @ point.values)
        return own + scaling + float(plain[constraints] @ point.values[constraints])

    def within(self, point: Point) -> np.ndarray:
        """Return the weights for a report on this batch alone: with the objective's own total."""
        count = point.evaluation.piece_count
        weights = (self.weights if self.unscaled is None else self.unscaled).copy()
        if self.history is not None and (total := np.abs(weights[:count]).sum()) > 0:
            weights[:count] *= np.abs(point.maximiser[:count]).sum() / total
        return weights


def batch_weights(
    point: Point, old: GroupHistory | None, steps: int | None, masses: np.ndarray | float
) -> BatchWeights:
    """`steps` counts the batches so far, or is None for no smoothing over samples.

    `masses` says how much this batch's loss of each group counts.
    """
    named = point.evaluation.identity.pieces
    present, losses = named.names if named else None, point.values[: point.evaluation.piece_count]
    worst_only = point.objective.is_max
    if present is None and worst_only and point.evaluation.identity.listed:
        present = np.arange(len(losses))
        if old is not None and not (old.valid and len(old.labels) == len(present)):
            return BatchWeights(point.maximiser, replace(old, valid=False))
    if present is None and steps is not None and point.objective.is_tail:
        return _over_samples(point, steps)
    if present is None or not point.objective.convex:
        return BatchWeights(point.maximiser)
    old = old or GroupHistory(present[:0], np.zeros(0))
    if old.losses is None and not worst_only:
        old = replace(old, losses=old.scores)
    labels, place, table = _with_labels(old, present, losses)
    scores, running, visits, ages, waits, owed, chances = table
    if weighted := point.evaluation.layout.metadata_bytes is not None:
        chances[place] = point.evaluation.layout.piece_metadata[: len(losses), 0]
    ages += 1 - _FREQUENCY * ages
    visits *= 1 - _FREQUENCY
    visits[place] += 1
    waits += 1
    # The gap while it still came: time away must not make a group look merely rare.
    usual = np.maximum(ages - waits, 1) / np.maximum(visits, 1)
    # A group stands in for its mean gap, which is steady, and a little of what it is owed. So the
    # credits add up to the whole run, and a lucky streak of visits does not tilt the objective.
    gaps = ages / np.maximum(visits, 1)
    owed[:] = np.minimum(owed + 1, _LONGEST_CREDIT * gaps)
    waited = np.maximum(gaps + _REPAYMENT * (owed - gaps), 0)[place]
    owed[place] -= waited
    waits[place] = 0
    awake = waits <= _OVERDUE * usual
    latest = running.copy()
    surprise = losses - running[place]
    latest[place] = losses + (masses - 1) * surprise
    share = np.minimum(_LOSS * waited, 1 - _LEAST_MEMORY)
    running[place] += np.minimum(share * masses, 1) * surprise

    overall, variance = np.zeros(len(labels)), old.variance
    if worst_only:
        overall[awake] = _softmax(scores[awake])
        advantages = latest - overall @ latest
        spread = float(overall @ advantages**2)
        variance += max(_SPREAD, 1 / (old.steps + 1)) * (spread - variance)
        change = (advantages[place] * (_RATE / (math.sqrt(variance) or 1))).clip(
            -_MOST_EACH, _MOST_EACH
        )
        scores[place] += (change * waited).clip(-_MOST_CHANGE, _MOST_CHANGE)
        scores = (scores - scores[awake].max()).clip(-_FLOOR - math.log(len(scores)), 0)
        overall[awake] = _softmax(scores[awake])
    else:
        scores = running
        overall[awake] = point.objective.maximiser_over_groups(
            running[awake], chances[awake] if weighted else None
        )
    # The piece for weight decay, if any, comes last.
    weights = np.ones(len(point.values))
    weights[: len(losses)] = overall[place] * waited
    columns = running, visits, ages, waits, owed, chances if weighted else None
    history = GroupHistory(labels, scores, variance, old.steps + 1, True, *columns)
    coverage = float(np.abs(overall) @ (visits / ages)) / (float(np.abs(overall).sum()) or 1.0)
    report = GroupReport(labels, running, overall) if named else None
    level = abs(float(overall @ latest)) if len(present) < np.count_nonzero(awake) else None
    return BatchWeights(weights, history, report, coverage, level)


def _over_samples(point: Point, steps: int) -> BatchWeights:
    """Smooth a tail risk at first. Its worst samples alone pull a classifier toward chance."""
    losses = point.values[: point.evaluation.piece_count]
    fading = _FIRST_WIDTH * max(1 - steps / _SMOOTHED_STEPS, 0) * float(np.abs(losses).mean())
    width = max(fading, float(losses.std()) * _SMOOTHED_STEPS / (_SMOOTHED_STEPS + steps))
    if not width > 0:
        return BatchWeights(point.maximiser)
    return BatchWeights(point.objective.smoothed(point.values, width)[1], width=width)


def _with_labels(
    old: GroupHistory, present: np.ndarray, losses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all labels, the places of the present ones, and a copy of the history's columns."""
    same = np.array_equal(old.labels, present)
    labels = old.labels if same else np.unique(joined([old.labels, present]))
    place, table = labels.searchsorted(present), np.zeros((7, len(labels)))
    table[1], table[3], table[6] = losses.mean(), len(labels) / len(present) - 1, 1
    table[1, place] = losses
    if len(old.labels):
        kept = labels.searchsorted(old.labels)
        columns = old.scores, old.losses, old.visits, old.ages, old.waits, old.owed, old.chances
        for row, column in enumerate(columns):
            if column is not None:
                table[row, kept] = column
    return labels, place, table


def _softmax(scores: np.ndarray) -> np.ndarray:
    weights = np.exp(scores - scores.max())
    return weights / weights.sum()
