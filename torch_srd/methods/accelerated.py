"""The default method: a carried ε, a quasi-Newton metric and second-order corrections."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..oracles.atoms import AtomModel, PricedModel, capacity
from ..oracles.cuts import Cuts, atom_at
from ..oracles.direct import DirectModel
from ..oracles.function import Point
from ..oracles.model import Direction, Model
from ..oracles.route import jacobian_cost, jacobian_fits, jacobian_is_cheap
from ..pieces.evaluation import to_tensor
from .certificate import Certificate, grow_reach
from .metric import Diagonal, Metric, learn
from .outcome import Outcome, Settings, Status
from .search import Converged, Search, Step

K = dict(grow=4, cap=1.0, growat=0.5, buy=3, stale=10, prev=1, aggpair=1, probes=4, acc=0.01, atoms=100)


@dataclass(frozen=True)
class Carried:
    """What one step hands to the next."""

    #: "sketch", "jacobian", "atoms" or "rough": see `Iteration`.
    mode: str
    epsilon: float
    metric: Metric | None
    reach: Tensor
    steps: int = 0
    passes: int = 0
    #: The last step, its y and g, and the cuts that it used.
    step: Tensor | None = None
    length: float = 0.0
    weights: np.ndarray | None = None
    gradient: Tensor | None = None
    cuts: Cuts | None = None
    mix: np.ndarray | None = None
    stationarity: float = math.inf

    def elsewhere(self) -> Carried:
        """Keep what still holds after the user has moved the parameters."""
        mode = "sketch" if self.mode == "atoms" else self.mode
        return Carried(mode, self.epsilon, self.metric, self.reach, self.steps, self.passes)


def accelerated_step(point: Point, settings: Settings, carried: Carried | None) -> Outcome:
    return Iteration(point, settings, carried).run()


class Iteration:
    """One step. The mode says which gradients make its model.

    - sketch: the maximiser and the last step's y here, with older cuts as they were.
    - jacobian: all of them.
    - atoms: every atom that carried weight in the last step, differentiated anew.
    - rough: as sketch, and the gradient at each failed trial, for kinks inside the pieces.
    """

    def __init__(self, point: Point, settings: Settings, carried: Carried | None) -> None:
        self.point, self.settings = point, settings
        reach = grow_reach(carried and carried.reach, point.x)
        self.carried = carried or Carried(self._first_mode(), 1.0, None, reach)
        self.mode, self.reach = self.carried.mode, reach
        if self.mode == "sketch" and self._jacobian_has_paid():
            self.mode = "jacobian"
        self.certificate = Certificate(point, reach, settings.tol)
        self.search = Search(point, self.certificate, self.mode == "rough")
        self.metric: Metric

    def run(self) -> Outcome:
        self.model = self._first_model()
        try:
            step = self.search.run(self.model, self.carried.epsilon * self.settings.rate)
            step = step or self._persist()
        except Converged:
            return self._stay(Status.CONVERGED, self.certificate.directions[-1])
        if isinstance(step, Status):
            return self._stay(step, self.certificate.best())
        carried = self._carry(step)
        reported = self.certificate.directions[0]
        return Outcome(Status.RUNNING, step.point, reported, step.direction.epsilon, carried)

    # The model and the metric

    def _first_mode(self) -> str:
        gram, point = self.settings.gram, self.point
        if gram == "auto" and len(point.evaluation.values) == 1:
            return "sketch"
        assemble = jacobian_is_cheap(point) if gram == "auto" else gram == "jacobian"
        return "jacobian" if assemble else "sketch"

    def _may_assemble(self) -> bool:
        several = len(self.point.evaluation.values) > 1
        return self.settings.gram == "auto" and several and jacobian_fits(self.point)

    def _jacobian_has_paid(self) -> bool:
        """Rent or buy: switch once atoms have cost as much as a few Jacobians would."""
        spent = self.carried.passes >= K["buy"] * jacobian_cost(self.point)
        return spent and self.carried.steps >= 10 and self._may_assemble()

    def _first_model(self) -> Model:
        point, carried = self.point, self.carried
        if self.mode == "jacobian":
            weights = point.maximiser if carried.weights is None else carried.weights
            self._update_metric(to_tensor(weights, point.x) @ point.jacobian)
            return self._jacobian_model(carried.weights, carried.cuts, carried.mix)
        if self.mode == "atoms":
            cuts = self._exact_cuts(carried.cuts, carried.mix)
            mix = np.append(0.0, carried.mix[carried.mix > 0])
            self._update_metric(to_tensor(mix, point.x) @ cuts.gradients)
            return AtomModel(point, cuts, self.metric, mix)
        cuts = self._sketch_cuts()
        if carried.metric is None or carried.step is None:
            self._update_metric(cuts.gradients[0])
            return AtomModel(point, cuts, self.metric)
        # A few atoms miss most of the curvature of h, so the metric has to learn that too: the
        # pair compares the two points' own best gradients, not those of one y.
        model = AtomModel(point, cuts, carried.metric)
        if K["aggpair"]:
            self._update_metric(model.solve(carried.length).gradient)
        else:
            self._update_metric(cuts.gradients[int((cuts.ages == 0).sum()) - 1])
        model.rescale(self.metric)
        return model

    def _update_metric(self, gradient: Tensor) -> None:
        carried = self.carried
        self.metric = carried.metric or self._plain_metric(gradient)
        if carried.step is not None and carried.gradient is not None:
            change, expected = gradient - carried.gradient, carried.gradient * -carried.length
            self.metric = learn(self.metric, carried.step, change, expected)

    def _plain_metric(self, gradient: Tensor) -> Diagonal:
        """The metric whose first step has length 1."""
        norm = float(gradient.norm())
        return Diagonal(1 / norm if norm > 1e-150 else 1.0, self.settings.shares)

    def _jacobian_model(
        self, weights: np.ndarray | None, cuts: Cuts | None, mix: np.ndarray | None
    ) -> Model:
        point, weight_set = self.point, self.point.function.weight_set
        if weight_set is not None:
            return DirectModel(point, weight_set, self.metric, weights)
        exact = self._exact_cuts(cuts, mix, point.jacobian)
        return PricedModel(point, exact, self.metric, K["acc"], K["atoms"], assembled=True)

    def _exact_cuts(
        self, cuts: Cuts | None, mix: np.ndarray | None, jacobian: Tensor | None = None
    ) -> Cuts:
        """Differentiate here the maximiser, and every atom that has weight in `mix`."""
        weights, penalties = atom_at(self.point)
        if cuts is not None and mix is not None:
            weights = np.concatenate([weights, cuts.weights[mix > 0]])
            penalties = np.concatenate([penalties, cuts.penalties[mix > 0]])
        return Cuts.at(self.point, weights, penalties, jacobian)

    def _sketch_cuts(self) -> Cuts:
        point, old, mix = self.point, self.carried.cuts, self.carried.mix
        weights, penalties = atom_at(point)
        if old is None or mix is None:
            return Cuts.at(point, weights, penalties)
        last = mix @ old.weights
        if K["prev"] and not np.allclose(last, weights[0], rtol=1e-12, atol=0):
            weights = np.stack([weights[0], last])
            penalties = np.append(penalties, mix @ old.penalties)
        return Cuts.at(point, weights, penalties) + old.below(point.value)

    # The end of a step

    def _carry(self, step: Step) -> Carried:
        direction, carried = step.direction, self.carried
        shift = step.point.x - self.point.x
        epsilon = direction.epsilon / self.settings.rate
        if not self.search.shrunk and step.ratio >= K["growat"]:
            epsilon *= K["grow"]
        epsilon = min(epsilon, K["cap"] / min(self.settings.rate, 1.0))
        cuts = mix = None
        if isinstance(self.model, AtomModel):
            cuts, mix = self._cuts_to_keep(self.model.cuts, direction)
            cuts = cuts.moved(shift)
        return Carried(
            self.mode,
            epsilon,
            self.metric,
            self.reach,
            carried.steps + 1,
            carried.passes + self.point.function.pieces.counts.backward_passes,
            shift,
            direction.epsilon,
            direction.weights,
            direction.gradient,
            cuts,
            mix,
            min(carried.stationarity, self.certificate.directions[0].stationarity),
        )

    def _cuts_to_keep(self, cuts: Cuts, direction: Direction) -> tuple[Cuts, np.ndarray]:
        mix = direction.mix if direction.rows is cuts.gradients else self.model.solve(direction.epsilon).mix
        cuts = self.model.cuts
        room = capacity(self.point) - 3
        if self.mode == "sketch":
            room = min(room, K["stale"])
        order = np.lexsort((cuts.ages, -mix))
        if self.mode != "rough":
            order = order[: np.count_nonzero(mix)]
        if len(order) <= room or not mix[order[room:]].any():
            return cuts[order[:room]], mix[order[:room]]
        kept, rest = order[: room - 1], order[room - 1 :]
        share = mix[rest].sum()
        return cuts[kept] + cuts[rest].mixed(mix[rest] / share), np.append(mix[kept], share)

    def _stay(self, status: Status, direction: Direction) -> Outcome:
        # A later step is either on new data or a second opinion. Both should start afresh.
        carried = Carried(self._first_mode(), 1.0, None, self.reach)
        return Outcome(status, self.point, direction, 0.0, carried)

    # When the first search finds nothing

    def _persist(self) -> Step | Status:
        certificate = self.certificate
        if certificate.cancels(certificate.directions[-1]):
            return Status.CONVERGED
        step = self._blind_step()
        if step is None and self.mode == "rough":
            step = self._probe(rounds=1)
        if step is None and self.mode in ("sketch", "rough"):
            self._make_exact()
            step = self.search.run(self.model, self.settings.rate)
        step = step or self._probe(K["probes"])
        if step is not None:
            return step
        if certificate.cancels(certificate.best()) or certificate.holds():
            return Status.CONVERGED
        self.mode, self.search.rough = "rough", True
        cuts = Cuts.at(self.point, *atom_at(self.point))
        self.metric = self._plain_metric(cuts.gradients[0])
        self.model = AtomModel(self.point, cuts, self.metric)
        return self.search.run(self.model, 1.0) or self._probe(rounds=1) or Status.STALLED

    def _make_exact(self) -> None:
        """Trade the cuts from other points, which may be what blocks the way, for exact ones."""
        assert isinstance(self.model, AtomModel)
        direction = self.model.solve(self.certificate.directions[-1].epsilon)
        cuts, mix = self.model.cuts, direction.mix
        if self._may_assemble():
            self.mode = "jacobian"
            self.model = self._jacobian_model(direction.weights, cuts, mix)
        else:
            several = len(self.point.evaluation.values) > 1
            self.mode = "atoms" if several else self.mode
            self.model = AtomModel(self.point, self._exact_cuts(cuts, mix if several else None), self.metric)

    def _blind_step(self) -> Step | None:
        """Below rounding in f, go on toward the user's tolerance while ‖g‖ still falls."""
        direction = self.certificate.directions[-1]
        if self.settings.tol is None or direction.stationarity >= self.carried.stationarity:
            return None
        for factor in (1.0, 0.9, 1.1, 0.8, 1.2, 0.7, 0.6, 0.5):
            scaled = replace(direction, epsilon=direction.epsilon * factor)
            step = self.search.attempt(scaled, 1.0)
            if step.ratio >= 0 and not torch.equal(step.point.x, self.point.x):
                return replace(step, direction=direction, ratio=1.0)
        return None

    def _probe(self, rounds: int) -> Step | None:
        """Look for descent that the metric hides, along directions that it takes to be steep.

        Each round tries a step just long enough to show in f. If that fails, the gradient there
        corrects the metric, so the next round is conjugate to it.
        """
        for index in range(rounds):
            epsilon = self._lengthen()
            if self.certificate.cancels(self.certificate.directions[-1]):
                break
            step = self.search.run(self.model, epsilon)
            if step is not None:
                # ε goes back to its usual range, so the metric has to remember the longer step.
                return step
            failure = self.search.failure
            if index == 0 and not isinstance(self.metric, Diagonal):
                self.metric = self._plain_metric(self.certificate.directions[-1].magnitude)
            elif failure is not None:
                direction = failure.direction
                gradient = failure.point.gradients(direction.weights[None])[0]
                shift, change = failure.point.x - self.point.x, gradient - direction.gradient
                self.metric = learn(self.metric, shift, change, torch.zeros_like(shift))
            else:
                break
            self.model.rescale(self.metric)
        return None

    def _lengthen(self) -> float:
        """Return an ε at which the predicted decrease stands clear of rounding, if there is one."""
        target = 30 * self.certificate.resolution
        longest = 100 * (float(self.reach.norm()) or 1.0)
        epsilon = 1.0
        for _ in range(12):
            direction = self.search.solve(self.model, epsilon)
            length = epsilon * float(direction.scaled.norm())
            if direction.predicted >= target / 2 or not 0 < length < longest / 2:
                break
            if direction.exact and self.certificate.cancels(direction):
                break
            epsilon *= min(target / max(direction.predicted, 1e-300), longest / length, 1e4)
        return epsilon
