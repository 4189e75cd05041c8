"""Algorithm 1 of the paper."""

from dataclasses import replace

from ...problem.point import Point
from ..outcome import Outcome, Settings
from .inner_loop import Constants, InnerLoop, Schedule


def basic_step(
    point: Point, settings: Settings, constants: Constants, schedule: Schedule | None
) -> Outcome:
    loop = InnerLoop(point, settings, constants, schedule)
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
