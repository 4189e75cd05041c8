"""The gradients that a marginal function asks for, if its kinks can hold a minimum."""

from __future__ import annotations

from ..metrics.diagonal import Diagonal
from ..subproblems.family import OverFamily, family_at
from .base import FEWEST_SOLVES, Model, ModelContext
from .bundles import AggregateBundle


class MarginalModel(Model):
    name = "family"

    @property
    def allowance(self) -> float:
        """Each solve is an optimisation of its own."""
        return FEWEST_SOLVES

    @classmethod
    def build(cls, context: ModelContext) -> Model:
        model_state, family = context.model_state, family_at(context.point)
        if family is None:
            return AggregateBundle.build(context)
        subproblem = OverFamily(context.point, family, model_state.metric or Diagonal(1.0, None))
        # The same weights would miss how the inner solution moves, so solve for new ones.
        metric = context.learned(
            subproblem.solve(model_state.last.epsilon if model_state.last else 0.0).gradient
        )
        subproblem.rescale(metric)
        return cls(context, metric, subproblem)
