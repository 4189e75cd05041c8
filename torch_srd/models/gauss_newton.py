"""The Gauss-Newton model of ½ Σ wᵢ rᵢ(x)² plus weight decay.

Levenberg and Marquardt's damping is the last move's over ε. A second-order correction solves the
subproblem again with r(x + d) − J d for r, on the same factorisation, and the answers are mixed by
Anderson's rule (1965).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..autodiff.reader.residuals import ResidualJacobian
from ..problem.point import Point
from ..records import record
from ..tensors import converted, to_array, to_tensor
from .base import NEAR_ROUNDING, NEWEST_PROGRESS, MeritModel, Rounding, Trial
from .direction import Direction
from .sketch import Regulariser, Sketch, only_movable
from .squares import SumOfSquares, can_read, surveyed

_FIRST_DAMPING = 1e-3  # Marquardt's.
_LOWER = 2.5  # The damping is divided by this after a move that is accepted,
_RAISE = 4.0  # and multiplied by this after one that is not.
_LEAST_DAMPING = 1e-18  # Less is lost in the Gram matrix's rounding.
_MOMENTUM = 0.7  # The damping first pulls toward this fraction of the last move.
_SOFTNESS_OVER_PROGRESS = 8.0  # The softness may hide this many moves' worth of decrease.

_LEAST_SIZE = 0.01  # While moves gain much, a weight counts as at least this fraction of the mean.

_MOST_MISSES = 2  # Anderson's mixing often recovers from one correction that does not help.
_ENOUGH = 0.9  # A trial that gains this fraction of the prediction needs no correction.
# Nor does one whose relative gain over the last is below this fraction of the move's so far.
_WORTH_CORRECTING = 0.05

_FIRST_ROWS = 300  # Fewer would cost no less than the closure calls of a move.
_OVERSAMPLING = 3  # The sketch's rows for each direction that stands above the damping.
_MORE_ROWS = 1.5  # Their factor when that is not enough.


@record("gauss_newton", "damping progress rows moves multipliers shift spread waited")
@dataclass(frozen=True)
class GaussNewtonState:
    #: Levenberg and Marquardt's λ, as a fraction of the Gram matrix's trace.
    damping: float = _FIRST_DAMPING
    #: The running mean of the fraction of the merit that a move gains.
    progress: float = 1.0
    #: The most rows of the sketch.
    rows: int = _FIRST_ROWS
    moves: int = 0
    #: Lawson's for the pieces, and for each constraint its multiplier over its weight.
    multipliers: np.ndarray | None = None
    shift: Tensor | None = None
    #: While a regression is left to other steps: the first residuals' spread, and those steps.
    spread: float | None = None
    waited: int = 0

    @property
    def softness(self) -> float:
        """While moves gain much, even weights are the quickest. Only the end needs exact ones."""
        return min(_SOFTNESS_OVER_PROGRESS * self.progress, 1.0)

    @property
    def has_begun(self) -> bool:
        return self.spread is None

    def on_new_points(self) -> GaussNewtonState:
        return replace(self, multipliers=None, progress=1.0)


class GaussNewton(MeritModel[GaussNewtonState]):
    most_trials = 40  # So many rises of the damping take any step below rounding.
    most_corrections = 12  # Each costs a call. A new factorisation costs about as many.
    first_epsilon = 1.0

    def __init__(
        self, point: Point, jacobian: ResidualJacobian, old: GaussNewtonState, most_rows: int
    ) -> None:
        self.point, self.jacobian, self._old = point, jacobian, old
        self.squares = squares = SumOfSquares.at(point, jacobian, old.multipliers, old.softness)
        self._merit = squares.value(point, jacobian.values)
        self._kept = ~squares.one_sided | (squares.excess(jacobian.values) > 0)
        self._rows, self._most_rows = min(old.rows, most_rows), most_rows
        self._centre = None if old.shift is None else _MOMENTUM * old.shift
        self._sketch: Sketch | None = None
        #: The merit and residuals of each trial since the last proposal, where they could be read.
        self._seen: list[tuple[float, np.ndarray]] = []

    @staticmethod
    def at(point: Point, old: GaussNewtonState, start: Point) -> GaussNewton | None:
        """Return None unless one pass gives the residuals' Jacobian. The step began at `start`."""
        if (jacobian := surveyed(point)) is None or not can_read(point, jacobian):
            return None
        return GaussNewton(point, jacobian, old, start.plan.sketch_rows)

    @cached_property
    def direction(self) -> Direction:
        """The weights y that the squares stand for, with their gap and their gradient."""
        point, weights = self.point, self._piece_weights
        point.evaluation.restore()
        gradient = self.jacobian.gradient(self.squares.slopes(self.jacobian.values))
        if self.jacobian.has_penalty:
            gradient += self._penalty_slope
        if (decay := point.function.decay) is not None:
            gradient.addcmul_(decay, point.x)
        gradient, gap = only_movable(gradient, point), point.gap(weights, 0.0)
        return Direction(0.0, weights, gap, gradient, gradient, np.ones(1), gradient[None])

    @cached_property
    def _piece_weights(self) -> np.ndarray:
        form, own = self.jacobian.residuals, self.squares.piece_weights
        weights = np.append(own, np.ones(len(self.point.values) - len(own)))
        weights[form.plain] = self.squares.slopes(self.jacobian.values)[len(form.factors) :]
        return weights

    @cached_property
    def _penalty_slope(self) -> Tensor:
        self.point.evaluation.restore()
        return self.jacobian.penalty_gradient(
            self._piece_weights[: len(self.point.evaluation.values)]
        )

    @cached_property
    def _regulariser(self) -> Regulariser:
        """A penalty counts as the parabola about 0 with its slope, which lies above a norm."""
        x, decay = self.point.x, self.point.function.decay
        curvature = torch.zeros_like(x) if decay is None else decay.clone()
        slope = curvature * x
        if self.jacobian.has_penalty:
            sizes = x.abs().clamp_(min=_LEAST_SIZE * self._old.softness * x.abs().mean())
            slope += self._penalty_slope
            curvature += (self._penalty_slope.abs() / sizes).nan_to_num_(0.0, 0.0)
        # With this damping, moving all the weights by their own size costs the expected gain.
        gain = self._old.progress * max(self._merit, 0.0)
        floor = 2 * gain / len(x) / self.jacobian.pooled_by_input(x.square())
        slope, curvature = (only_movable(each, self.point) for each in (slope, curvature))
        return Regulariser(slope, curvature, floor.nan_to_num_(0.0, 0.0))

    @cached_property
    def sensitivities(self) -> np.ndarray:
        """About how much each residual changes if each parameter does so by its own size."""
        self.point.evaluation.restore()
        return self.jacobian.sensitivities(self.point.x)

    def propose(self, epsilon: float) -> Direction | None:
        point, rate = self.point, self.point.settings.rate
        for _ in range(self.most_trials if self._resolution < self._merit else 0):
            self._sketch = sketch = self._sketch or Sketch(
                point,
                self.jacobian,
                self.squares,
                self._regulariser,
                self._kept,
                self._rows,
                self._old.moves,
            )
            if (step := sketch.solve(self._old.damping / epsilon / rate, self._centre)) is None:
                epsilon /= _RAISE
                continue
            self._predicted = sketch.predicted(step)
            can_grow = self._predicted > self._resolution and self._rows < self._most_rows
            if can_grow and sketch.is_aliased(step):
                self._rows, self._sketch = min(int(_MORE_ROWS * self._rows), self._most_rows), None
                del sketch
                continue
            self._steps: list[Tensor] = []
            self._images: list[Tensor] = []
            self._seen.clear()
            return self._along(step, epsilon)
        return None

    def merit(self, point: Point, direction: Direction) -> float:
        if point is self.point:
            return self._merit
        reader = point.evaluation.residual_reader()
        if (residuals := reader.residuals(self.jacobian.residuals) if reader else None) is None:
            return math.inf
        self._seen.append((self.squares.value(point, residuals), residuals))
        return self._seen[-1][0]

    def predicted(self, direction: Direction) -> float:
        return self._predicted

    def least_gain(self, rounding: Rounding) -> float:
        return self._resolution

    def relaxed(self, epsilon: float) -> float | None:
        centre, self._centre = self._centre, None
        return None if centre is None else epsilon

    def correction(self, latest: Trial, merits: Sequence[float]) -> Direction | None:
        assert self._sketch is not None
        least = min(merits[:-1], default=math.inf)
        slight = 0 < least - latest.merit < _WORTH_CORRECTING * least * (1 - least / self._merit)
        misses = len(merits) - 1 - merits.index(min(merits))
        if slight or misses == _MOST_MISSES or latest.ratio >= _ENOUGH:
            return None
        self._images.append(self._sketch.image(self._steps[-1], self._seen[-1][1]))
        mixed = _anderson(torch.stack(self._steps), torch.stack(self._images))
        return None if mixed is None else self._along(mixed, latest.direction.epsilon)

    def refine(self, failed: Trial, misses: int) -> bool:
        """Take in the inequalities that the trial broke."""
        broken = self.squares.one_sided & (self.squares.excess(self._best_residuals) > 0)
        if not (broken & ~self._kept).any():
            return False
        self._kept, self._sketch = self._kept | broken, None
        return True

    def shorter(self, failed: Trial) -> float:
        self._centre = None
        return failed.direction.epsilon / _RAISE

    def carry(self, accepted: Trial) -> GaussNewtonState:
        assert self._sketch is not None
        rows = max(self._rows, int(_OVERSAMPLING * self._sketch.degrees_of_freedom()))
        return replace(
            self._after(self._best_residuals, 1 - accepted.merit / self._merit),
            damping=max(self._old.damping / accepted.direction.epsilon / _LOWER, _LEAST_DAMPING),
            rows=rows,
            shift=accepted.point.x - self.point.x,
        )

    def carry_failure(self) -> GaussNewtonState | None:
        """With fixed weights, a second move from the same point would fail like the first."""
        point = self.point
        if not len(point.evaluation.equal) and point.objective.kinks is None:
            return None
        return self._after(self.jacobian.values, 0.0)

    @cached_property
    def _resolution(self) -> float:
        """The smallest decrease of the merit that can be told from rounding."""
        changes = self.squares.slopes(self.jacobian.values) * self.sensitivities
        return NEAR_ROUNDING * self.point.roundoff * (self._merit + float(np.linalg.norm(changes)))

    @property
    def _best_residuals(self) -> np.ndarray:
        return min(self._seen, key=lambda each: each[0])[1]

    def _along(self, step: Tensor, epsilon: float) -> Direction:
        self._steps.append(step)
        preconditioned = converted(step / -epsilon, self.point.x)
        return replace(self.direction, epsilon=epsilon, preconditioned=preconditioned)

    def _after(self, residuals: np.ndarray, gain: float) -> GaussNewtonState:
        # The step keeps its first model, and must not keep that one's factorisation.
        old, self._sketch = self._old, None
        return replace(
            old,
            progress=old.progress + NEWEST_PROGRESS * (gain - old.progress),
            moves=old.moves + 1,
            multipliers=self.squares.multipliers(residuals, len(self.point.evaluation.equal)),
            shift=None,
        )


def _anderson(steps: Tensor, images: Tensor) -> Tensor | None:
    """Return the mix of the images whose mix of errors is least, unless they have overflowed."""
    errors = to_array(images - steps)
    if not np.abs(errors).max() < 1e150:
        return None
    mix = np.linalg.lstsq((errors[-1] - errors[:-1]).T, errors[-1], rcond=1e-10)[0]
    return to_tensor(np.append(mix, 1 - mix.sum()), images) @ images
