"""Chooses the metric that takes over once there is curvature to learn."""

from torch import Tensor

from .base import Metric, damped
from .dense import DENSE_LIMIT, Dense
from .diagonal import Diagonal
from .limited import Limited


def learn(metric: Metric, step: Tensor, change: Tensor, expected: Tensor) -> Metric:
    """Update with a step and its gradient change, where `expected` is H⁻¹ times the step."""
    safe = damped(step, change, expected)
    if safe is None:
        return metric
    if isinstance(metric, Diagonal):
        if len(step) > DENSE_LIMIT:
            metric = Limited.empty(metric, step)
        else:
            metric = Dense(metric.learn(step, safe, expected).root(step))
    return metric.learn(step, safe, expected)
