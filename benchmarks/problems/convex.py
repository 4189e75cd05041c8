"""Reference solutions by cvxpy. Import this module lazily: cvxpy is slow to load."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from cvxpy.transforms import indicator

from torch_srd import L1, L2, CVaR, Hinge, Max, MaxAbs, Mean, Objective, PhiDivergence, TopK
from torch_srd.objectives.divergences.chi_square import ChiSquare
from torch_srd.objectives.divergences.kl import KL
from torch_srd.objectives.spectral import Spectral

MAX_SPECTRAL_VARIABLES = 250_000


def _cvar(objective: CVaR, pieces: cp.Expression) -> cp.Expression:
    # Rockafellar and Uryasev's form is exact for a fractional alpha·m too.
    threshold = cp.Variable()
    return threshold + cp.sum(cp.pos(pieces - threshold)) / (objective.alpha * pieces.size)


def _chi_square(objective: ChiSquare, pieces: cp.Expression) -> cp.Expression:
    count, radius, strength = pieces.size, objective.radius, objective.strength
    if radius == 0:
        return cp.sum(pieces) / count
    if radius is None and not strength:
        return cp.max(pieces)
    threshold = cp.Variable()
    excess = cp.pos(pieces - threshold)
    if not strength:
        return threshold + np.sqrt((1 + 2 * radius) / count) * cp.norm(excess, 2)
    multiplier = 0.0 if radius is None else cp.Variable(nonneg=True)
    temperature = strength + multiplier
    spread = cp.quad_over_lin(excess / np.sqrt(2 * count), temperature)
    return threshold + spread + temperature / 2 + multiplier * (radius or 0.0)


def _kl(objective: KL, pieces: cp.Expression) -> cp.Expression:
    count, radius, strength = pieces.size, objective.radius, objective.strength or 0.0
    if radius == 0:
        return cp.sum(pieces) / count
    if radius is None or radius >= np.log(count):
        if not strength:
            return cp.max(pieces)
        return strength * (cp.log_sum_exp(pieces / strength) - np.log(count))
    # With T the temperature, T·log mean exp(c/T) is the least, over u > 0, of
    # mean u − T + max(cᵢ + T·log(T/uᵢ)). Unlike the cone form, that needs no constraints.
    multiplier, bounds = cp.Variable(nonneg=True), cp.Variable(count)
    temperature = strength + multiplier
    threshold = cp.max(pieces + cp.rel_entr(temperature, bounds))
    return threshold + cp.sum(bounds) / count - temperature + multiplier * radius


def _hellinger(objective: PhiDivergence, pieces: cp.Expression) -> cp.Expression:
    """The dual of the ball for φ(t) = (√t − 1)², whose conjugate is s / (1 − s)."""
    if objective.strength or float(objective.phi(torch.tensor(9.0))) != 4:
        raise TypeError(f"only a Hellinger ball has a cvxpy form, got {objective!r}")
    multiplier, level, count = cp.Variable(nonneg=True), cp.Variable(), pieces.size
    rooms, terms = cp.Variable(count), cp.Variable(count)
    # terms · rooms ≥ multiplier², as a rotated cone. The indicator keeps this one expression.
    cone = cp.SOC(terms + rooms, cp.vstack([2 * multiplier * np.ones(count), terms - rooms]))
    inside = indicator([cone, pieces + rooms <= level + multiplier])
    return level + multiplier * (objective.radius - 1) + cp.sum(terms) / count + inside


def _spectral(objective: Spectral, pieces: cp.Expression) -> cp.Expression:
    weights = objective.spectrum(pieces.size).numpy()
    drops = weights[:-1] - weights[1:]
    ranks = np.flatnonzero(drops)
    if len(ranks) * pieces.size > MAX_SPECTRAL_VARIABLES:
        raise ValueError(
            f"{objective!r} of {pieces.size} pieces needs {len(ranks) * pieces.size} variables in "
            f"cvxpy, and the limit is {MAX_SPECTRAL_VARIABLES}: use fewer pieces"
        )
    tails = (drops[rank] * cp.sum_largest(pieces, int(rank) + 1) for rank in ranks)
    return sum(tails, weights[-1] * cp.sum(pieces))


def _top_k(objective: TopK, pieces: cp.Expression) -> cp.Expression:
    size = min(objective.k, pieces.size)
    return cp.sum_largest(pieces, size) / size


# One entry per objective. Variables that an entry introduces are minimised over.
TRANSLATIONS: dict[type[Objective], Callable[[Any, cp.Expression], cp.Expression]] = {
    Max: lambda _, pieces: cp.max(pieces),
    MaxAbs: lambda _, pieces: cp.max(cp.abs(pieces)),
    Mean: lambda _, pieces: cp.sum(pieces) / pieces.size,
    L1: lambda _, pieces: cp.sum(cp.abs(pieces)),
    L2: lambda _, pieces: cp.norm(pieces, 2),
    Hinge: lambda _, pieces: cp.sum(cp.pos(pieces)),
    CVaR: _cvar,
    TopK: _top_k,
    ChiSquare: _chi_square,
    KL: _kl,
    PhiDivergence: _hellinger,
    Spectral: _spectral,
}
LOSSES = {"residual": lambda residuals: residuals, "absolute": cp.abs, "squared": cp.square}


def translate(objective: Objective, pieces: cp.Expression) -> cp.Expression:
    """Return ``objective`` of ``pieces`` as an expression to minimise."""
    if type(objective) not in TRANSLATIONS:
        raise TypeError(f"{type(objective).__name__} has no cvxpy form: add one to TRANSLATIONS")
    return TRANSLATIONS[type(objective)](objective, pieces)


def solve_regression(
    design: np.ndarray, targets: np.ndarray, objective: Objective, loss: str, tolerance: float
) -> float:
    """Return the least value of ``objective`` over the losses of ``design @ x - targets``."""
    pieces = LOSSES[loss](design @ cp.Variable(design.shape[1]) - targets)
    problem = cp.Problem(cp.Minimize(translate(objective, pieces)))
    problem.solve(cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"Clarabel ended {problem.status!r} on {objective!r} of {loss!r} losses")
    return float(problem.value)
