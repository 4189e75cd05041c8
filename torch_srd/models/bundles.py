"""Proximal bundle models with aggregation (Kiwiel, 1990), for when J does not fit.

f(x + d) ≈ maxⱼ (vⱼ + gⱼ·d), where each cut j is the gradient gⱼ = Jᵀyⱼ of one yⱼ in Y.
"""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..metrics.diagonal import Diagonal
from ..subproblems.cuts import Cuts, atom_at
from ..subproblems.cutting_planes import CuttingPlanes
from ..tensors import to_tensor
from .base import Model, ModelContext, Step
from .cutting_plane import BundleModel, exact_cuts
from .jacobian import Jacobian, may_assemble

# Among kinks a cut is the cure, so ε shrinks after only one miss in this many.
_MISSES_PER_SHRINK = 4


class ExactBundle(BundleModel):
    """Exact gradients for every y that had weight in the last step, when J does not fit."""

    name = "atoms"

    @classmethod
    def build(cls, context: ModelContext) -> Model:
        point, last = context.point, context.model_state.last
        if last is None or last.mix is None:
            cuts, mix = exact_cuts(point, None, None), np.ones(1)
        else:
            cuts = exact_cuts(point, last.cuts, last.mix)
            mix = np.append(0.0, last.mix[last.mix > 0])
        metric = context.learned(to_tensor(mix, point.x) @ cuts.gradients)
        return cls(context, metric, CuttingPlanes(point, cuts, metric, mix))


class AggregateBundle(BundleModel):
    """Gradients for the maximiser and for the last step's y, beside older cuts as they were."""

    name = "sketch"
    _most_kept: float = 10

    @classmethod
    def build(cls, context: ModelContext) -> Model:
        point, last = context.point, context.model_state.last
        exact = cuts = _maximiser_and_last(context)
        if last is not None and last.cuts is not None:
            cuts = exact + last.cuts.below(point.value)
        metric = context.learned(cls._same_gradient(context, exact, cuts))
        return cls(context, metric, CuttingPlanes(point, cuts, metric))

    @classmethod
    def afresh(cls, context: ModelContext, cuts: Cuts) -> Model:
        """Return the model that trusts nothing learned so far."""
        metric = Diagonal.unit_step(cuts.gradients[0], context.lr_scales)
        return cls(context, metric, CuttingPlanes(context.point, cuts, metric))

    @staticmethod
    def _same_gradient(context: ModelContext, exact: Cuts, cuts: Cuts) -> Tensor:
        """Return what the last step's gradient has become here."""
        return exact.gradients[-1]

    @property
    def corrects(self) -> bool:
        """This model misses too much of the ridge: a new step gains more than a correction."""
        return False

    def exact(self, epsilon: float) -> Model:
        direction, cuts, point = self.solve(epsilon), self._planes.cuts, self.point
        if may_assemble(self.context):
            return Jacobian.around(
                self.context, self.metric, direction.weights, cuts, direction.mix
            )
        planes = CuttingPlanes(point, exact_cuts(point, cuts, direction.mix), self.metric)
        return (ExactBundle if point.has_atoms else type(self))(self.context, self.metric, planes)


class NonsmoothBundle(AggregateBundle):
    """Also takes the gradient at each failed trial, for kinks inside the pieces."""

    name = "rough"
    sees_hidden_kinks = True
    _most_kept = math.inf
    _keeps_idle = True

    @staticmethod
    def _same_gradient(context: ModelContext, exact: Cuts, cuts: Cuts) -> Tensor:
        last, metric = context.model_state.last, context.model_state.metric
        if last is None or metric is None:
            return exact.gradients[-1]
        # The cuts account for the jump across a kink, so keep it out of the metric.
        return CuttingPlanes(context.point, cuts, metric).solve(last.epsilon).gradient

    @property
    def corrects(self) -> bool:
        return self.point.has_atoms

    def learn_kink(self, step: Step, misses: int) -> bool:
        return self._add_trial_cut(step) and misses % _MISSES_PER_SHRINK != 0


def _maximiser_and_last(context: ModelContext) -> Cuts:
    point, last = context.point, context.model_state.last
    weights, penalties = atom_at(point)
    if last is not None and last.cuts is not None and last.mix is not None and point.has_atoms:
        before = last.mix @ last.cuts.weights
        if np.abs(before - weights[0]).max() > 1e-13 * np.abs(before).max():
            weights = np.stack([weights[0], before])
            penalties = np.append(penalties, last.mix @ last.cuts.penalties)
    return Cuts.at(point, weights, penalties)
