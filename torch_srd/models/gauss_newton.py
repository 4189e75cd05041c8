"""The Gauss-Newton model of ½ Σ wᵢ rᵢ(x)² plus weight decay, with second-order corrections.

A correction solves the subproblem again with r(x + d) − J d for r, on the same factorisation. The
answers are mixed by Anderson's rule (1965). Where the rows are many, they are added up in pools
with random signs, which is Clarkson and Woodruff's sketch (2013).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..autodiff.layers.owners import NOBODY
from ..autodiff.residuals.jacobian import ResidualJacobian
from ..problem.point import Point
from ..subproblems.least_squares import LeastSquares
from ..tensors import to_array, to_tensor

_MOST_CORRECTIONS = 12  # Each costs a call. A new factorisation costs as much as about that many.
_MOST_MISSES = 2  # Anderson's mixing often recovers from one correction that does not help.
_ENOUGH = 0.9  # A trial that gains this fraction of the prediction needs no correction.
# Nor does one whose relative gain over the last is below this fraction of the move's so far.
_WORTH_CORRECTING = 0.05
# With a sketch, the exact gradient is the better right side. But Woodbury's formula then loses
# digits, and has too few below this damping.
_LEAST_DAMPING_FOR_GRADIENT = 1e-6


@dataclass(frozen=True)
class SumOfSquares:
    """½ Σ `weights`ᵢ (rᵢ + `shifts`ᵢ)², where a `one_sided` row counts only above zero."""

    weights: np.ndarray
    shifts: np.ndarray
    one_sided: np.ndarray

    def excess(self, residuals: np.ndarray) -> np.ndarray:
        shifted = residuals + self.shifts
        return np.where(self.one_sided, shifted.clip(0), shifted)

    def value(self, point: Point, residuals: np.ndarray) -> float:
        decay = point.values[len(point.evaluation.values) :].sum()
        return float(self.weights @ self.excess(residuals) ** 2 / 2 + decay)


@dataclass(frozen=True)
class Trial:
    point: Point
    #: None where the closure is not finite.
    residuals: np.ndarray | None
    merit: float


class GaussNewton:
    """It has the `kept` residuals in `most_rows` rows at most. `seed` draws the pools."""

    def __init__(
        self,
        start: Trial,
        jacobian: ResidualJacobian,
        squares: SumOfSquares,
        kept: np.ndarray,
        most_rows: int,
        seed: int,
        lr_scales: Tensor | None,
    ) -> None:
        self._start, self._jacobian, self._squares = start, jacobian, squares
        self._lr_scales, point = lr_scales, start.point
        self._pools, self._scales = _pools(squares.weights * kept, jacobian.sizes, most_rows, seed)
        count = int(self._pools.max()) + 1
        self.is_sketched = count < np.count_nonzero(self._pools != NOBODY)
        point.evaluation.restore()
        rows = jacobian.rows(self._pools, self._scales, count)
        self.subproblem = LeastSquares(_movable(rows, point))
        decay = torch.zeros_like(point.x) if point.function.decay is None else point.function.decay
        self._decay = _movable(decay.clone(), point).to(self.subproblem.rows)
        self._trace = float(torch.linalg.vector_norm(rows)) ** 2

    def solve(self, damping: float, centre: Tensor | None) -> Tensor | None:
        """Return the step, unless rounding needs more `damping`, a fraction of the trace.

        The damping pulls the step toward `centre`, or toward 0.
        """
        point, like = self._start.point, self.subproblem.rows
        pull = like.new_full([len(point.x)], damping * self._trace)
        if self._lr_scales is not None:
            scales = self._lr_scales.to(like)
            pull /= torch.where(scales > 0, scales, 1.0)
        self._diagonal, zero = pull + self._decay, torch.zeros_like(pull)
        self._pull = zero if centre is None else pull * _movable(centre.clone(), point).to(like)
        self._origin = (self._pull - self._decay * point.x.to(like)) / self._diagonal
        if not (0 < self._trace < math.inf and self.subproblem.factorise(self._diagonal)):
            return None
        keeps_digits = damping > _LEAST_DAMPING_FOR_GRADIENT or not self.subproblem.is_wide
        self._by_gradient = self.is_sketched and keeps_digits
        return self._image(zero, self._start)

    def predicted(self, step: Tensor) -> float:
        """Return the model's decrease, from terms that do not cancel near a minimum."""
        change, diagonal = self.subproblem.rows @ step, self._diagonal - self._decay / 2
        return float(change @ change / 2 + step @ (diagonal * step - self._pull))

    def degrees_of_freedom(self) -> float:
        """Return how many directions of the sketch stand above the damping, or 0 without one."""
        return self.subproblem.degrees_of_freedom() if self.is_sketched else 0.0

    def is_aliased(self, step: Tensor) -> bool:
        """Whether the sketch has mistaken residuals that no step can lower for ones that it can."""
        if not self.is_sketched or self._by_gradient:
            return False
        slope = self._gradient(self._start) + self._decay * self._start.point.x.to(step)
        # Along a true Gauss-Newton step, the slope is up to twice the decrease.
        return -float(slope @ step) < self.predicted(step)

    def corrected(self, step: Tensor) -> Trial:
        """Try the step and its corrections, and return the best."""
        start, enough = self._start, _ENOUGH * self.predicted(step)
        steps, images, best, least, misses = [], [], start, math.inf, 0
        for _ in range(1 + _MOST_CORRECTIONS):
            trial = self._trial(step)
            worth = _WORTH_CORRECTING * least * (1 - least / start.merit)
            slight = 0 < least - trial.merit < worth
            misses, least = (0, trial.merit) if trial.merit < least else (misses + 1, least)
            if trial.merit < best.merit or best is start:
                best = trial
            ended = slight or misses == _MOST_MISSES or start.merit - trial.merit >= enough
            if ended or trial.residuals is None:
                break
            steps.append(step)
            images.append(self._image(step, trial))
            if (mixed := _anderson(torch.stack(steps), torch.stack(images))) is None:
                break
            step = mixed
        return best

    def _image(self, step: Tensor, trial: Trial) -> Tensor:
        """Solve the subproblem for the residuals that `step` has led to, less their linear part."""
        subproblem = self.subproblem
        if self._by_gradient:
            damped = self._gradient(trial) + self._diagonal * (step - self._origin)
            return step - subproblem.inverse(damped)
        assert trial.residuals is not None
        sums = np.bincount(self._pools + 1, self._scales * self._squares.excess(trial.residuals))
        shift = step - self._origin
        return self._origin - subproblem.fit(to_tensor(sums[1:], step) - subproblem.rows @ shift)

    def _gradient(self, trial: Trial) -> Tensor:
        """Return Jᵀ W r, with this model's J and the trial's r."""
        assert trial.residuals is not None
        point, squares = self._start.point, self._squares
        point.evaluation.restore()
        gradient = self._jacobian.gradient(squares.weights * squares.excess(trial.residuals))
        return _movable(gradient, point).to(self._diagonal)

    def _trial(self, step: Tensor) -> Trial:
        x = self._start.point.x
        point = self._start.point.at(x + step.to(x))
        reader = point.evaluation.residual_reader() if math.isfinite(point.value) else None
        residuals = reader.residuals(self._jacobian.residuals) if reader else None
        if residuals is None:
            return Trial(point, None, math.inf)
        return Trial(point, residuals, self._squares.value(point, residuals))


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
