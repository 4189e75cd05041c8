"""Chooses the first metric, and the one that takes over once there is curvature to learn."""

import numpy as np
from torch import Tensor

from ..limits import DENSE_MATRIX, SMALL_MODEL
from ..problem.point import Point
from .base import Metric, damped
from .bfgs import BFGS
from .diagonal import Diagonal
from .layerwise import LayerwiseLBFGS
from .lbfgs import LBFGS
from .whitening import gauss_newton

# With fewer rows than one for so many parameters, a penalty's rows would make the whole metric.
_PARAMETERS_A_ROW = 10
# A full matrix forgets nothing, but costs its entries. Each step taken pays for this many.
_ENTRIES_A_STEP = 1000


def layerwise_metric(
    point: Point, weights: np.ndarray, curvatures: np.ndarray | None, lr_scales: Tensor | None
) -> Metric | None:
    """Return the first metric for a network. Anything else starts from a `Diagonal`."""
    return (
        LayerwiseLBFGS.first(point, weights, curvatures, lr_scales)
        if point.evaluation.layers
        else None
    )


def whitened_metric(point: Point, lr_scales: Tensor | None) -> Metric | None:
    """Return a first metric from the Jacobian, if it has rows enough to show the inputs' scales."""
    telling = point.objective.terms.informative * _PARAMETERS_A_ROW > len(point.x)
    suits = (
        lr_scales is None and point.objective.convex and point.evaluation.layers <= 1 and telling
    )
    return gauss_newton(point) if suits else None


def bfgs_when_due(metric: Metric, point: Point, steps: int) -> Metric:
    """Give a long run a full matrix. Its pieces are too few for one from the Jacobian."""
    size = len(point.x)
    due = SMALL_MODEL < size <= DENSE_MATRIX and steps * _ENTRIES_A_STEP >= size * size
    if not due or isinstance(metric, BFGS) or len(point.evaluation.values) > size:
        return metric
    return metric if point.is_network else BFGS(metric.root(point.x))


def learn(
    metric: Metric,
    step: Tensor,
    change: Tensor,
    expected: Tensor,
    scale: float = 1.0,
    again: bool = False,
) -> Metric:
    """Update with a step and its gradient change, where H⁻¹ `step` is `scale` · `expected`.

    `again` says that this step has updated already, so that the optimizer's state is at stake.
    """
    safe = damped(step, change, expected, scale)
    if safe is None:
        return metric
    expected = expected if scale == 1 or len(step) > DENSE_MATRIX else scale * expected
    if again and isinstance(metric, LBFGS):
        metric = metric.with_copied_pairs()
    if isinstance(metric, Diagonal):
        if len(step) <= SMALL_MODEL:
            metric = BFGS(metric.learn(step, safe, expected).root(step))
        elif LBFGS.can_hold(safe):
            metric = LBFGS.empty(metric, step)
    return metric.learn(step, safe, expected)
