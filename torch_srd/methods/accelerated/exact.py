"""The steps that search on f itself: with the exact Hessian, or under a learned metric."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...metrics.bfgs import BFGS
from ...metrics.diagonal import Diagonal
from ...models.base import Trial
from ...models.bundle import AGGREGATE, BundleModel
from ...models.cuts import Cuts
from ...models.exact import ExactModel
from ...models.state import ModelState
from ...models.succession import next_model
from ...obstacles import Obstacle
from ...plan import Method
from ...problem.kinks import has_simple_kinks
from ...problem.point import Point
from .evidence import Doubt, Evidence
from .search import Search
from .state import Milestone, Result, State, Step
from .verdict import has_vanished, is_conclusive
from .zeros import zeroed_on_the_way

_POOR = 0.15  # A first step that had to shrink to this fraction shows a poor metric.
_STRAIGHT = 0.9  # The fraction of its predicted decrease that a step on nearly linear pieces gains.

_IDLE_STEPS = 100  # A bundle needs dozens of steps to learn a vertex, and gains little meanwhile.
_LEAST_GAIN = 1e-7  # The fraction of f's terms that so many steps must gain.
_RECENT_KINK = 0.01  # What is left of a sign of a kink after about 40 steps.


def suits_newton(point: Point, state: State) -> bool:
    """Whether a step will try the exact Hessian."""
    past = state.model_state
    is_open = state.moves is None and past.model in (None, "newton") and not past.has_hidden_kinks
    if not (is_open and Method.NEWTON in point.plan.methods):
        return False
    return past.model == "newton" or point.box is not None or has_simple_kinks(point)


def newton_step(step: Step) -> Result | None:
    point, evidence, past = step.point, step.evidence, step.state.model_state
    if not suits_newton(point, step.state):
        if past.model == "newton":
            step.decline(Obstacle.HIDDEN_KINKS)
        return None
    from ...models.newton import NewtonModel

    if not isinstance(model := NewtonModel.at(point, past), NewtonModel):
        step.obstacle = step.obstacle or model
        return None
    search: Search[ExactModel] = Search(model, evidence)
    step.search = search
    if (bold := model.with_last_weights()) is not None:
        # It needs no solve, and often shows that there is nothing to search for.
        if evidence.note(bold) or bold.predicted <= model.least_gain(evidence):
            evidence.newton_decrease = model.most_gain
            if is_conclusive(evidence):
                return None
        # It would stand for the step in the report, and is not the subproblem's solution.
        evidence.forget()
    if (trial := search.run(model.first_epsilon)) is None:
        evidence.newton_decrease = model.most_gain
    elif bold is not None and past.last is None:
        # From a far start, the linearised kinks may bar a way that the true ones leave open.
        trial = min(trial, search.attempt(bold, bold.predicted), key=lambda each: each.merit)
    return _unless_idle(step, trial)


def quasi_newton_step(step: Step) -> Result | None:
    point, state, rate = step.point, step.state, step.point.settings.rate
    if step.search is not None:
        # Newton's search found nothing, and this one would find no more.
        return None
    point.function.runner.known_matrices.clear()
    past = ModelState() if state.model_state.model == "newton" else state.model_state
    step.search = Search(model := next_model(point, past), step.evidence)
    trial = step.search.run(state.epsilon * rate)
    if trial is not None and _misleads(model, trial):
        plain = Diagonal.unit_step(trial.direction.gradient, point.settings.lr_scales)
        step.state = replace(state, model_state=ModelState(metric=plain))
        step.search = Search(next_model(point, step.state.model_state), step.evidence)
        trial = step.search.run(state.epsilon * rate)
    return _unless_idle(step, trial)


def step_off_a_tie(step: Step) -> Result | None:
    """One side of a downward kink can be flat while another descends."""
    point, peak_sizes = step.point, step.evidence.peak_sizes
    if point.objective.convex:
        return None
    slack = point.roundoff**0.75 * abs(point.value)
    weights = point.objective.across_ties(point.values, point.maximiser, slack)
    if np.array_equal(weights, point.maximiser):
        return None
    cuts = Cuts.at(point, weights[None], np.array([weights @ point.values - point.value]))
    model = BundleModel.afresh(point, ModelState(), cuts, AGGREGATE)
    # The sides' slopes may cancel, which must not count as meeting the tolerance.
    evidence = Evidence(point, peak_sizes, tol=None)
    if (trial := Search(model, evidence).run(point.settings.rate)) is None:
        return None
    state = State(peak_sizes, step.state.gauss_newton)
    return step.moved(trial.point, evidence.directions[0], trial.direction.epsilon, state)


def taken(step: Step, trial: Trial) -> Result:
    """Take the trial that `step.search` has accepted, and hand on what its model has learned."""
    assert step.search is not None
    search, state, evidence = step.search, step.state, step.evidence
    end, first = zeroed_on_the_way(evidence, trial), evidence.directions[0]
    epsilon = search.model.next_epsilon(trial, search.has_shrunk) / step.point.settings.rate
    past = search.model.carry(trial.direction, end, search.met_kink)
    if state.milestone.steps == _IDLE_STEPS // 2 and past.kinks > _RECENT_KINK:
        # Among kinks a metric shrinks until it jams. So a fresh one gets half of the steps.
        epsilon, past = 1.0, ModelState(past.model, work=past.work)
    after = State(
        evidence.peak_sizes,
        state.gauss_newton,
        epsilon=epsilon,
        model_state=past,
        least_stationarity=min(state.least_stationarity, first.stationarity),
        milestone=state.milestone,
    )
    return step.moved(end, first, trial.direction.epsilon, after)


def _unless_idle(step: Step, trial: Trial | None) -> Result | None:
    """A large run could go on gaining dear last digits for ever."""
    point, evidence = step.point, step.evidence
    evidence.is_searched = True
    if point.plan.ends_early:
        state = step.state = replace(step.state, milestone=_milestone(step))
        if trial is not None and trial.merit > point.value / 2 and has_vanished(evidence):
            return None
        is_idle = state.milestone.steps >= _IDLE_STEPS and state.model_state.kinks > _RECENT_KINK
        if trial is not None and is_idle:
            evidence.doubts.add(Doubt.IDLE)
            return None
    return None if trial is None else taken(step, trial)


def _milestone(step: Step) -> Milestone:
    old, value = step.state.milestone, step.point.value
    stationarity = step.evidence.directions[0].stationarity
    gains = abs(old.value - value) > _LEAST_GAIN * step.evidence.size
    if gains or stationarity < old.stationarity / 2:
        return Milestone(value, min(stationarity, old.stationarity))
    return replace(old, steps=old.steps + 1)


def _misleads(model: ExactModel, trial: Trial) -> bool:
    """Whether the first search shows that Gauss and Newton's metric does not suit these pieces."""
    point = model.point
    first = model.past.metric is None and isinstance(model.metric, BFGS)
    if not (first and point.plan.metric.on_trial):
        return False
    # Of residuals' curvature it knows nothing, so it suits them only if they have none.
    objective = point.objective
    bent = trial.ratio < _STRAIGHT and bool(objective.polytope) and objective.counts_both_signs
    return bent or trial.direction.epsilon < _POOR * point.settings.rate
