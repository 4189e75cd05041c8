"""What the accelerated method tries when its search finds nothing, before it gives a verdict."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from .metric import learn
from .modeller import Modeller
from .outcome import Status
from .search import Search, Step

# How far a probe's predicted decrease should stand above rounding.
_CLEARANCE = 30


class Endgame:
    def __init__(self, search: Search, modeller: Modeller, reach: Tensor, rate: float) -> None:
        self._epsilon = min(rate, 1.0)
        self._search, self._modeller, self._reach = search, modeller, reach
        self._point, self._certificate = search.point, search.certificate

    def run(self, may_step_blind: bool) -> Step | Status:
        certificate, modeller, search = self._certificate, self._modeller, self._search
        if self._cancelled():
            return Status.CONVERGED
        step = self._blind_step() if may_step_blind else None
        if step is None and modeller.mode == "rough":
            step = self._probe()
        if step is None and modeller.mode in ("sketch", "rough"):
            modeller.make_exact(certificate.directions[-1].epsilon)
            step = search.run(modeller.model, self._epsilon)
        step = step or self._probe_with_other_metrics()
        if step is not None:
            return step
        if self._cancelled() or certificate.holds():
            return Status.CONVERGED
        modeller.make_rough()
        search.rough = True
        step = search.run(modeller.model, self._epsilon) or self._probe()
        return step or (Status.CONVERGED if certificate.holds() else Status.STALLED)

    def _cancelled(self) -> bool:
        return self._certificate.cancels(self._certificate.directions[-1])

    def _blind_step(self) -> Step | None:
        """Below rounding in f, a step can still lower ‖g‖. Take one that does not raise f."""
        direction = self._certificate.directions[-1]
        for factor in (1.0, 0.9, 1.1, 0.8, 1.2, 0.7, 0.6, 0.5):
            step = self._search.attempt(replace(direction, epsilon=direction.epsilon * factor), 1.0)
            if step.ratio >= 0 and not torch.equal(step.point.x, self._point.x):
                return replace(step, ratio=1.0)
        return None

    def _probe_with_other_metrics(self) -> Step | None:
        """Look for descent along directions that the metric wrongly takes to be steep.

        After the metric in use come the plain one, and the one that measures each parameter
        against its own size. The gradient at a failed probe makes the next conjugate to it.
        """
        modeller, step = self._modeller, self._probe()
        for sizes in (None, torch.where(self._reach > 0, self._reach, 1.0)):
            if step is not None or self._cancelled():
                break
            modeller.use(modeller.plain_metric(self._certificate.directions[-1].magnitude, sizes))
            step = self._probe()
            for _ in range(min(len(self._reach) - 1, 2)):
                failure = self._search.failure
                if step is not None or failure is None:
                    break
                direction, shift = failure.direction, failure.point.x - self._point.x
                change = failure.point.gradients(direction.weights[None])[0] - direction.gradient
                modeller.use(learn(modeller.metric, shift, change, torch.zeros_like(shift)))
                step = self._probe()
        return step

    def _probe(self) -> Step | None:
        """Search from an ε at which the predicted decrease would just show in f."""
        model, target = self._modeller.model, _CLEARANCE * self._certificate.resolution
        longest = 100 * (float(self._reach.norm()) or 1.0)
        epsilon = self._epsilon
        for _ in range(12):
            direction = self._search.solve(model, epsilon)
            if direction.exact and self._cancelled():
                self._search.failure = None
                return None
            length = epsilon * float(direction.scaled.norm())
            if direction.predicted >= target / 2 or not 0 < length < longest / 2:
                break
            epsilon *= min(target / max(direction.predicted, 1e-300), longest / length, 1e4)
        return self._search.run(model, epsilon)
