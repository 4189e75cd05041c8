"""Many simplex problems at once. Small ones pivot in lockstep, so they share each NumPy call."""

import numpy as np

from .face import OVERSHOOT, ROUNDING, ridge_for
from .gram import DenseGram
from .polytope import Polytope
from .solve import solve_qp

# Lockstep solves m x m systems whatever the face, so it pays only for many small problems.
_FEWEST_PROBLEMS = 8
_MOST_VARIABLES = 32


def solve_simplex_batch(
    grams: np.ndarray, values: np.ndarray, epsilons: np.ndarray, solver: str
) -> np.ndarray:
    """The maximisers, for arrays of shape (batch, m, m), (batch, m) and (batch,)."""
    batch, m = values.shape
    y = np.zeros((batch, m))
    y[np.arange(batch), values.argmax(1)] = 1.0
    unsolved = np.arange(batch)
    if batch >= _FEWEST_PROBLEMS and m <= _MOST_VARIABLES:
        with np.errstate(all="ignore"):
            unsolved = _pivot_in_lockstep(epsilons[:, None, None] * grams, values, y)
        y /= y.sum(1, keepdims=True)
    for i in unsolved:
        problem = DenseGram(grams[i]), values[i], epsilons[i], Polytope.simplex(m)
        y[i] = solve_qp(*problem, y[i], solver)
    return y


def _pivot_in_lockstep(hessians: np.ndarray, values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Improve `y` in place as `pivot_on_simplex` does, and return the problems left unsolved."""
    batch, m = y.shape
    all_norms = np.sqrt(np.abs(np.einsum("bii->bi", hessians)))
    live = np.arange(batch)
    blocked = np.zeros(batch, dtype=bool)
    for _ in range(3 * m):
        weights, norms, rows = y[live], all_norms[live], np.arange(len(live))
        free = weights > 0
        anchor = np.where(free, norms, np.inf).argmin(1)
        lead, pull = values[live], np.einsum("bij,bj->bi", hessians[live], weights)
        slope = (lead - lead[rows, anchor, None]) - (pull - pull[rows, anchor, None])
        reach = (norms * weights).sum(1, keepdims=True)
        excess = np.where(free, np.abs(slope), slope)
        excess -= ROUNDING * reach * (norms + norms[rows, anchor, None])
        free[rows, excess.argmax(1)] |= ~blocked

        going = excess.max(1) > 0
        live = live[going]
        if len(live) < _FEWEST_PROBLEMS // 2:
            break
        try:
            direction = _directions(hessians[live], slope[going], free[going], anchor[going])
        except np.linalg.LinAlgError:
            break
        weights = weights[going]
        limits = np.where(direction < 0, weights / -direction, np.inf)
        nearest = limits.min(1, keepdims=True)
        blocked = nearest[:, 0] <= OVERSHOOT
        step = np.where(blocked[:, None], nearest, 1.0)
        y[live] = np.where(limits > step * OVERSHOOT, weights + step * direction, 0.0)
    return live


def _directions(
    hessians: np.ndarray, slope: np.ndarray, free: np.ndarray, anchor: np.ndarray
) -> np.ndarray:
    """Each face's Newton step, or zero where it is no ascent direction. `free` is overwritten."""
    rows = np.arange(len(slope))
    free[rows, anchor] = False
    slope = np.where(free, slope, 0.0)
    squares = np.abs(np.einsum("bii->bi", hessians))
    ridge = ridge_for(squares, slope)
    # Equilibrating also masks out the variables that are not free.
    scale = free / np.sqrt(squares + squares[rows, anchor, None] + ridge)
    reduced = hessians - hessians[rows, anchor, None]
    reduced -= reduced[rows, :, anchor][:, :, None]
    reduced *= scale[:, :, None]
    reduced *= scale[:, None, :]
    np.einsum("bii->bi", reduced)[:] += np.where(free, ridge * scale * scale, 1.0)
    direction = scale * np.linalg.solve(reduced, (scale * slope)[:, :, None])[:, :, 0]
    gain = (direction * slope).sum(1)
    direction[~(np.isfinite(gain) & (gain > 0))] = 0.0
    direction[rows, anchor] = -direction.sum(1)
    return direction
