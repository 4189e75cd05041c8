"""Chooses the gradients that an accelerated step pays for, and builds its model and metric."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from torch import Tensor

from ..oracles.atoms import AtomModel, PricedModel, capacity
from ..oracles.cuts import Cuts, atom_at
from ..oracles.direct import DirectModel
from ..oracles.family import FamilyModel, family_at
from ..oracles.function import Point
from ..oracles.model import Direction, Model
from ..oracles.route import jacobian_cost, jacobian_fits, jacobian_is_cheap
from ..pieces.evaluation import to_tensor
from .carried import Carried, Ledger
from .metric import Diagonal, Metric, learn
from .outcome import Settings

_OLD_CUTS = 10
# A step on the Jacobian is worth several on atoms, and its passes are batched.
_JACOBIAN_DISCOUNT = 3
_FEWEST_STEPS_ON_ATOMS = 10
# Two recent signs of a kink switch a small problem to cuts. A network has too many kinks for that
# to pay, and switches only when nothing else descends.
_KINKS, _SMALL = 1.5, 300
_CRAWL = 1e-3
_PRICING_ACCURACY = 0.01
_MOST_PRICED_ATOMS = 100


class Modeller:
    """The mode says which gradients make the model.

    - sketch: those of the maximiser and of the last step's y, with older cuts as they were.
    - jacobian: all of them.
    - atoms: those of every atom that had weight in the last step, when J does not fit.
    - family: those that a marginal function asks for, if its kinks can hold a minimum.
    - rough: as sketch, and the gradient at each failed trial, for kinks inside the pieces.
    """

    model: Model
    metric: Metric

    def __init__(self, point: Point, settings: Settings, carried: Carried) -> None:
        self._point, self._settings, self._carried = point, settings, carried
        self._ledger = carried.ledger
        self.mode = carried.mode or self._first_mode()
        if self.mode == "sketch" and self._may_assemble() and self._jacobian_would_pay():
            self.mode = "jacobian"
        if carried.kinks > _KINKS and len(point.x) <= _SMALL and self.mode != "family":
            self.mode = "rough"
        last = carried.last
        weights, cuts, mix = (last.weights, last.cuts, last.mix) if last else (None, None, None)
        if self.mode == "family" and (family := family_at(point)) is not None:
            self.model = FamilyModel(point, family, carried.metric or Diagonal(1.0, None))
            # The same weights would miss how the inner solution moves, so solve for new ones.
            self._learn(self.model.solve(last.epsilon if last else 0.0).gradient)
            self.model.rescale(self.metric)
        elif self.mode == "jacobian":
            same_y = point.maximiser if weights is None else weights
            self._learn(to_tensor(same_y, point.x) @ point.jacobian)
            self.model = self._jacobian_model(weights, cuts, mix)
        elif self.mode == "atoms" and mix is not None:
            cuts, mix = self._exact_cuts(cuts, mix), np.append(0.0, mix[mix > 0])
            self._learn(to_tensor(mix, point.x) @ cuts.gradients)
            self.model = AtomModel(point, cuts, self.metric, mix)
        else:
            exact = self._maximiser_and_last(cuts, mix)
            cuts = exact if cuts is None else exact + cuts.below(point.value)
            gradient = exact.gradients[-1]
            if self.mode == "rough" and last and carried.metric:
                # The cuts account for the jump across a kink, so keep it out of the metric.
                gradient = AtomModel(point, cuts, carried.metric).solve(last.epsilon).gradient
            self._learn(gradient)
            self.model = AtomModel(point, cuts, self.metric)

    def use(self, metric: Metric) -> None:
        self.metric = metric
        self.model.rescale(metric)

    def plain_metric(self, gradient: Tensor, sizes: Tensor | None = None) -> Diagonal:
        """Return the metric whose step along `gradient` has length 1, in units of `sizes`."""
        shares = self._settings.shares
        if sizes is not None:
            gradient = gradient * sizes
            shares = sizes.square() if shares is None else sizes.square() * shares
        norm = float(gradient.norm())
        return Diagonal(1 / norm if norm > 1e-150 else 1.0, shares)

    def make_exact(self, epsilon: float) -> None:
        """Trade the cuts from other points, which may be what blocks the way, for exact ones."""
        assert isinstance(self.model, AtomModel)
        direction, cuts = self.model.solve(epsilon), self.model.cuts
        if self._may_assemble():
            self.mode = "jacobian"
            self.model = self._jacobian_model(direction.weights, cuts, direction.mix)
            return
        if self._point.has_atoms:
            self.mode = "atoms"
        self.model = AtomModel(self._point, self._exact_cuts(cuts, direction.mix), self.metric)

    def make_rough(self) -> None:
        cuts = Cuts.at(self._point, *atom_at(self._point))
        self.mode, self.metric = "rough", self.plain_metric(cuts.gradients[0])
        self.model = AtomModel(self._point, cuts, self.metric)

    def cuts_to_keep(self, direction: Direction) -> tuple[Cuts | None, np.ndarray | None]:
        if not isinstance(self.model, AtomModel):
            return None, None
        if direction.rows is not self.model.cuts.gradients:
            direction = self.model.solve(direction.epsilon)
        cuts, mix = self.model.cuts, direction.mix
        room = capacity(self._point) - 3
        if self.mode == "sketch":
            room = min(room, _OLD_CUTS)
        order = np.lexsort((cuts.ages, -mix))
        if self.mode != "rough":
            order = order[: np.count_nonzero(mix)]
        if not mix[order[room:]].any():
            return cuts[order[:room]], mix[order[:room]]
        kept, rest = order[: room - 1], order[room - 1 :]
        share = mix[rest].sum()
        return cuts[kept] + cuts[rest].mixed(mix[rest] / share), np.append(mix[kept], share)

    def ledger(self) -> Ledger:
        counts, old = self._point.function.pieces.counts, self._ledger
        work = counts.backward_passes
        return Ledger(old.steps + 1, work, old.spent + work, old.value)

    def _first_mode(self) -> str:
        gram, point = self._settings.gram, self._point
        if point.function.objective._has_valleys and family_at(point) is not None:
            return "family"
        assemble = jacobian_is_cheap(point) if gram == "auto" else gram == "jacobian"
        return "jacobian" if assemble and point.has_atoms else "sketch"

    def _may_assemble(self) -> bool:
        point = self._point
        return self._settings.gram == "auto" and point.has_atoms and jacobian_fits(point)

    def _jacobian_would_pay(self) -> bool:
        """It does once a step on atoms costs nearly as much, or that much work gains little."""
        ledger, cost, value = self._ledger, jacobian_cost(self._point), self._point.value
        if ledger.steps < _FEWEST_STEPS_ON_ATOMS:
            return False
        if ledger.last * _JACOBIAN_DISCOUNT >= cost:
            return True
        if ledger.spent < cost and ledger.value < np.inf:
            return False
        self._ledger = replace(ledger, spent=0, value=value)
        return ledger.value - value < _CRAWL * abs(value)

    def _learn(self, gradient: Tensor) -> None:
        """Update the metric, given Jᵀy here for the last step's y."""
        last = self._carried.last
        self.metric = self._carried.metric or self.plain_metric(gradient)
        if last is not None:
            # An ε above 1 found H too small, and the update should keep that.
            expected = last.gradient * -min(last.epsilon, 1.0)
            self.metric = learn(self.metric, last.shift, gradient - last.gradient, expected)

    def _jacobian_model(
        self, weights: np.ndarray | None, cuts: Cuts | None, mix: np.ndarray | None
    ) -> Model:
        point, weight_set = self._point, self._point.function.weight_set
        if weight_set is not None:
            return DirectModel(point, weight_set, self.metric, weights)
        exact = self._exact_cuts(cuts, mix, point.jacobian)
        return PricedModel(point, exact, self.metric, _PRICING_ACCURACY, _MOST_PRICED_ATOMS, True)

    def _exact_cuts(
        self, cuts: Cuts | None, mix: np.ndarray | None, jacobian: Tensor | None = None
    ) -> Cuts:
        """Differentiate here the maximiser, and every atom that has weight in `mix`."""
        weights, penalties = atom_at(self._point)
        if cuts is not None and mix is not None and self._point.has_atoms:
            weights = np.concatenate([weights, cuts.weights[mix > 0]])
            penalties = np.concatenate([penalties, cuts.penalties[mix > 0]])
        return Cuts.at(self._point, weights, penalties, jacobian)

    def _maximiser_and_last(self, cuts: Cuts | None, mix: np.ndarray | None) -> Cuts:
        weights, penalties = atom_at(self._point)
        if cuts is not None and mix is not None and self._point.has_atoms:
            last = mix @ cuts.weights
            if np.abs(last - weights[0]).max() > 1e-13 * np.abs(last).max():
                weights = np.stack([weights[0], last])
                penalties = np.append(penalties, mix @ cuts.penalties)
        return Cuts.at(self._point, weights, penalties)
