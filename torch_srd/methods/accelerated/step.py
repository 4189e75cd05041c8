"""One step of the default method: the plan's methods in turn, and if none moves, the verdict."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ...models.squares import surveyed
from ...models.state import ModelState
from ...plan import Method
from ...problem.point import Point
from .constrained.bounds import constrained_step
from .evidence import updated_peak_sizes
from .exact import newton_step, quasi_newton_step, step_off_a_tie
from .moves import gauss_newton_step, layerwise_step
from .probes import probing_step
from .state import Result, State, Step
from .verdict import is_conclusive, present_sizes, verdict
from .zeros import zeroed_at_the_end


def accelerated_step(point: Point, state: State) -> Result:
    step = first = _begin(point, state)
    while True:
        for method in step.point.plan.methods:
            if state.is_fresh:
                _note_obstacles_before(method, step)
            if (result := _METHODS[method](step)) is not None:
                result.obstacle = first.obstacle or result.obstacle
                return result
            if is_conclusive(step.evidence):
                break
        if (again := _second_look(step)) is None:
            return step_off_a_tie(step) or _end(step)
        step = again


#: Each takes the step, or returns None and leaves its evidence.
_METHODS: dict[Method, Callable[[Step], Result | None]] = {
    Method.GAUSS_NEWTON: gauss_newton_step,
    Method.CONSTRAINED: lambda step: constrained_step(step.point, step.state, accelerated_step),
    Method.NEWTON: newton_step,
    Method.MOVES: layerwise_step,
    Method.QUASI_NEWTON: quasi_newton_step,
    Method.PROBES: probing_step,
}
_ORDER = list(Method)


def _begin(point: Point, state: State) -> Step:
    if state.gauss_newton is not None and Method.GAUSS_NEWTON not in point.plan.methods:
        state = replace(state, gauss_newton=None)
    # A Newton step is too dear to repeat for a verdict, so each one is checked.
    if is_checked := state.model_state.model == "newton":
        point.function.runner.forget_checks()
    return Step(point, state, updated_peak_sizes(state.peak_sizes, point), is_checked)


def _note_obstacles_before(method: Method, step: Step) -> None:
    for other, obstacle in step.point.plan.obstacles.items():
        if step.obstacle or _ORDER.index(other) > _ORDER.index(method):
            break
        # The plan cannot see whether the losses are squares.
        if other is not Method.GAUSS_NEWTON or surveyed(step.point) is not None:
            step.decline(obstacle)


def _second_look(step: Step) -> Step | None:
    """Return the step to take again, if its verdict would rest on unchecked or stale grounds."""
    point, state, evidence = step.point, step.state, step.evidence
    if not step.may_be_judged:
        point.function.runner.forget_checks()
        state = replace(state, peak_sizes=evidence.peak_sizes, moves=None)
        return Step(point.at(point.x), state, evidence.peak_sizes, is_checked=True)
    if step.search is None or evidence.within_tolerance:
        return None
    if (sizes := present_sizes(evidence)) is None:
        return None
    return Step(point, State(sizes, state.gauss_newton), sizes, step.is_checked)


def _end(step: Step) -> Result:
    evidence, direction = step.evidence, step.evidence.reported()
    # A later step is on new data or asks for a second opinion, and should start afresh.
    by_newton = step.search is not None and step.search.model.name == "newton"
    model_state = ModelState("newton" if by_newton else None)
    state = State(evidence.peak_sizes, step.state.gauss_newton, model_state=model_state)
    result = Result(verdict(evidence), step.point, direction, 0.0, state, evidence)
    return replace(result, point=zeroed_at_the_end(evidence)) if result.has_converged else result
