"""Weights for a batch. Pieces that keep their identity from batch to batch are smoothed.

The worst group of one batch is mostly chance, and following it would favour small noisy groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...problem.point import Point
from ...records import record

# The change in a log weight, for a loss that is one typical spread above the others.
_RATE = 0.01
# A group's log weight stays this close to the uniform one, so that it can come back in time.
_FLOOR = 5
_SPREAD, _LOSS = 0.02, 0.1


@record("groups", "labels scores variance steps valid")
@dataclass(frozen=True)
class GroupHistory:
    """One score for each label seen: under `Max` its log weight, otherwise its running loss."""

    labels: np.ndarray
    scores: np.ndarray
    variance: float = 0.0
    steps: int = 0
    #: False once pieces known only by their position have changed in number.
    valid: bool = True


def batch_weights(point: Point, old: GroupHistory | None) -> tuple[np.ndarray, GroupHistory | None]:
    present, losses = point.evaluation.labels, point.evaluation.values
    worst_only = point.objective.is_max
    if present is None and worst_only and point.evaluation.listed:
        present = np.arange(len(losses))
        if old is not None and not (old.valid and len(old.labels) == len(present)):
            return point.maximiser, replace(old, valid=False)
    if present is None or not point.objective.convex:
        return point.maximiser, None
    old = old or GroupHistory(present[:0], np.zeros(0))
    labels, scores, place = _with_labels(
        old, present, np.zeros(len(losses)) if worst_only else losses
    )
    # A copy, so that the piece for weight decay keeps its place at the end.
    result, variance = point.values.copy(), old.variance
    if worst_only:
        weights = _softmax(scores[place])
        advantage = losses - weights @ losses
        variance += max(_SPREAD, 1 / (old.steps + 1)) * (float(weights @ advantage**2) - variance)
        scores[place] += (advantage * (_RATE / (math.sqrt(variance) or 1))).clip(-0.1, 0.1)
        scores = np.maximum(scores - scores.max(), -_FLOOR - math.log(len(scores)))
        result[: len(losses)], result[len(losses) :] = _softmax(scores[place]), 1
    else:
        scores[place] += _LOSS * (losses - scores[place])
        result[: len(losses)] = scores[place]
        result = point.objective.maximiser(result)
    return result, GroupHistory(labels, scores, variance, old.steps + 1)


def _with_labels(
    old: GroupHistory, present: np.ndarray, initial: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | slice]:
    """Return all labels, a copy of their scores, and where the present ones are among them."""
    if old.labels.tobytes() == present.tobytes():
        return old.labels, old.scores.copy(), slice(None)
    labels = np.union1d(old.labels, present)
    place, scores = labels.searchsorted(present), np.empty(len(labels))
    scores[place] = initial
    scores[labels.searchsorted(old.labels)] = old.scores
    return labels, scores, place


def _softmax(scores: np.ndarray) -> np.ndarray:
    weights = np.exp(scores - scores.max())
    return weights / weights.sum()
