"""What is tried when the search on f finds nothing, before the verdict.

The usual cause is a minimum. The dangerous one is a long flat valley that the metric takes for
steep, as with an intercept beside a column of years: every step that it proposes gains too little
to show in f. So the search is run again under other metrics, at lengths that would show.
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
from ...models.base import Trial
from ...models.bundle import NONSMOOTH, BundleModel
from ...models.cuts import Cuts, atom_at
from ...models.exact import ExactModel
from ...models.succession import with_exact_gradients
from ...tensors import norm
from .evidence import Doubt, gradient_change
from .exact import taken
from .search import Search
from .state import Result, Step
from .verdict import cancels, cancels_when_whitened, is_stationary, rests_on_newton, unexplained

# How far a probe's predicted decrease should stand above rounding.
_CLEARANCE = 30
_MOST_CONJUGATE_PROBES = 12  # Each costs a gradient, and flat valleys show in the first few.
# Probes for kinks inside the pieces get this fraction of the others' solves.
_FOR_KINKS = 0.5
_BLUR = 1e-3  # No verdict is given if rounding may hide this fraction of f.
_COARSE = 0.04  # Nor, on collinear inputs, if it surely hides this fraction.
_MOST_STRETCHES = 16  # The solves in which a probe is lengthened.
_MOST_STRETCH = 1e4  # The factor in each, since the model is not linear in ε.
_LONGEST = 1000  # A probe's length over the parameters' size. Farther out, f is another function.
_LONGEST_IN_OWN_UNITS = 1e6  # The same for an entry that may not have shown its size yet.
# The most trials in own units. Each takes the square root of how far a steep slope misleads.
_MOST_TURNS = 8
_FLATTEST = 1e-100  # Keeps their metric definite.
_GROWTH = 4  # Of their length, while slopes persist.
# A stretched metric answers less than in proportion, so it is stretched by at least this much.
_LEAST_STRETCH = 30
# A step of this many times the parameters' size must gain about as much at these fractions of it.
_FAR = 3
_NEARLY = (0.999, 0.998, 0.997)
# Rounding decides which of these lengths does not raise f, so several are tried.
_BLIND_LENGTHS = (1.0, 0.9, 1.1, 0.8, 1.2, 0.7, 0.6, 0.5)

Probe = Callable[[], Trial | None]


def probing_step(step: Step) -> Result | None:
    if step.search is None or not step.may_be_judged:
        return None
    evidence = step.evidence
    improving = evidence.directions[0].stationarity < step.state.least_stationarity
    probes = Probes(step.search)
    if (trial := probes.run(may_step_blind=evidence.tol is not None and improving)) is not None:
        return taken(step, trial)
    evidence.is_probed = True
    if not evidence.within_tolerance and probes.is_precision_limited:
        evidence.doubts.add(Doubt.IMPRECISE)
    return None


class Probes:
    def __init__(self, search: Search[ExactModel]) -> None:
        self._search, self._evidence, self._point = search, search.evidence, search.evidence.point
        self._epsilon = min(self._point.settings.rate, 1.0)
        #: The decrease that was promised or seen, but lost in rounding.
        self._hidden = 0.0

    def run(self, may_step_blind: bool) -> Trial | None:
        evidence = self._evidence
        evidence.cancels_everywhere = cancels(evidence)
        if evidence.cancels_everywhere or rests_on_newton(evidence):
            return self._in_own_units()
        if self._has_jacobian and cancels_when_whitened(evidence):
            evidence.cancels_everywhere = True
            return None
        #: Each group shares this fraction of the solves that the model allows.
        groups: tuple[tuple[float, tuple[Probe, ...]], ...] = (
            (math.inf, (self._blind,) if may_step_blind else ()),
            (_FOR_KINKS, (self._stretched,) if self._search.model.sees_hidden_kinks else ()),
            (math.inf, (self._with_exact_gradients,)),
            (1.0, (self._stretched, self._whitened, self._measured, self._conjugate)),
        )
        for fraction, probes in groups:
            if (trial := self._within(fraction, probes)) is not None:
                return trial
        evidence.cancels_everywhere = cancels(evidence)
        is_settled = evidence.within_tolerance or evidence.cancels_everywhere
        if not (is_settled or is_stationary(evidence) or self.is_precision_limited):
            trial = self._among_hidden_kinks()
        return trial or self._in_own_units()

    @property
    def is_precision_limited(self) -> bool:
        """Whether inputs that nearly repeat leave the dtype too few digits to find the minimum."""
        point, evidence = self._point, self._evidence
        if point.roundoff < LOW_PRECISION:
            return False
        terms, resolution = evidence.terms(evidence.best()), evidence.resolution
        if terms > _CLEARANCE * resolution and self._hidden > _BLUR * terms:
            return True
        coarse = resolution * math.sqrt(len(point.x)) > _COARSE * terms
        # Along collinear inputs, a gain that was glimpsed may be a small part of what is left.
        glimpsed = self._hidden > max(_CLEARANCE * resolution, point.roundoff**0.5 * terms)
        in_doubt = (coarse or glimpsed) and self._has_jacobian
        return in_doubt and self._collinearity * point.roundoff > _BLUR

    def _within(self, fraction: float, probes: tuple[Probe, ...]) -> Trial | None:
        search, trial = self._search, None
        search.allowance = fraction * search.model.allowance
        for probe in probes:
            if search.is_over or (trial := probe()) is not None:
                break
        search.allowance = math.inf
        return trial

    def _blind(self) -> Trial | None:
        """Below rounding in f, a step can still lower ‖g‖. Take one that does not raise f."""
        last = self._evidence.directions[-1]
        for factor in _BLIND_LENGTHS:
            trial = self._search.attempt(replace(last, epsilon=last.epsilon * factor), 1.0)
            if trial.ratio >= 0 and not torch.equal(trial.point.x, self._point.x):
                return replace(trial, ratio=1.0)
        return None

    def _with_exact_gradients(self) -> Trial | None:
        """This is an ordinary search, on a model without gradients from other points."""
        search = self._search
        model = with_exact_gradients(search.model, self._evidence.directions[-1].epsilon)
        if model is None:
            return None
        search.model = model
        return search.run(self._epsilon)

    def _whitened(self) -> Trial | None:
        """Probe in coordinates that make the Jacobian's columns orthonormal."""
        if cancels(self._evidence) or not self._has_jacobian:
            return None
        if (metric := gauss_newton(self._point)) is None:
            return None
        self._search.model.use(metric)
        return self._stretched()

    def _measured(self) -> Trial | None:
        """In low precision, short probes teach only noise. Measure the curvature over long ones."""
        point, evidence, search = self._point, self._evidence, self._search
        suits = point.plan.measures_hessian and point.settings.lr_scales is None
        if point.roundoff < LOW_PRECISION or not suits or cancels(evidence):
            return None
        if not (terms := evidence.terms(evidence.best())):
            return None
        change = partial(gradient_change, point, evidence.best())
        sizes = torch.where(evidence.peak_sizes > 0, evidence.peak_sizes, 1.0)
        metric = measured_metric(change, sizes * point.roundoff**0.25, terms, point.roundoff)
        if metric is None:
            return None
        search.model.use(metric)
        if (direction := search.propose(1.0)) is not None:
            self._hidden = max(self._hidden, direction.predicted / 2)
        return self._unless_rounding(search.run(1.0))

    def _conjugate(self) -> Trial | None:
        """Conjugate gradients: each failed probe gives a curvature pair, which steers the next."""
        point, evidence, search = self._point, self._evidence, self._search
        if cancels(evidence):
            return None
        base = Diagonal.unit_step(evidence.directions[-1].magnitude, point.settings.lr_scales)
        search.model.use(base)
        trial, metric = self._stretched(), LBFGS.empty(base, point.x)
        for _ in range(min(len(point.x), _MOST_CONJUGATE_PROBES)):
            if trial is not None or search.is_over or (failure := search.first_failure) is None:
                break
            direction, shift = failure.direction, failure.point.x - point.x
            change = failure.point.gradients(direction.weights[None])[0] - direction.gradient
            if not (is_usable(shift, change) and LBFGS.can_hold(change)):
                break
            metric = metric.learn(shift, change, change)

            # Only what the pairs leave open may stretch. The rest has its true length already.
            def stretch(factor: float, metric: LBFGS = metric) -> float:
                search.model.use(metric.stretched(factor))
                return 1.0

            trial = self._stretched(stretch)
        return trial

    def _among_hidden_kinks(self) -> Trial | None:
        """The last resort: a model that trusts nothing learned so far, and takes cuts at trials."""
        point, search = self._point, self._search
        cuts = Cuts.at(point, *atom_at(point))
        search.model = BundleModel.afresh(point, search.model.past, cuts, NONSMOOTH)
        return self._within(_FOR_KINKS, (partial(search.run, self._epsilon), self._stretched))

    def _in_own_units(self) -> Trial | None:
        """Move each entry with an unexplained slope so far that its own gain would show in f.

        An entry is done once its slope has turned. Where that only fades, as it does away from a
        steep bound, the next trial goes as much farther.
        """
        point, evidence, search = self._point, self._evidence, self._search
        if evidence.within_tolerance or evidence.best().gap > evidence.slack:
            return None
        slope, target = evidence.slope(), _CLEARANCE * evidence.resolution
        if not slope.excess.any():
            return None
        least = target / (_LONGEST_IN_OWN_UNITS * max(norm(evidence.peak_sizes), 1.0))
        if not (entries := unexplained(evidence) & (slope.excess.abs() > least)).any():
            return None
        # The other entries take part in the units that their terms show, to follow any ridge.
        measured = slope.change.abs() * math.sqrt(evidence.size / (slope.rise or math.inf))
        steepness = torch.maximum(slope.direction.magnitude, measured * ~entries)
        # One that shows no unit at all stays where it is.
        steepness = torch.where(steepness > 0, steepness.clamp(min=least), math.inf)
        # Where terms nearly cancel, the slope is only this fraction of the steepness.
        left = (slope.direction.gradient / steepness)[entries]
        target *= math.sqrt(len(left)) / float(left @ left)
        for _ in range(_MOST_TURNS):
            if (trial := self._in_units(steepness, entries, target)) is None:
                break
            if (gain := point.value - trial.merit) > evidence.resolution:
                return self._unless_rounding(self._lengthened(trial))
            if not math.isfinite(gain):
                target /= _MOST_STRETCH
            elif not search.model.learn_atom(trial):
                direction = trial.direction
                kept = trial.point.gradients(direction.weights[None])[0] / direction.gradient
                is_left = evidence.uncancelled(direction, math.sqrt(point.roundoff)) != 0
                persist = entries & is_left & (kept > 0) & (kept < 2)
                # If f has risen though none has turned, what they gain is lost along the ridge.
                is_curved = gain < -evidence.resolution and torch.equal(persist, entries)
                if is_curved or not persist.any():
                    return None
                # One that has turned goes on by its secant.
                factors = torch.where(kept > 0, kept, 1 - kept).sqrt().nan_to_num(1.0)
                steepness = torch.where(entries & is_left, steepness * factors, steepness)
                entries, target = persist, _GROWTH * target
        evidence.doubts.add(Doubt.UNEXPLAINED_SLOPE)
        return None

    def _in_units(self, steepness: Tensor, entries: Tensor, scale: float) -> Trial | None:
        """Try the step under H = `scale`/`steepness`², unless that is beyond float64."""
        gentlest, lr_scales = float(steepness[entries].min()), self._point.settings.lr_scales
        if not (gentlest > 0 and 0 < (scale := scale / gentlest / gentlest) < math.inf):
            return None
        units, model = (gentlest / steepness).square().clamp(min=_FLATTEST), self._search.model
        model.use(Diagonal(scale, units if lr_scales is None else units * lr_scales))
        # Its direction is no evidence: under so odd a metric it would blur the scale of f.
        direction = model.propose(1.0)
        return self._search.attempt(direction, direction.predicted or math.inf)

    def _lengthened(self, trial: Trial) -> Trial:
        """A step that barely shows in f would teach the next metric nothing but rounding."""
        search = self._search
        for _ in range(_MOST_STRETCHES):
            direction = search.model.propose(trial.direction.epsilon * _LEAST_STRETCH)
            longer = search.attempt(direction, direction.predicted or math.inf)
            if not longer.merit < trial.merit - self._evidence.resolution:
                break
            trial = longer
        return trial

    def _stretched(self, stretch: Callable[[float], float] | None = None) -> Trial | None:
        """Search from a step just long enough to show in f. `stretch` gives ε for a factor."""
        search, evidence = self._search, self._evidence
        target = _CLEARANCE * evidence.resolution
        longest = _LONGEST * max(float(evidence.peak_sizes.norm()), 1.0)
        factor, search.first_failure = 1.0, None
        for _ in range(_MOST_STRETCHES):
            direction = search.propose(stretch(factor) if stretch else factor * self._epsilon)
            if direction is None or (direction.exact and cancels(evidence)):
                return None
            length = direction.epsilon * float(direction.preconditioned.norm())
            if direction.predicted >= target / 2 or not 0 < length < longest / 2:
                break
            wanted = max(
                target / max(direction.predicted, 1e-300), _LEAST_STRETCH if stretch else 2
            )
            factor *= min(wanted, longest / length, _MOST_STRETCH)
        assert direction is not None
        return self._unless_rounding(search.run(direction.epsilon))

    def _unless_rounding(self, trial: Trial | None) -> Trial | None:
        """Far along a flat direction f is rounded more coarsely, and may be lower by chance."""
        point, near = self._point, _FAR * norm(self._evidence.peak_sizes)
        if trial is None or norm(shift := trial.point.x - point.x) <= near:
            return trial
        gain = point.value - trial.point.value
        nearby = (point.at(point.x + fraction * shift).value for fraction in _NEARLY)
        if all(abs(value - trial.point.value) < gain / 4 for value in nearby):
            return trial
        # It may also be a true gain, which the dtype cannot hold.
        self._hidden = max(self._hidden, gain)
        return None

    @property
    def _has_jacobian(self) -> bool:
        return self._search.model.has_jacobian or self._point.plan.jacobian.for_verdict

    @cached_property
    def _collinearity(self) -> float:
        # At a minimum the rows of other objectives are dependent, so a few of them tell nothing.
        whitening = Whitening.at(self._point, wide=self._point.objective.counts_both_signs)
        return 1.0 if whitening is None else whitening.collinearity
