"""Chooses the model for a step."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..problem.point import Point
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.family import family_at
from ..subproblems.route import jacobian_cost
from .base import MODELS, Model, Site
from .jacobian import Jacobian, may_assemble
from .marginal import MarginalModel
from .past import Ledger, Past
from .rough import Rough
from .sketch import Sketch

# A step on the Jacobian is worth several on atoms, and its passes are batched.
_JACOBIAN_DISCOUNT = 3
_FEWEST_STEPS_ON_ATOMS = 10
# Atoms crawl if a Jacobian's worth of passes gains less than this share of f.
_CRAWL = 1e-3
# Two recent signs of a kink switch a small problem to cuts. A network has too many kinks for that
# to pay, and switches only when nothing else descends.
_KINKS, _SMALL = 1.5, 300


def build_model(point: Point, past: Past, gram: str, shares: Tensor | None) -> Model:
    site = Site(point, past, gram, shares)
    chosen = MODELS[past.model] if past.model else _first_model(site)
    if chosen is Sketch and may_assemble(site):
        pays, ledger = _jacobian_pays(point, past.ledger)
        chosen, site = (
            Jacobian if pays else Sketch,
            replace(site, past=replace(past, ledger=ledger)),
        )
    if past.kinks > _KINKS and len(point.x) <= _SMALL and chosen is not MarginalModel:
        chosen = Rough
    return chosen.build(site)


def last_resort(model: Model) -> Model:
    """Return the model to try when no other finds descent."""
    return Rough.afresh(model.site, Cuts.at(model.point, *atom_at(model.point)))


def across_ties(site: Site, slack: float) -> Model | None:
    """Return a model of all the sides of a downward kink, if the point is at one."""
    point = site.point
    weights = point.objective.terms.across_ties(point.values, point.maximiser, slack)
    if np.array_equal(weights, point.maximiser):
        return None
    cuts = Cuts.at(point, weights[None], np.array([weights @ point.values - point.value]))
    return Sketch.afresh(site, cuts)


def _first_model(site: Site) -> type[Model]:
    point = site.point
    if point.objective.has_valleys and family_at(point) is not None:
        return MarginalModel
    return Jacobian if site.affords_jacobian and point.has_atoms else Sketch


def _jacobian_pays(point: Point, ledger: Ledger) -> tuple[bool, Ledger]:
    """It does once a step on atoms costs nearly as much, or that much work gains little."""
    cost, value = jacobian_cost(point), point.value
    if ledger.steps < _FEWEST_STEPS_ON_ATOMS:
        return False, ledger
    if ledger.last * _JACOBIAN_DISCOUNT >= cost:
        return True, ledger
    if ledger.spent < cost and ledger.value < math.inf:
        return False, ledger
    return ledger.value - value < _CRAWL * abs(value), replace(ledger, spent=0, value=value)
