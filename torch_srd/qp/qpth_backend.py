"""The same problems, solved by qpth's interior-point method.

On a singular Hessian qpth now and then ends far from the optimum and does not say so. Each answer's
duality gap is therefore checked, and the default solver finishes one that falls short.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ..memory import check_fits
from .direct import solve_directly
from .gram import DenseGram, Gram
from .weight_set import WeightSet

# qpth factorises the Hessian, so it needs a ridge, relative to data scaled to size one.
_RIDGE = 1e-10
_MAX_GAP = 1e-7  # About what qpth reaches when it does converge.
_MATRICES = 12  # It holds at least so many with a row and a column for each weight.


def load_qpth() -> Callable[..., Any]:
    """qpth's `QPFunction`, or an ImportError that says how to get it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Its docstrings hold invalid escape sequences.
            from qpth.qp import QPFunction
    except ImportError as error:
        raise ImportError(
            'solver="qpth" needs the qpth package: pip install "torch_srd[qpth]". That installs '
            "NumPy 1. To keep NumPy 2, or from Python 3.13 on: "
            "pip install cvxpy && pip install --no-deps qpth"
        ) from error
    return QPFunction


def solve_with_qpth(
    gram: Gram, values: np.ndarray, epsilon: float, polytope: WeightSet
) -> np.ndarray:
    """The maximiser to qpth's accuracy, made exactly feasible."""
    y = polytope.maximiser(values)
    kept = polytope.movable.nonzero()[0]
    if not len(kept):
        return y
    request, cure = f'solver="qpth" on {len(kept):,} weights', 'Use solver="auto".'
    check_fits(_MATRICES * 8 * len(kept) ** 2, torch.device("cpu"), request, cure)

    # An interior-point method needs an interior, so the fixed variables are substituted out. So
    # are the sums: with several equalities and a singular Hessian, qpth ends at infeasible points.
    y[kept] = polytope.centre[kept]
    part = polytope.restrict(kept, y)
    slope = (values - epsilon * gram.times(y))[kept]
    sums = np.zeros((len(kept), len(part.sums)))
    for column, (start, stop, _) in enumerate(part.sums):
        sums[start:stop, column] = 1.0
        slope[start:stop] -= slope[start:stop].max()
    basis = np.linalg.qr(sums, mode="complete")[0][:, len(part.sums) :]
    if not basis.size:
        return polytope.repair(y)

    unit = part.width.max()
    capped = np.isfinite(part.upper)
    hessian = (epsilon * unit) * (basis.T @ gram.block(kept) @ basis)
    inequalities = np.vstack((-basis, basis[capped]))
    limits = np.concatenate((y[kept] - part.lower, (part.upper - y[kept])[capped])) / unit
    data = (hessian[None], (slope @ basis)[None], inequalities, limits, np.empty(0), np.empty(0))
    move = _run_qpth(*(torch.from_numpy(array) for array in data))[0].numpy()
    y[kept] += unit * (basis @ np.nan_to_num(move, posinf=0.0, neginf=0.0))
    return _checked(gram, values, epsilon, polytope, polytope.repair(y))


def solve_simplex_batch_with_qpth(
    grams: torch.Tensor, values: torch.Tensor, epsilons: torch.Tensor
) -> torch.Tensor:
    """The maximisers to qpth's accuracy, with exact zeros, from which gradients read the face."""
    m = values.shape[1]
    hessians = epsilons[:, None, None] * grams
    values = values - values.amax(1, keepdim=True)
    bounds = (-values.new_ones(m).diag(), values.new_zeros(m))
    y = _run_qpth(hessians, values, *bounds, values.new_ones(1, m), values.new_ones(1))
    y = y.nan_to_num(0.0, 0.0, 0.0)

    # Of a weight and its multiplier, the smaller is the one that is zero at the optimum.
    slope = values - (hessians @ y[:, :, None])[:, :, 0]
    multipliers = slope.gather(1, y.argmax(1, keepdim=True)) - slope
    y = torch.where(y * _scale(hessians, values)[:, None] >= multipliers, y.clamp(min=1e-300), 0.0)
    y /= y.sum(1, keepdim=True)
    simplex = WeightSet.simplex(m)
    arrays = (tensor.detach().numpy() for tensor in (grams, values, epsilons, y))
    with np.errstate(all="ignore"):
        for gram, row, epsilon, weights in zip(*arrays):
            weights[:] = _checked(DenseGram(gram), row, epsilon, simplex, weights)
    return y


def _checked(
    gram: Gram, values: np.ndarray, epsilon: float, polytope: WeightSet, y: np.ndarray
) -> np.ndarray:
    """`y` if its duality gap is as small as qpth can make it, and otherwise the maximiser."""
    slope = values - epsilon * gram.times(y)
    vertex = polytope.maximiser(slope)
    terms = np.ptp(values) + epsilon * gram.norms * gram.norms.dot(np.abs(y))
    if slope.dot(vertex - y) <= _MAX_GAP * terms.dot(np.abs(vertex) + np.abs(y)):
        return y
    return solve_directly(gram, values, epsilon, polytope, y, compiled=False)


def _scale(hessian: torch.Tensor, slope: torch.Tensor) -> torch.Tensor:
    scale = torch.maximum(hessian.abs().amax((1, 2)), slope.abs().amax(1))
    return torch.where(scale > 0, scale, 1.0)


def _run_qpth(
    hessian: torch.Tensor, slope: torch.Tensor, *constraints: torch.Tensor
) -> torch.Tensor:
    """Maximise a batch of `slope @ y - y @ hessian @ y / 2` under qpth's G, h, A and b."""
    scale = _scale(hessian, slope)
    hessian = hessian / scale[:, None, None]
    ridge = _RIDGE - 2 * torch.linalg.eigvalsh(hessian)[:, 0].clamp(max=0.0)
    hessian = hessian + torch.diag_embed(ridge[:, None].expand_as(slope))
    solve = load_qpth()(eps=1e-14, verbose=-1, notImprovedLim=10, maxIter=60, check_Q_spd=False)
    return solve(hessian, -slope / scale[:, None], *constraints)
