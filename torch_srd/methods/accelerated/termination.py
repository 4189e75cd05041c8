"""What the accelerated method tries when its search finds nothing, before it gives a verdict.

The usual cause is a minimum. The dangerous one is a long flat valley that the metric takes for
steep, as with an intercept beside a column of years: every step that it proposes gains too little
to show in f. So the method probes with other metrics, at lengths that would show.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ...limits import LOW_PRECISION
from ...metrics.base import is_usable
from ...metrics.diagonal import Diagonal
from ...metrics.lbfgs import LBFGS
from ...metrics.measured import measured_metric
from ...metrics.whitening import Whitening, gauss_newton
from ...models.base import Step
from ...models.choice import last_resort
from ...subproblems.route import JacobianCost, jacobian_cost
from ...tensors import norm
from ..outcome import Status
from .certificate import gradient_change
from .search import OutOfWork, Search

# How far a probe's predicted decrease should stand above rounding.
_CLEARANCE = 30
_MOST_CONJUGATE_PROBES = 12  # Each costs a gradient, and flat valleys show in the first few.
# The last resort, for kinks inside the pieces, gets this fraction as many again.
_FOR_KINKS = 0.5
_FEW_PARAMETERS = 24  # Measuring the Hessian takes three gradients for each.
_BLUR = 1e-3  # No verdict is given if rounding may hide this fraction of f.
_COARSE = 0.04  # Nor, on collinear inputs, if it surely hides this fraction.
# Sizes within this factor of each other would only repeat the plain probes.
_ALIKE = 30
_MOST_STRETCHES = 16  # The solves in which a probe is lengthened.
_MOST_STRETCH = 1e4  # The factor in each, since the model is not linear in ε.
_LONGEST = 1000  # A probe's length over the parameters' size. Farther out, f is another function.
# A stretched metric answers less than in proportion, so it is stretched by at least this much.
_LEAST_STRETCH = 30
# A step of this many times the parameters' size must gain about as much at these fractions of it.
_FAR = 3
_NEARLY = (0.999, 0.998, 0.997)
# Rounding decides which of these lengths does not raise f, so several are tried.
_BLIND_LENGTHS = (1.0, 0.9, 1.1, 0.8, 1.2, 0.7, 0.6, 0.5)


class TerminationCheck:
    def __init__(self, search: Search, peak_sizes: Tensor, rate: float) -> None:
        self._search, self._peak_sizes = search, peak_sizes
        self._point, self._certificate = search.point, search.certificate
        self._epsilon = min(rate, 1.0)
        self._steepness = torch.zeros_like(peak_sizes)
        #: The decrease that was promised or seen, but lost in rounding.
        self._hidden = 0.0

    def run(self, may_step_blind: bool) -> Step | Status:
        certificate, search = self._certificate, self._search
        if self._cancelled() or (self._has_jacobian and certificate.cancels_when_whitened()):
            return self._verdict(True)
        step = self._blind_step() if may_step_blind else None
        if step is None and search.model.sees_hidden_kinks:
            step = self._within(_FOR_KINKS, self._probe)
        if step := step or self._search_exactly() or self._within(1.0, self._probe_in_turn):
            return step
        if self._cancelled() or certificate.holds() or self._holds_when_polished():
            return self._verdict(True)
        if self._is_precision_limited:
            return Status.STALLED
        search.model = last_resort(search.model)
        step = self._within(_FOR_KINKS, lambda: search.run(self._epsilon) or self._probe())
        return step or self._verdict(certificate.holds())

    def _within(self, fraction: float, work: Callable[[], Step | None]) -> Step | None:
        """Probe with this fraction of the solves that the model allows."""
        self._search.allowance = fraction * self._search.model.allowance
        try:
            return work()
        except OutOfWork:
            return None
        finally:
            self._search.allowance = math.inf

    def _search_exactly(self) -> Step | None:
        """This is an ordinary search, on a model without gradients from other points."""
        search = self._search
        if (exact := search.model.exact(self._certificate.directions[-1].epsilon)) is None:
            return None
        search.model = exact
        return search.run(self._epsilon)

    def _probe_in_turn(self) -> Step | None:
        step = self._probe() or self._probe_whitened() or self._probe_measured()
        step = step or self._probe_conjugately(None)
        for measure in (self._parameter_sizes, self._inverse_steepness):
            if step is None and (sizes := measure()) is not None:
                step = self._probe_conjugately(sizes)
        return step

    def _verdict(self, stationary: bool) -> Status:
        sure = stationary and self._certificate.is_bounded and not self._is_precision_limited
        return Status.CONVERGED if sure else Status.STALLED

    @property
    def _is_precision_limited(self) -> bool:
        """Whether inputs that nearly repeat leave the dtype too few digits to find the minimum."""
        point, certificate = self._point, self._certificate
        terms, resolution = certificate.terms, certificate.resolution
        if point.roundoff < LOW_PRECISION:
            return False
        if terms > _CLEARANCE * resolution and self._hidden > _BLUR * terms:
            return True
        coarse = resolution * math.sqrt(len(point.x)) > _COARSE * terms
        return coarse and self._has_jacobian and self._collinearity * point.roundoff > _BLUR

    @cached_property
    def _collinearity(self) -> float:
        # At a minimum the rows of other objectives are dependent, so a few of them tell nothing.
        whitening = Whitening.at(self._point, wide=self._point.objective.terms.are_residuals)
        return 1.0 if whitening is None else whitening.collinearity

    def _cancelled(self) -> bool:
        return self._certificate.cancels(self._certificate.directions[-1])

    def _holds_when_polished(self) -> bool:
        polished = self._search.model.polished(self._certificate.best())
        if polished is None:
            return False
        return self._certificate.note(polished) or self._certificate.holds()

    def _blind_step(self) -> Step | None:
        """Below rounding in f, a step can still lower ‖g‖. Take one that does not raise f."""
        direction = self._certificate.directions[-1]
        for factor in _BLIND_LENGTHS:
            step = self._search.attempt(replace(direction, epsilon=direction.epsilon * factor), 1.0)
            if step.ratio >= 0 and not torch.equal(step.point.x, self._point.x):
                return replace(step, ratio=1.0)
        return None

    def _parameter_sizes(self) -> Tensor | None:
        sizes = torch.where(self._peak_sizes > 0, self._peak_sizes, 1.0)
        return sizes if sizes.max() > _ALIKE * sizes.median() else None

    def _inverse_steepness(self) -> Tensor | None:
        """Coordinates whose gradient is large, or changes fast, are those of large inputs."""
        steepness = self._steepness + _unit(self._certificate.directions[-1].magnitude)
        sizes = torch.where(steepness > 0, 1 / steepness.clamp(min=1e-15), 1.0)
        return sizes if sizes.max() > _ALIKE * sizes.min() else None

    def _probe_whitened(self) -> Step | None:
        """Probe in coordinates that make the Jacobian's columns orthonormal."""
        if self._cancelled() or not self._has_jacobian:
            return None
        if (metric := gauss_newton(self._point)) is None:
            return None
        self._search.model.use(metric)
        return self._probe()

    def _probe_measured(self) -> Step | None:
        """In low precision, short probes teach only noise. Measure the curvature over long ones."""
        point, certificate = self._point, self._certificate
        few = len(point.x) <= _FEW_PARAMETERS and len(point.evaluation.values) <= len(point.x)
        if point.roundoff < LOW_PRECISION or not few or self._cancelled() or not certificate.terms:
            return None
        if self._search.model.lr_scales is not None:
            return None
        change = partial(gradient_change, point, certificate.best())
        sizes = torch.where(self._peak_sizes > 0, self._peak_sizes, 1.0) * point.roundoff**0.25
        metric = measured_metric(change, sizes, certificate.terms, point.roundoff)
        if metric is None:
            return None
        self._search.model.use(metric)
        self._hidden = max(self._hidden, self._search.solve(1.0).predicted / 2)
        return self._unless_rounding(self._search.run(1.0))

    @property
    def _has_jacobian(self) -> bool:
        model = self._search.model
        return model.has_jacobian or (
            model.context.gram == "auto" and jacobian_cost(self._point) <= JacobianCost.FOR_VERDICT
        )

    def _probe_conjugately(self, sizes: Tensor | None) -> Step | None:
        """Conjugate gradients: each failed probe gives a curvature pair, which steers the next."""
        if self._cancelled():
            return None
        model = self._search.model
        base = Diagonal.unit_step(
            self._certificate.directions[-1].magnitude, model.lr_scales, sizes
        )
        model.use(base)
        step, metric = self._probe(), LBFGS.empty(base, self._peak_sizes)
        for _ in range(min(len(self._peak_sizes), _MOST_CONJUGATE_PROBES)):
            failure = self._search.first_failure
            if step is not None or failure is None:
                break
            direction, shift = failure.direction, failure.point.x - self._point.x
            change = failure.point.gradients(direction.weights[None])[0] - direction.gradient
            if not (is_usable(shift, change) and LBFGS.can_hold(change)):
                break
            self._steepness += _unit(change.abs())
            metric = metric.learn(shift, change, change)

            # Only what the pairs leave open may stretch. The rest has its true length already.
            def stretch(factor: float, metric: LBFGS = metric) -> float:
                model.use(metric.stretched(factor))
                return 1.0

            step = self._probe(stretch)
        return step

    def _probe(self, stretch: Callable[[float], float] | None = None) -> Step | None:
        """Search from a step just long enough to show in f. `stretch` gives ε for a factor."""
        search, target = self._search, _CLEARANCE * self._certificate.resolution
        longest = _LONGEST * max(float(self._peak_sizes.norm()), 1.0)
        factor, search.first_failure = 1.0, None
        for _ in range(_MOST_STRETCHES):
            direction = search.solve(stretch(factor) if stretch else factor * self._epsilon)
            if direction.exact and self._cancelled():
                return None
            length = direction.epsilon * float(direction.preconditioned.norm())
            if direction.predicted >= target / 2 or not 0 < length < longest / 2:
                break
            wanted = target / max(direction.predicted, 1e-300)
            factor *= min(
                max(wanted, _LEAST_STRETCH if stretch else 2), longest / length, _MOST_STRETCH
            )
        return self._unless_rounding(search.run(direction.epsilon))

    def _unless_rounding(self, step: Step | None) -> Step | None:
        """Far along a flat direction f is rounded more coarsely, and may be lower by chance."""
        point = self._point
        if step is None or norm(shift := step.point.x - point.x) <= _FAR * norm(self._peak_sizes):
            return step
        gain = point.value - step.point.value
        nearby = (point.at(point.x + fraction * shift).value for fraction in _NEARLY)
        if all(abs(value - step.point.value) < gain / 4 for value in nearby):
            return step
        # It may also be a true gain, which the dtype cannot hold.
        self._hidden = max(self._hidden, gain)
        return None


def _unit(vector: Tensor) -> Tensor:
    return vector / (float(vector.max()) or 1.0)
