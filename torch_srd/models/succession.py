"""Builds a quasi-Newton step's model: the plan's first, and then the one that the run calls for."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..metrics.base import Metric
from ..metrics.bfgs import BFGS
from ..metrics.diagonal import Diagonal
from ..metrics.learning import whitened_metric
from ..problem.point import Point
from ..tensors import to_tensor
from .bundle import AGGREGATE, EXACT, NONSMOOTH, POLICIES, BundleModel, exact_cuts
from .curved import Curved
from .cuts import Cuts
from .decomposition import column_model
from .exact import ExactModel, learned_metric
from .marginal import MarginalModel
from .polyhedral import Polyhedral, PolyhedralOnHost
from .state import ModelState, WorkCount

# A step on the Jacobian is worth several on atoms, and its passes are batched.
_JACOBIAN_DISCOUNT = 3
_FEWEST_STEPS_ON_ATOMS = 10  # The first steps' cost says little of the later ones'.
# Atoms crawl if a Jacobian's worth of passes gains less than this fraction of f.
_CRAWL = 1e-3
# On affine pieces H grows this fast, so that a few steps make it Newton's method.
_AFFINE_GROWTH = 1000


def next_model(point: Point, past: ModelState) -> ExactModel:
    plan = point.plan
    name = past.model or plan.model
    if name == MarginalModel.name:
        return _marginal(point, past) or BundleModel.build(point, past, AGGREGATE)
    if name == AGGREGATE.name and plan.jacobian.later:
        pays, work = _jacobian_pays(point, past.work)
        name, past = Polyhedral.name if pays else name, replace(past, work=work)
    if past.has_hidden_kinks and plan.cuts_at_kinks:
        name = NONSMOOTH.name
    if name in POLICIES:
        return BundleModel.build(point, past, POLICIES[name])
    last = past.last
    weights, cuts, mix = (last.weights, last.cuts, last.mix) if last else (None, None, None)
    return _on_jacobian(point, past, _metric_from_jacobian(point, past), weights, cuts, mix)


def with_exact_gradients(model: ExactModel, epsilon: float) -> ExactModel | None:
    """Return a model for the probes, if this one has no metric or uses gradients from elsewhere."""
    point, past = model.point, model.past
    if not model.has_metric:
        return BundleModel.build(point, ModelState(), AGGREGATE)
    if not isinstance(model, BundleModel) or model.policy.renews_all:
        return None
    direction, cuts = model.propose(epsilon), model.planes.cuts
    if point.plan.jacobian.later:
        return _on_jacobian(point, past, model.metric, direction.weights, cuts, direction.mix)
    policy = EXACT if point.has_atoms else model.policy
    return BundleModel(point, past, model.metric, exact_cuts(point, cuts, direction.mix), policy)


def _marginal(point: Point, past: ModelState) -> ExactModel | None:
    if (model := MarginalModel.at(point, past, past.metric or Diagonal(1.0, None))) is not None:
        # The same weights would miss how the inner solution moves, so solve for new ones.
        gradient = model.propose(past.last.epsilon if past.last else 0.0).gradient
        model.use(learned_metric(point, past, gradient))
    return model


def _on_jacobian(
    point: Point,
    past: ModelState,
    metric: Metric,
    weights: np.ndarray | None,
    cuts: Cuts | None,
    mix: np.ndarray | None,
) -> ExactModel:
    """Return the model that suits h, started from a nearby solution."""
    if point.objective.polytope is not None:
        return (PolyhedralOnHost if point.is_small else Polyhedral)(point, past, metric, weights)
    if _is_curved(point):
        return Curved(point, past, metric)
    return column_model(point, past, metric, exact_cuts(point, cuts, mix, point.jacobian))


def _metric_from_jacobian(point: Point, past: ModelState) -> Metric:
    metric, last = past.metric, past.last
    has_switched = past.model not in (None, Polyhedral.name) and not isinstance(metric, BFGS)
    if has_switched and (whitened := whitened_metric(point)) is not None:
        return whitened
    if last is None or not (point.is_small and isinstance(metric, BFGS)) or point.function.clips:
        weights = point.maximiser if last is None else last.weights
        return learned_metric(point, past, to_tensor(weights, point.x) @ point.jacobian)
    before, jacobian = last.gradient.numpy(), point.jacobian.numpy()
    change = last.weights.dot(jacobian) - before
    if _is_curved(point) and _is_rounding(change, last.weights, jacobian):
        # Affine pieces leave nothing to learn, and the subproblem has the curvature of h itself.
        return BFGS(metric.factor * _AFFINE_GROWTH**0.5)
    return metric.learn_on_host(last.shift.numpy(), change, last.expected(before))


def _jacobian_pays(point: Point, work: WorkCount) -> tuple[bool, WorkCount]:
    """It does once a step on atoms costs nearly as much, or that much work gains little."""
    cost, value = point.plan.jacobian.passes, point.value
    if work.steps < _FEWEST_STEPS_ON_ATOMS:
        return False, work
    if work.last * _JACOBIAN_DISCOUNT >= cost:
        return True, work
    if work.spent < cost and work.value < math.inf:
        return False, work
    return work.value - value < _CRAWL * abs(value), replace(work, spent=0, value=value)


def _is_curved(point: Point) -> bool:
    objective = point.objective
    return bool(objective.is_curved or objective.eigenvalue or objective.needs_cones)


def _is_rounding(change: np.ndarray, weights: np.ndarray, jacobian: np.ndarray) -> bool:
    return bool((np.abs(change) <= 1e-14 * np.abs(weights).dot(np.abs(jacobian))).all())
