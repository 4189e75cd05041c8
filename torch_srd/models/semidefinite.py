"""The subproblem of a largest eigenvalue, by a primal-dual interior-point method.

It minimises t + g·u + ‖u‖²/2ε subject to S = tI − C − Σ uⱼZⱼ ⪰ 0, where g comes from any linear
terms beside the eigenvalue. The multiplier Y of that constraint holds the weights.
"""

from __future__ import annotations

import math

import numpy as np

from ..objectives.terms.composite import Composite

_MOST_ITERATIONS = 40  # It needs about 12.
_TO_BOUNDARY = 0.98  # Mehrotra's fraction of the way to the edge of the cone.
_CRAWL = 0.02  # A shorter step means that rounding has taken over.
_ACCURACY = 1e-4  # It ends once this fraction of the model's decrease is left.
_FAIR = 1e-2  # It makes do with this one if it must.
_FLOOR = 2e-12  # Rounding stops it at about this fraction of the matrix.
_STRAY = 1e-9  # It leaves Y with eigenvalues this small.
# Beyond this many multiplications an iteration, atoms are quicker.
_MOST_WORK = 1 << 30


class Semidefinite:
    def __init__(self, objective: Composite, block: slice, rows: np.ndarray) -> None:
        self._objective, self._block, self._rows = objective, block, rows
        self._side = side = math.isqrt(block.stop - block.start)
        slopes = rows[block].T.reshape(-1, side, side)
        #: The last solution's weights, and those of its eigenvectors. Atoms go on from there.
        self.atoms: np.ndarray | None = None
        #: What each unknown, with t last, adds to S.
        self._effects = np.concatenate([(slopes + slopes.swapaxes(1, 2)) / -2, np.eye(side)[None]])

    def solve(self, values: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return u and the weights, or None if rounding or the problem's size is in the way."""
        side, count = self._side, len(self._effects)
        if count * side**2 * (side + count) > _MOST_WORK:
            return None
        weights = self._objective.maximiser(values).copy()
        weights[self._block] = 0
        matrix = values[self._block].reshape(side, side)
        problem = (matrix + matrix.T) / 2, weights @ self._rows, epsilon
        u, dual, accurate = _minimise(self._effects, *problem)
        eigenvalues, axes = np.linalg.eigh(dual)
        axes, eigenvalues = axes.T[eigenvalues > _STRAY], eigenvalues[eigenvalues > _STRAY]
        atoms = np.tile(weights, (len(axes), 1))
        atoms[:, self._block] = (axes[:, :, None] * axes[:, None]).reshape(len(axes), -1)
        weights = eigenvalues @ atoms / eigenvalues.sum()
        self.atoms = np.vstack([weights, atoms])
        return (u, weights) if accurate else None


def _minimise(
    effects: np.ndarray, matrix: np.ndarray, slope: np.ndarray, epsilon: float
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return u, Y, and whether they are accurate."""
    side, flat, spectrum = (
        len(matrix),
        effects.reshape(len(effects), -1),
        np.linalg.eigvalsh(matrix),
    )
    bends, linear = np.append(np.full(len(slope), 1 / epsilon), 0.0), np.append(slope, 1.0)
    # No step gains more than this.
    reach = epsilon * float(np.vdot(flat[:-1], flat[:-1]) / side + slope @ slope)
    noise = _FLOOR * float(np.abs(spectrum).max())
    unknowns, base = np.zeros(len(effects)), spectrum[-1] * effects[-1] - matrix
    unknowns[-1] = min(reach, spectrum[-1] - spectrum[0] + abs(spectrum[-1]) or reach) + 8 * noise
    pair = np.stack([effects[-1] / side, base + unknowns[-1] * effects[-1]])
    for _ in range(_MOST_ITERATIONS):
        pull = bends * unknowns + linear
        imbalance = (pull - flat @ pair[0].ravel())[:-1]
        gap, gain = float(np.vdot(pair[0], pair[1])), -float((pull + linear) @ unknowns) / 2
        left = gap + epsilon * float(imbalance @ imbalance) / 2
        if left <= max(_ACCURACY * gain, noise):
            break
        try:
            length, move, change = _newton_step(effects, pair, bends, pull, gap / side)
        except np.linalg.LinAlgError:
            break
        if length < _CRAWL:
            break
        unknowns, pair = unknowns + length * move, pair + length * change
    return unknowns[:-1], pair[0], left <= _FAIR * gain


def _newton_step(
    effects: np.ndarray, pair: np.ndarray, bends: np.ndarray, pull: np.ndarray, barrier: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Mehrotra's step for Y and S in `pair`: its length, the unknowns' move, and the pair's."""
    halves, flat = np.linalg.inv(np.linalg.cholesky(pair)), effects.reshape(len(effects), -1)
    weights, inverse = pair[0], halves[1].T @ halves[1]
    system = flat @ (weights @ effects @ inverse).reshape(flat.shape).T
    system.flat[:: len(bends) + 1] += bends

    def towards(target: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        move, change = np.linalg.solve(system, flat @ target.ravel() - pull), np.empty(pair.shape)
        change[1] = (move @ flat).reshape(weights.shape)
        unsymmetric = target - weights @ change[1] @ inverse
        change[0] = (unsymmetric + unsymmetric.T) / 2 - weights
        lowest = np.linalg.eigvalsh(halves @ change @ halves.swapaxes(1, 2)).min()
        return _TO_BOUNDARY / max(_TO_BOUNDARY, -lowest), move, change

    length, _, change = towards(np.zeros(weights.shape))
    centring = (np.vdot(*(pair + length * change)) / (barrier * len(weights))) ** 2
    return towards(centring * barrier * inverse - length * change[0] @ change[1] @ inverse)
