"""The first metric, and the one that takes over once there is curvature to learn."""

import numpy as np
from torch import Tensor

from ..problem.point import Point
from .base import Metric, damped
from .bfgs import BFGS
from .diagonal import Diagonal
from .layerwise import LayerwiseLBFGS
from .lbfgs import LBFGS
from .whitening import gauss_newton

# With fewer rows than one for so many parameters, a penalty's rows would make the whole metric.
_PARAMETERS_A_ROW = 10


def layerwise_metric(
    point: Point, weights: np.ndarray, curvatures: np.ndarray | None
) -> Metric | None:
    """Return the first metric for a network. Anything else starts from a `Diagonal`."""
    if not point.evaluation.layers:
        return None
    return LayerwiseLBFGS.first(point, weights, curvatures, point.settings.lr_scales)


def whitened_metric(point: Point) -> Metric | None:
    """Return a first metric from the Jacobian, if it has rows enough to show the inputs' scales."""
    if not point.plan.metric.whitened or point.settings.lr_scales is not None:
        return None
    telling = point.objective.informative * _PARAMETERS_A_ROW > len(point.x)
    return gauss_newton(point) if telling else None


def learn(
    metric: Metric,
    step: Tensor,
    change: Tensor,
    expected: Tensor,
    *,
    dense: bool,
    scale: float = 1.0,
) -> Metric:
    """Update with a step and its gradient change, where H⁻¹ `step` is `scale` · `expected`.

    A `Diagonal` becomes full BFGS if `dense`, and otherwise L-BFGS.
    """
    safe = damped(step, change, expected, scale)
    if safe is None:
        return metric
    if isinstance(metric, Diagonal):
        if dense:
            metric = BFGS(metric.learn(step, safe, expected).root(step))
        elif LBFGS.can_hold(safe):
            metric = LBFGS.empty(metric, step)
    # Only BFGS reads it, and for the others it may be as large as a network.
    expected = scale * expected if scale != 1 and isinstance(metric, BFGS) else expected
    return metric.learn(step, safe, expected)
