"""The Gauss-Newton model of ½ Σ wᵢ rᵢ(x)² plus weight decay.

Levenberg and Marquardt's damping is the last move's over ε. A second-order correction solves the
subproblem again with r(x + d) − J d for r, on the same factorisation, and the answers are mixed by
Anderson's rule (1965). Where the rows are many, they are added up in pools with random signs, which
is Clarkson and Woodruff's sketch (2013).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..autodiff.reader.owners import NOBODY
from ..autodiff.reader.residuals import ResidualJacobian
from ..problem.point import Point
from ..records import record
from ..tensors import converted, to_array, to_tensor
from .base import NEAR_ROUNDING, NEWEST_PROGRESS, MeritModel, Rounding, Trial
from .direction import Direction
from .least_squares import LeastSquares
from .squares import SumOfSquares, can_read, surveyed

_FIRST_DAMPING = 1e-3  # Marquardt's.
_LOWER = 2.5  # The damping is divided by this after a move that is accepted,
_RAISE = 4.0  # and multiplied by this after one that is not.
_LEAST_DAMPING = 1e-18  # Less is lost in the Gram matrix's rounding.
_MOMENTUM = 0.7  # The damping first pulls toward this fraction of the last move.
_SOFTNESS_OVER_PROGRESS = 8.0  # The softness may hide this many moves' worth of decrease.

_MOST_MISSES = 2  # Anderson's mixing often recovers from one correction that does not help.
_ENOUGH = 0.9  # A trial that gains this fraction of the prediction needs no correction.
# Nor does one whose relative gain over the last is below this fraction of the move's so far.
_WORTH_CORRECTING = 0.05

_FIRST_ROWS = 300  # Fewer would cost no less than the closure calls of a move.
_OVERSAMPLING = 3  # The sketch's rows for each direction that stands above the damping.
_MORE_ROWS = 1.5  # Their factor when that is not enough.
# With a sketch, the exact gradient is the better right side. But Woodbury's formula then loses
# digits, and has too few below this damping.
_LEAST_DAMPING_FOR_GRADIENT = 1e-6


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
        self._sketch: _Sketch | None = None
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
        point, form, squares = self.point, self.jacobian.residuals, self.squares
        slopes, own = squares.slopes(self.jacobian.values), squares.piece_weights
        weights = np.append(own, np.ones(len(point.values) - len(own)))
        weights[form.plain] = slopes[len(form.factors) :]
        point.evaluation.restore()
        gradient = self.jacobian.gradient(slopes)
        if (decay := point.function.decay) is not None:
            gradient.addcmul_(decay, point.x)
        gradient, gap = _movable(gradient, point), point.gap(weights, 0.0)
        return Direction(0.0, weights, gap, gradient, gradient, np.ones(1), gradient[None])

    @cached_property
    def sensitivities(self) -> np.ndarray:
        """About how much each residual changes if each parameter does so by its own size."""
        self.point.evaluation.restore()
        return self.jacobian.sensitivities(self.point.x)

    def propose(self, epsilon: float) -> Direction | None:
        point, rate = self.point, self.point.settings.rate
        for _ in range(self.most_trials if self._resolution < self._merit else 0):
            self._sketch = sketch = self._sketch or _Sketch(
                point, self.jacobian, self.squares, self._kept, self._rows, self._old.moves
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


class _Sketch:
    """The subproblem on the `kept` residuals, in at most `most_rows` pools that `seed` draws."""

    def __init__(
        self,
        point: Point,
        jacobian: ResidualJacobian,
        squares: SumOfSquares,
        kept: np.ndarray,
        most_rows: int,
        seed: int,
    ) -> None:
        self._point, self._jacobian, self._squares = point, jacobian, squares
        self._pools, self._scales = _pools(squares.weights * kept, jacobian.sizes, most_rows, seed)
        count = int(self._pools.max()) + 1
        self._is_pooled = count < np.count_nonzero(self._pools != NOBODY)
        point.evaluation.restore()
        rows = jacobian.rows(self._pools, self._scales, count)
        self._system = LeastSquares(_movable(rows, point))
        decay = torch.zeros_like(point.x) if point.function.decay is None else point.function.decay
        self._decay = converted(_movable(decay.clone(), point), self._system.rows)
        self._trace = float(torch.linalg.vector_norm(rows)) ** 2

    def solve(self, damping: float, centre: Tensor | None) -> Tensor | None:
        """Return the step, unless rounding needs more `damping`, a fraction of the trace.

        The damping pulls the step toward `centre`, or toward 0.
        """
        point, like = self._point, self._system.rows
        pull = like.new_full([len(point.x)], damping * self._trace)
        if (lr_scales := point.settings.lr_scales) is not None:
            scales = converted(lr_scales, like)
            pull /= torch.where(scales > 0, scales, 1.0)
        self._diagonal, zero = pull + self._decay, torch.zeros_like(pull)
        self._pull = (
            zero if centre is None else pull * converted(_movable(centre.clone(), point), like)
        )
        self._origin = (self._pull - self._decay * converted(point.x, like)) / self._diagonal
        if not (0 < self._trace < math.inf and self._system.factorise(self._diagonal)):
            return None
        keeps_digits = damping > _LEAST_DAMPING_FOR_GRADIENT or not self._system.is_wide
        self._by_gradient = self._is_pooled and keeps_digits
        return self.image(zero, self._jacobian.values)

    def predicted(self, step: Tensor) -> float:
        """Return the model's decrease, from terms that do not cancel near a minimum."""
        change, diagonal = self._system.rows @ step, self._diagonal - self._decay / 2
        return float(change @ change / 2 + step @ (diagonal * step - self._pull))

    def degrees_of_freedom(self) -> float:
        """Return how many directions stand above the damping, or 0 if no rows are pooled."""
        return self._system.degrees_of_freedom() if self._is_pooled else 0.0

    def is_aliased(self, step: Tensor) -> bool:
        """Whether the pools have mistaken residuals that no step can lower for ones that it can."""
        if not self._is_pooled or self._by_gradient:
            return False
        slope = self._gradient(self._jacobian.values) + self._decay * converted(self._point.x, step)
        # Along a true Gauss-Newton step, the slope is up to twice the decrease.
        return -float(slope @ step) < self.predicted(step)

    def image(self, step: Tensor, residuals: np.ndarray) -> Tensor:
        """Solve the subproblem for the residuals that `step` has led to, less their linear part."""
        system = self._system
        if self._by_gradient:
            damped = self._gradient(residuals) + self._diagonal * (step - self._origin)
            return step - system.inverse(damped)
        sums = np.bincount(self._pools + 1, self._scales * self._squares.excess(residuals))
        shift = step - self._origin
        return self._origin - system.fit(to_tensor(sums[1:], step) - system.rows @ shift)

    def _gradient(self, residuals: np.ndarray) -> Tensor:
        """Return Jᵀ W r, with this point's J."""
        self._point.evaluation.restore()
        gradient = self._jacobian.gradient(self._squares.slopes(residuals))
        return converted(_movable(gradient, self._point), self._diagonal)


def _movable(rows: Tensor, point: Point) -> Tensor:
    return rows if point.function.movable is None else rows.mul_(point.function.movable)


def _pools(
    weights: np.ndarray, sizes: np.ndarray, most: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each residual's row, and its factor there."""
    live, pools, scales = np.flatnonzero(weights), np.full(len(weights), NOBODY), np.sqrt(weights)
    if len(live) > most:
        rng = np.random.default_rng(seed)
        # The steepest residuals get a pool each, since two in one would hide each other.
        live = live[np.argsort(-(scales * sizes)[live] * rng.uniform(0.5, 1, len(live)))]
        scales = scales * rng.choice([-1.0, 1.0], len(scales))
    pools[live] = np.arange(len(live)) % most
    return pools, scales


def _anderson(steps: Tensor, images: Tensor) -> Tensor | None:
    """Return the mix of the images whose mix of errors is least, unless they have overflowed."""
    errors = to_array(images - steps)
    if not np.abs(errors).max() < 1e150:
        return None
    mix = np.linalg.lstsq((errors[-1] - errors[:-1]).T, errors[-1], rcond=1e-10)[0]
    return to_tensor(np.append(mix, 1 - mix.sum()), images) @ images
