"""The Gauss-Newton metric H = (Jᵀ W J)⁻¹, as a basis in which J's columns are orthonormal."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..limits import DENSE_MATRIX
from ..problem.point import Point
from ..tensors import to_array, to_tensor
from .bfgs import BFGS

_MOST_SVD_WORK = 1 << 27  # Beyond this, JᵀJ's eigenvalues replace J's singular values.
_COARSE_CUT = 1e-7  # That leaves half of float64's digits.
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
        if not (wide or size < (count if rows is None else len(rows))) or size > DENSE_MATRIX:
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
            tall = np.linalg.qr(columns, mode="r") if count > 2 * size else columns
            _, spectrum, turn = np.linalg.svd(tall, full_matrices=False)
        else:
            squares, turn = np.linalg.eigh(columns.T @ columns)
            spectrum, turn = np.sqrt(squares.clip(0))[::-1], turn.T[::-1]
            cut = _COARSE_CUT
        # Rounding adds to each column in proportion to its length.
        noise = point.roundoff * math.sqrt(spectrum @ spectrum / size)
        seen = spectrum > max(cut * spectrum[0], noise)
        basis = turn.T / np.where(seen, spectrum, spectrum[0]) / peaks[:, None]
        return Whitening(basis, spectrum[0] / spectrum[seen][-1])


def gauss_newton(point: Point) -> BFGS | None:
    """Return the metric of Gauss and Newton, with weight decay, if there are rows enough."""
    stiffness = point.objective.terms.stiffness(point.values, point.maximiser)
    if (whitening := Whitening.at(point, np.sqrt(stiffness))) is None:
        return None
    factor = whitening.basis
    if any(point.decays):
        decays = np.sqrt(np.repeat(point.decays, point.sizes))[:, None]
        _, spectrum, turn = np.linalg.svd(decays * factor)
        factor = factor @ turn.T / np.hypot(1, spectrum)
    return BFGS(to_tensor(factor, point.x)) if np.isfinite(factor).all() else None
