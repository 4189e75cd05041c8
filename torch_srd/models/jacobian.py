"""The gradients of all the pieces."""

from __future__ import annotations

import numpy as np

from ..metrics.base import Metric
from ..metrics.bfgs import BFGS
from ..metrics.choice import whitened_metric
from ..problem.point import Point
from ..subproblems.column_generation import ColumnGeneration
from ..subproblems.curved import Curved
from ..subproblems.cuts import Cuts
from ..subproblems.direct import Direct
from ..subproblems.direction import Direction
from ..subproblems.route import JacobianCost, jacobian_cost
from ..subproblems.small import SmallDirect
from ..tensors import to_tensor
from .base import Model, ModelContext, Step
from .cutting_plane import BundleModel, exact_cuts

# On affine pieces H grows this fast, so that a few steps make it Newton's method.
_AFFINE_GROWTH = 1000
_MOST_CURVED_SOLVES = 60  # Each is an iteration of its own.


def may_assemble(context: ModelContext) -> bool:
    """Whether a model on atoms may give way to this one."""
    return (
        context.gram == "auto"
        and context.point.has_atoms
        and jacobian_cost(context.point) <= JacobianCost.FITS
    )


class Jacobian(Model):
    name = "jacobian"
    has_jacobian = True

    @classmethod
    def build(cls, context: ModelContext) -> Model:
        point, last = context.point, context.model_state.last
        weights, cuts, mix = (last.weights, last.cuts, last.mix) if last else (None, None, None)
        anew = context.model_state.model not in (None, cls.name) and not isinstance(
            context.model_state.metric, BFGS
        )
        metric = whitened_metric(point, context.lr_scales) if anew else None
        metric = metric or _learned(context)
        return cls.around(context, metric, weights, cuts, mix)

    @staticmethod
    def around(
        context: ModelContext,
        metric: Metric,
        weights: np.ndarray | None,
        cuts: Cuts | None,
        mix: np.ndarray | None,
    ) -> Model:
        """Return the model, started from a nearby solution."""
        point, weight_set = context.point, context.point.objective.weight_set
        if weight_set is not None:
            kind = SmallDirect if point.is_small else Direct
            return _OverPolytope(context, metric, kind(point, weight_set, metric, weights))
        if _is_curved(point):
            return _Curved(context, metric, Curved(point, metric))
        exact = exact_cuts(point, cuts, mix, point.jacobian)
        return _OverColumns(context, metric, ColumnGeneration.assembled(point, exact, metric))


def _learned(context: ModelContext) -> Metric:
    point, metric, last = context.point, context.model_state.metric, context.model_state.last
    if last is None or not (point.is_small and isinstance(metric, BFGS)) or point.function.holds:
        weights = point.maximiser if last is None else last.weights
        return context.learned(to_tensor(weights, point.x) @ point.jacobian)
    before = last.gradient.numpy()
    change = last.weights.dot(point.jacobian.numpy()) - before
    if _is_curved(point) and _is_rounding(change, last.weights, point.jacobian.numpy()):
        # Affine pieces leave nothing to learn, and the subproblem has the curvature of h itself.
        return BFGS(metric.factor * _AFFINE_GROWTH**0.5)
    return metric.learn_on_host(last.shift.numpy(), change, last.expected(before))


def _is_curved(point: Point) -> bool:
    terms = point.objective.terms
    return bool(terms.are_curved or terms.eigenvalue or terms.need_cones)


def _is_rounding(change: np.ndarray, weights: np.ndarray, jacobian: np.ndarray) -> bool:
    return bool((np.abs(change) <= 1e-14 * np.abs(weights).dot(np.abs(jacobian))).all())


class _OverPolytope(Jacobian):
    _subproblem: Direct

    def polished(self, direction: Direction) -> Direction | None:
        return self._subproblem.polished(direction)

    def around_wall(self, step: Step) -> Direction | None:
        """Treat the pieces that left their domain as active, so that the step lowers them too.

        Otherwise a piece that is far from active, such as -sqrt(x), can jam the search at its edge.
        """
        finite, here = np.isfinite(step.point.values), self.point.values
        if finite.all() or not finite.any():
            return None
        values = np.where(finite, here, here.max())
        direction = self._subproblem.solve_for(step.direction.epsilon, values)
        return None if np.array_equal(direction.weights, step.direction.weights) else direction


class _Curved(Jacobian):
    @property
    def allowance(self) -> float:
        """Each solve is an iteration of its own, and never costs next to nothing."""
        return min(super().allowance, _MOST_CURVED_SOLVES)


class _OverColumns(BundleModel, Jacobian):
    """Pricing has found every atom that matters, so a failed trial has none to teach."""

    def learn_atom(self, step: Step) -> bool:
        return False

    def learn_kink(self, step: Step, misses: int) -> bool:
        return False
