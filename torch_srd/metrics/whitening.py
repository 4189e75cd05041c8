"""The Gauss-Newton metric H = (Jᵀ W J)⁻¹, as a basis in which J's columns are orthonormal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..problem.point import Point
from ..tensors import to_array, to_tensor
from .bfgs import BFGS

_MOST_SVD_WORK = 1 << 27  # Beyond this, JᵀJ's eigenvalues replace J's singular values.
_COARSE_CUT = 1e-7  # That leaves half of float64's digits.
_DOUBT = 300  # Cancellation in a backward pass can leave this many roundings in J.
_FINEST_CUT = 1e-13  # Smaller singular values are float64's rounding.


@dataclass(frozen=True)
class Whitening:
    """J `basis` has orthonormal columns, apart from those that J does not see at all."""

    basis: np.ndarray
    #: The condition number, once the columns have the same size.
    collinearity: float

    @staticmethod
    def at(point: Point, weights: np.ndarray | None = None, wide: bool = False) -> Whitening | None:
        """With `weights`, scale the rows by them. Unless `wide`, rows must outnumber columns."""
        count, size = len(point.evaluation.values), len(point.x)
        rows = None if weights is None else np.flatnonzero(weights[:count])
        tall = size < (count if rows is None else len(rows))
        if not ((wide or tall) and point.plan.metric.factorises):
            return None
        jacobian = to_array(point.jacobian[:count])
        if weights is not None and rows is not None:
            jacobian, count = jacobian[rows] * weights[rows, None], len(rows)
        peaks = np.abs(jacobian).max(axis=0)
        if not 0 < peaks.max() < math.inf:
            return None
        # A column of zeros tells nothing of its unit, so it gets the most cautious one.
        peaks[peaks < 1e-150 * peaks.max()] = peaks.max()
        columns, cut = jacobian / peaks, _FINEST_CUT
        if count * size * size <= _MOST_SVD_WORK:
            reduced = np.linalg.qr(columns, mode="r") if count > 2 * size else columns
            _, spectrum, turn = np.linalg.svd(reduced, full_matrices=False)
        else:
            squares, turn = np.linalg.eigh(columns.T @ columns)
            spectrum, turn = np.sqrt(squares.clip(0))[::-1], turn.T[::-1]
            cut = _COARSE_CUT
        # Rounding adds to each column in proportion to its length.
        noise = point.roundoff * math.sqrt(spectrum @ spectrum / size)
        seen = spectrum > max(cut * spectrum[0], noise)
        doubtful = np.flatnonzero(seen & (spectrum < _DOUBT * noise))
        if len(doubtful):
            row_weights = np.ones(len(columns)) if weights is None else weights[rows]
            axes = turn[doubtful] / peaks
            seen[doubtful] = ~_are_flat(point, axes, jacobian, rows, row_weights, peaks)
        basis = turn.T / np.where(seen, spectrum, spectrum[0]) / peaks[:, None]
        return Whitening(basis, spectrum[0] / spectrum[seen][-1])


def _are_flat(
    point: Point,
    axes: np.ndarray,
    jacobian: np.ndarray,
    rows: np.ndarray | None,
    weights: np.ndarray,
    peaks: np.ndarray,
) -> np.ndarray:
    """Whether J's tiny slopes along these axes are its own rounding, as along a softmax's shift.

    One trial tells. A true slope shows in the pieces, and rounding is unrelated to their change.
    """
    kept = slice(None) if rows is None else rows
    before = point.evaluation.values[kept] * weights
    length = max(float(np.linalg.norm(to_array(point.x) * peaks)), np.abs(before).max())
    shifts = axes * (length / math.sqrt(len(axes)))
    trial = point.at(point.x + to_tensor(shifts.sum(axis=0), point.x))
    change, predicted = trial.evaluation.values[kept] * weights - before, jacobian @ shifts.T
    if not np.linalg.norm(change) <= _DOUBT * point.roundoff * length * math.sqrt(len(change)):
        return np.zeros(len(axes), bool)
    return np.abs(change @ predicted) < (predicted**2).sum(axis=0) / 2


def gauss_newton(point: Point) -> BFGS | None:
    """Return the metric of Gauss and Newton, with weight decay, if there are rows enough."""
    stiffness = point.objective.stiffness(point.values, point.maximiser)
    if (whitening := Whitening.at(point, np.sqrt(stiffness))) is None:
        return None
    factor = whitening.basis
    if any(point.decays):
        decays = np.sqrt(np.repeat(point.decays, point.sizes))[:, None]
        _, spectrum, turn = np.linalg.svd(decays * factor)
        factor = factor @ turn.T / np.hypot(1, spectrum)
    return BFGS(to_tensor(factor, point.x)) if np.isfinite(factor).all() else None
