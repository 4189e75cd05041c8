"""Mehrotra's interior-point method, run just far enough to tell which bounds hold.

Its iteration count hardly grows with the number of bounds that change, where an active-set method
pays a pivot for each.
"""

from collections.abc import Callable

import numpy as np
import torch

from .active_set import ROUNDING
from .gram import FactoredGram, Gram
from .weight_set import WeightSet

_MAX_ITERATIONS = 80  # It needs about 20, and pivots finish whatever is left.
_TO_BOUNDARY = 0.995  # Mehrotra's fraction of the way to the nearest bound.
# Up to this size, solving twice in NumPy costs less than the calls into torch.
_SMALL = 32
_RIDGE = 1e-14  # Keeps the factorisation of a singular K from failing.

# Maps the residuals of stationarity and of the sums to the steps in y and in the sums' multipliers.
_NewtonSolver = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def nearly_solve(gram: Gram, values: np.ndarray, epsilon: float, polytope: WeightSet) -> np.ndarray:
    """A feasible point near the maximiser, and on its bounds. No variable may be fixed."""
    m = len(values)
    lower, y = polytope.lower, polytope.centre
    # A bound that the sums imply is moved out of the way, so that it never looks active.
    upper = np.minimum(polytope.upper, lower + 2 * polytope.width)
    sums = np.zeros((len(polytope.sums), m))
    slope = values - epsilon * gram.times(y)
    # Starting each multiplier at the margin of the best vertex makes the first gap the true one.
    levels = np.zeros(len(sums))
    taken = polytope.maximiser(slope) > lower
    for row, (start, stop, _) in enumerate(polytope.sums):
        sums[row, start:stop] = 1.0
        part = slope[start:stop]
        levels[row] = part.min(where=taken[start:stop], initial=part.max())
    slope -= levels.dot(sums)

    # Row 0 belongs to the lower bounds and row 1 to the upper.
    slacks = np.stack((y - lower, upper - y))
    duals = np.maximum(np.stack((-slope, slope)), 0.0)
    duals += 0.5 * np.vdot(slacks, duals) / m / slacks
    holds = np.zeros((2, m), dtype=bool)
    # A barrier below each row's rounding level would leave only noise in the Newton step.
    ridge = (_RIDGE * epsilon) * gram.norms**2
    short_steps = 0
    first_gap = np.vdot(slacks, duals)
    for _ in range(_MAX_ITERATIONS):
        gap = np.vdot(slacks, duals)
        ratios = duals / slacks
        try:
            solve = _newton_solver(gram, epsilon, ratios[0] + ratios[1] + ridge, sums)
            missing = polytope.totals - sums.dot(y)
            move, _ = solve(slope, missing)
        except np.linalg.LinAlgError:
            break

        # Steps are relative to the current slacks and duals. The predictor takes a slack all the
        # way (-1) if its bound holds at the optimum, and leaves it (0) if not, at any scale.
        signed = np.divide(((1.0,), (-1.0,)), slacks)
        slack_step = move * signed
        least, most = slack_step.min(), slack_step.max()
        if not np.isfinite(least + most):
            break
        holds = slack_step < -0.5
        second_order = slack_step * (1 + slack_step)
        length = 1 / max(1.0, -least, 1 + most)
        if gap < 1e-3 * first_gap:
            # Stop when, ties aside, few bounds are in doubt and the free rows can be independent.
            terms = np.abs(values) + (epsilon * gram.norms.dot(np.abs(y))) * gram.norms
            untied = (duals[0] + duals[1] > ROUNDING * terms) & (terms > 0)
            free = np.count_nonzero(untied & ~(holds[0] | holds[1]))
            doubtful = np.count_nonzero(untied & (np.abs(second_order) > 0.1))
            if free <= gram.max_rank + len(sums) + 2 and doubtful <= 2:
                y = y + length * move
                break

        products = slacks * duals
        predicted = 1 - length - length**2 * np.vdot(products, second_order) / gap
        target = (max(predicted, 0.0) ** 3 * gap / (2 * m)) / products + length * second_order
        push = target * duals
        move, level_step = solve(slope + push[0] - push[1], missing)
        slack_step = move * signed
        dual_step = target - 1 - slack_step
        length = _TO_BOUNDARY / max(_TO_BOUNDARY, -slack_step.min(), -dual_step.min())
        short_steps = short_steps + 1 if length < 0.01 else 0
        if short_steps > 3 or not np.isfinite(move).all():
            break
        y = y + length * move
        levels += length * level_step
        slacks *= 1 + length * slack_step
        duals *= 1 + length * dual_step
        slope = values - levels.dot(sums) - epsilon * gram.times(y)
    return polytope.repair(np.where(holds[0], lower, np.where(holds[1], upper, y)))


def _newton_solver(
    gram: Gram, epsilon: float, barrier: np.ndarray, sums: np.ndarray
) -> _NewtonSolver:
    """Factorise the system with matrix `epsilon * K + diag(barrier)`, bordered by the sums."""
    if isinstance(gram, FactoredGram) and 2 * gram.max_rank < len(barrier):
        return _through_factor(gram.factor, epsilon, barrier, sums)
    matrix = gram.factor.dot(gram.factor.T) if isinstance(gram, FactoredGram) else gram.matrix
    matrix = epsilon * matrix
    np.einsum("ii->i", matrix)[:] += barrier
    invert = _inverse(matrix)
    responses = invert(sums.T)
    coupling = np.linalg.inv(sums.dot(responses))

    def solve(slope: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        move = invert(slope[:, None])[:, 0]
        levels = coupling.dot(sums.dot(move) - missing)
        return move - responses.dot(levels), levels

    return solve


def _through_factor(
    factor: np.ndarray, epsilon: float, barrier: np.ndarray, sums: np.ndarray
) -> _NewtonSolver:
    """The same through the normal equations, with one unknown for each column and each sum."""
    rank = factor.shape[1]
    root = 1 / np.sqrt(barrier)
    scaled = np.empty((rank + len(sums), len(barrier)))
    np.multiply(factor.T, root, out=scaled[:rank])
    np.multiply(sums, root, out=scaled[rank:])
    normal = scaled.dot(scaled.T)
    np.einsum("ii->i", normal)[:rank] += 1 / epsilon
    invert = _inverse(normal)

    def solve(slope: np.ndarray, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = root * slope
        right = scaled.dot(slope)
        right[rank:] -= missing
        unknowns = invert(right[:, None])[:, 0]
        return root * (slope - unknowns.dot(scaled)), unknowns[rank:]

    return solve


def _inverse(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Multiplication by the inverse of the positive definite `matrix`, which is overwritten."""
    diagonal = np.einsum("ii->i", matrix)
    if len(matrix) <= _SMALL:
        diagonal *= 1 + 4 * ROUNDING
        return lambda right: np.linalg.solve(matrix, right)
    # NumPy has no triangular solve, so a factorisation worth reusing goes through torch.
    for boost in (4 * ROUNDING, 1e-13, 1e-10, 1e-7, 1e-4):
        diagonal *= 1 + boost
        root, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix.T))
        if not failed:
            break
    else:
        raise np.linalg.LinAlgError("the Newton matrix is not positive definite.")

    def invert(right: np.ndarray) -> np.ndarray:
        half = torch.linalg.solve_triangular(root, torch.from_numpy(right), upper=False)
        return torch.linalg.solve_triangular(root.T, half, upper=True).numpy()

    return invert
