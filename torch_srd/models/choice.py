"""Chooses the model for a step."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..limits import SMALL_MODEL
from ..problem.point import Point
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.family import family_at
from ..subproblems.route import jacobian_passes
from .base import MODELS, Model, ModelContext
from .bundles import AggregateBundle, NonsmoothBundle
from .jacobian import Jacobian, may_assemble
from .marginal import MarginalModel
from .newton import NewtonModel, may_be_sparse
from .state import ModelState, WorkCount

# A step on the Jacobian is worth several on atoms, and its passes are batched.
_JACOBIAN_DISCOUNT = 3
_FEWEST_STEPS_ON_ATOMS = 10  # The first steps' cost says little of the later ones'.
# Atoms crawl if a Jacobian's worth of passes gains less than this fraction of f.
_CRAWL = 1e-3
# Two recent signs of a kink switch a small problem to cuts. A network has too many kinks for that
# to pay, and switches only when nothing else descends.
_KINKS = 1.5


def build_model(
    point: Point, model_state: ModelState, gram: str, lr_scales: Tensor | None, rate: float = 1.0
) -> Model:
    context = ModelContext(point, model_state, gram, lr_scales)
    if model_state.model in (None, NewtonModel.name):
        suits = model_state.kinks <= _KINKS and may_be_sparse(point, gram, lr_scales, rate)
        if suits and (model := NewtonModel.where_sparse(context)):
            return model
        if model_state.model is not None:
            context = replace(context, model_state=(model_state := ModelState()))
    chosen = MODELS[model_state.model] if model_state.model else _first_model(context)
    if chosen is AggregateBundle and may_assemble(context):
        pays, work = _jacobian_pays(point, model_state.work)
        chosen, context = (
            Jacobian if pays else AggregateBundle,
            replace(context, model_state=replace(model_state, work=work)),
        )
    if model_state.kinks > _KINKS and len(point.x) <= SMALL_MODEL and chosen is not MarginalModel:
        chosen = NonsmoothBundle
    return chosen.build(context)


def last_resort(model: Model) -> Model:
    """Return the model to try when no other finds descent."""
    return NonsmoothBundle.afresh(model.context, Cuts.at(model.point, *atom_at(model.point)))


def across_ties(context: ModelContext, slack: float) -> Model | None:
    """Return a model of all the sides of a downward kink, if the point is at one."""
    point = context.point
    weights = point.objective.terms.across_ties(point.values, point.maximiser, slack)
    if np.array_equal(weights, point.maximiser):
        return None
    cuts = Cuts.at(point, weights[None], np.array([weights @ point.values - point.value]))
    return AggregateBundle.afresh(context, cuts)


def _first_model(context: ModelContext) -> type[Model]:
    point = context.point
    if point.objective.has_valleys and family_at(point) is not None:
        return MarginalModel
    return Jacobian if context.affords_jacobian and point.has_atoms else AggregateBundle


def _jacobian_pays(point: Point, work: WorkCount) -> tuple[bool, WorkCount]:
    """It does once a step on atoms costs nearly as much, or that much work gains little."""
    cost, value = jacobian_passes(point), point.value
    if work.steps < _FEWEST_STEPS_ON_ATOMS:
        return False, work
    if work.last * _JACOBIAN_DISCOUNT >= cost:
        return True, work
    if work.spent < cost and work.value < math.inf:
        return False, work
    return work.value - value < _CRAWL * abs(value), replace(work, spent=0, value=value)
