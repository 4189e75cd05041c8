"""The gradients that a marginal function asks for, if its kinks can hold a minimum."""

from __future__ import annotations

from ..metrics.diagonal import Diagonal
from ..subproblems.family import OverFamily, family_at
from .base import FEWEST_SOLVES, Model, Site
from .sketch import Sketch


class MarginalModel(Model):
    name = "family"

    @property
    def allowance(self) -> float:
        """Each solve is an optimisation of its own."""
        return FEWEST_SOLVES

    @classmethod
    def build(cls, site: Site) -> Model:
        past, family = site.past, family_at(site.point)
        if family is None:
            return Sketch.build(site)
        subproblem = OverFamily(site.point, family, past.metric or Diagonal(1.0, None))
        # The same weights would miss how the inner solution moves, so solve for new ones.
        metric = site.learned(subproblem.solve(past.last.epsilon if past.last else 0.0).gradient)
        subproblem.rescale(metric)
        return cls(site, metric, subproblem)
