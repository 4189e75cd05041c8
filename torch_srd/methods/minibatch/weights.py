"""The weights of one batch's pieces. `SRDescent` and `RobustLoss` both take them from here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...autodiff.evaluation import Evaluation
from ...objectives.terms.composite import Composite
from ...records import record
from ..outcome import GroupReport
from .group_weights import GroupHistory, group_weights
from .labelled import ByLabel, empty_column

# A tail risk is smoothed over this many times the mean loss at first.
_FIRST_WIDTH = 3.0
# That is gone after so many steps. The rest, the losses' spread, fades in proportion to the steps.
_SMOOTHED_STEPS = 100
# The newest batch's fraction of a usual total. A short memory would bring the bias back.
_NEWEST = 0.005


@record("weight_totals", "labels usual visits")
@dataclass(frozen=True)
class WeightTotals(ByLabel):
    usual: np.ndarray = empty_column()
    visits: np.ndarray = empty_column()


def _relative_totals(
    evaluation: Evaluation, objective: Composite, old: WeightTotals | None
) -> tuple[np.ndarray | None, WeightTotals | None]:
    """Return a factor for each piece, unless nothing has weights, and the state for the next.

    A weighted mean is divided by its own batch's total weight. So a heavy sample would count too
    little, and alone in its batch no more than a light one. To undo that, a batch counts by its
    total over the usual one.
    """
    found = list(_totals(evaluation, objective))
    if not found:
        return None, old
    pieces, names, totals = zip(*found)
    new, place = (old or WeightTotals(np.zeros(0))).including(np.array(names))
    new.visits[place] += 1
    new.usual[place] += np.maximum(_NEWEST, 1 / new.visits[place]) * (totals - new.usual[place])
    factors = np.ones(len(evaluation.values))
    for index, factor in zip(pieces, totals / new.usual[place]):
        factors[index] = factor
    return factors, new


def _totals(
    evaluation: Evaluation, objective: Composite
) -> Iterator[tuple[int | slice, str, float]]:
    identity, layout = evaluation.identity, evaluation.layout
    sides = ("group", 0, identity.pieces), ("limit", evaluation.piece_count, identity.constraints)
    for kind, first, labels in sides:
        if labels is not None and labels.weight_totals is not None:
            for offset, (name, total) in enumerate(
                zip(labels.names.tolist(), labels.weight_totals)
            ):
                yield first + offset, f"{kind} {name}", total
    if identity.pieces is None and layout.is_weighted:
        for index, block in enumerate(objective.sample_terms):
            yield block, f"term {index}", layout.sample_weights[block].sum()


@record("weights", "steps groups totals")
@dataclass(frozen=True)
class WeightState:
    steps: int = 0
    groups: GroupHistory | None = None
    totals: WeightTotals | None = None


@dataclass(frozen=True)
class BatchWeights:
    #: Over many batches, their mean gradient is the whole objective's. Constraints have 0.
    weights: np.ndarray
    #: The same for a report on this batch alone, with the objective's own total.
    reported: np.ndarray
    #: Σ |yᵢ cᵢ|, with the groups that are absent.
    level: float
    #: How much each piece and constraint counts, if the samples have weights.
    factors: np.ndarray | None
    groups: GroupReport | None
    state: WeightState


def batch_weights(
    evaluation: Evaluation,
    objective: Composite,
    old: WeightState,
    pace: float = 1.0,
    smooth: bool = True,
) -> BatchWeights:
    count, values, history = evaluation.piece_count, evaluation.values, old.groups
    factors, totals = _relative_totals(evaluation, objective, old.totals)
    names, report, level = _names(evaluation, objective), None, None
    by_position = names is not None and evaluation.identity.pieces is None
    if by_position and history and not (history.valid and len(history.labels) == count):
        names, history = None, replace(history, valid=False)
    if names is not None:
        counted = 1.0 if factors is None else factors[:count]
        groups = group_weights(evaluation, names, objective, history, counted, pace)
        weights, history, level = np.zeros(len(values)), groups.history, groups.level
        weights[:count] = groups.present
        total = 1.0 if objective.is_max else np.abs(objective.maximiser(values)).sum()
        reported = weights * (total / (np.abs(weights).sum() or 1.0))
        if evaluation.identity.pieces is not None:
            report = GroupReport(history.labels, history.losses, groups.settled)
    else:
        width = _tail_width(values[:count], old.steps) if smooth and objective.is_tail else 0.0
        weights = objective.smoothed(values, width)[1] if width > 0 else objective.maximiser(values)
        reported = weights
    level = float(np.abs(weights).dot(np.abs(values))) if level is None else level
    weights = weights if factors is None else weights * factors
    state = WeightState(old.steps + 1, history, totals)
    return BatchWeights(weights, reported, level, factors, report, state)


def forecast_weights(
    pieces: Evaluation, objective: Composite, old: WeightState
) -> np.ndarray | None:
    """Return the weights that pieces would get, with each group at its running loss."""
    if (labels := pieces.identity.pieces) is not None:
        if not objective.convex:
            return None
        if old.groups is not None:
            known, place = old.groups.including(labels.names, losses=old.groups.losses.mean())
            pieces = Evaluation(known.losses[place], pieces.layout, pieces.dtype, pieces.identity)
    return batch_weights(pieces, objective, old).weights


def _names(evaluation: Evaluation, objective: Composite) -> np.ndarray | None:
    """What identifies each piece from batch to batch, if that is of use."""
    if (labels := evaluation.identity.pieces) is not None:
        return labels.names if objective.convex else None
    listed = objective.is_max and evaluation.identity.listed
    return np.arange(evaluation.piece_count) if listed else None


def _tail_width(losses: np.ndarray, steps: int) -> float:
    """The worst samples alone would pull a new classifier toward chance."""
    fading = _FIRST_WIDTH * max(1 - steps / _SMOOTHED_STEPS, 0) * float(np.abs(losses).mean())
    return max(fading, float(losses.std()) * _SMOOTHED_STEPS / (_SMOOTHED_STEPS + steps))
