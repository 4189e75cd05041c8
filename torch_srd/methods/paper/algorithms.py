"""Algorithm 1 ("basic") and Algorithm 2 ("adaptive")."""

import math
from dataclasses import replace

from ...arguments import check_number
from ...problem.point import Point
from ..outcome import Outcome, Status
from .inner_loop import Constants, Descent, InnerLoop, Schedule


def basic_step(point: Point, constants: Constants, schedule: Schedule | None) -> Outcome:
    loop = InnerLoop(point, constants, schedule)
    descent, schedule = loop.run(), loop.schedule
    if isinstance(descent, Outcome):
        return descent
    if descent.direction.stationarity <= schedule.target:
        schedule = replace(
            schedule,
            target=constants.target_decay * schedule.target,
            epsilon=constants.epsilon_decay * schedule.epsilon,
        )
    return loop.move(descent, schedule)


def adaptive_step(point: Point, constants: Constants, schedule: Schedule | None) -> Outcome:
    loop = InnerLoop(point, constants, schedule)
    descent, schedule = loop.run(), loop.schedule
    if isinstance(descent, Outcome):
        return descent
    descent = _lowest_step(loop, descent)
    direction = descent.direction
    if direction.stationarity <= schedule.target:
        t = schedule.ratio_tests + 1
        a = 1 / t if constants.sequence is None else constants.sequence(t)
        monitor = loop.oracle(check_number(f"sequence({t})", a, above=0) ** 0.25)
        if loop.is_stationary(monitor):
            return loop.stay(Status.CONVERGED, monitor)
        root = math.sqrt(direction.epsilon * direction.stationarity)
        passed = monitor.epsilon * monitor.stationarity <= root / schedule.epsilon
        schedule = replace(
            schedule,
            ratio_tests=t,
            target=constants.target_decay * schedule.target,
            epsilon=schedule.epsilon if passed else constants.epsilon_decay * schedule.epsilon,
        )
    return loop.move(descent, schedule)


def _lowest_step(loop: InnerLoop, descent: Descent) -> Descent:
    """Choose the best of the step sizes from ε(k,0)·2⁻ʲ down to ε(k,i)."""
    direction, step_size = descent.direction, descent.step_size
    while (step_size := step_size / 2) >= direction.epsilon:
        trial = loop.trial(direction, step_size)
        if trial.value < descent.point.value:
            descent = Descent(direction, step_size, trial)
    return descent
