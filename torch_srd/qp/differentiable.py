"""The simplex QP as a batched, differentiable torch function.

Many small problems pivot in lockstep, so that they share each NumPy call.
"""

import math
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .active_set import OVERSHOOT, ROUNDING, ridge_for
from .gram import DenseGram
from .qpth_backend import solve_simplex_batch_with_qpth
from .solve import check_solver, solve_qp
from .weight_set import WeightSet

# Lockstep solves m x m systems whatever the face, so it pays only for many small problems.
_FEWEST_PROBLEMS = 8
_MOST_VARIABLES = 32


def solve_simplex_qp(
    gram: Tensor, values: Tensor, epsilon: float | Tensor, *, solver: str = "auto"
) -> Tensor:
    """The y on the simplex that maximises `y @ values - (epsilon / 2) * y @ gram @ y`.

    The leading dimensions of the three inputs broadcast, and the result is differentiable in all
    of them. Where the maximiser is not unique, one is returned, with finite gradients.

    Args:
        gram: `(..., m, m)`, positive semidefinite and possibly singular. It is symmetrised.
        values: `(..., m)`.
        epsilon: a nonnegative number, or a tensor of shape `(...)`.
        solver: as in `SRDescent`. `"qpth"` is good to about 1e-7, and the others to rounding.

    Returns:
        `(..., m)`, with the dtype and device of `gram` and `values`. The work itself is done in
        float64 on the CPU.
    """
    check_solver(solver)
    if isinstance(epsilon, Real):
        epsilon = torch.tensor(float(epsilon), dtype=torch.float64, device="cpu")
    if not isinstance(epsilon, Tensor) or epsilon.is_complex():
        raise TypeError(f"epsilon must be a real number or tensor, got {epsilon!r}.")
    _check_types(gram, values)
    batch = _batch_shape(gram, values, epsilon)
    m = values.shape[-1]
    dtype, device = torch.promote_types(gram.dtype, values.dtype), values.device
    rounding = torch.finfo(gram.dtype).eps

    gram, values, epsilon = (tensor.cpu().double() for tensor in (gram, values, epsilon))
    _check_entries(gram, values, epsilon)
    gram = torch.lerp(gram, gram.mT, 0.5)
    _check_semidefinite(gram.detach(), rounding)
    count = math.prod(batch)
    y = _SimplexQP.apply(
        gram.expand(*batch, m, m).reshape(count, m, m),
        values.expand(*batch, m).reshape(count, m),
        epsilon.expand(batch).reshape(count),
        solver,
    )
    return y.reshape(*batch, m).to(dtype).to(device)


class _SimplexQP(torch.autograd.Function):
    """Differentiates the KKT conditions on the face that holds the solution."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor, values: Tensor, epsilon: Tensor, solver: str) -> Tensor:
        if solver == "qpth" and len(values):
            y = solve_simplex_batch_with_qpth(gram, values, epsilon)
        else:
            grams, levels, epsilons = (t.detach().numpy() for t in (gram, values, epsilon))
            y = torch.from_numpy(_solve_batch(grams, levels, epsilons, solver))
        ctx.save_for_backward(gram, epsilon, y)
        return y

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor, Tensor | None, None]:
        gram, epsilon, y = ctx.saved_tensors
        by_values = _face_response(gram, y > 0, upstream)
        # With no curvature y is piecewise constant.
        by_values = by_values / torch.where(epsilon > 0, epsilon, math.inf)[:, None]
        by_gram = by_epsilon = None
        if ctx.needs_input_grad[0]:
            by_gram = -(epsilon[:, None] * by_values)[:, :, None] * y[:, None, :]
        if ctx.needs_input_grad[2]:
            by_epsilon = -(by_values[:, None, :] @ gram @ y[:, :, None])[:, 0, 0]
        return by_gram, by_values, by_epsilon, None


def _face_response(gram: Tensor, free: Tensor, force: Tensor) -> Tensor:
    """The u that maximises `u @ force - u @ gram @ u / 2`, sums to 0 and is 0 where not `free`.

    Flat directions, in which there is no maximum, are left out.
    """
    if not len(gram):
        return force
    # Only the free rows are gathered. The shortest comes first, and balances the others.
    squares = gram.detach().diagonal(dim1=1, dim2=2).abs()
    order = torch.where(free, squares, math.inf).argsort(1)[:, : int(free.sum(1).max())]
    rows = torch.arange(len(gram), device="cpu")[:, None]
    block = gram[rows[:, :, None], order[:, :, None], order[:, None, :]]
    differences = block[:, 1:] - block[:, :1]
    hessian = differences[:, :, 1:] - differences[:, :, :1]

    # Equilibrating makes the pseudo-inverse judge each row by its own size.
    others = order[:, 1:]
    sizes = squares.gather(1, others)
    scale = torch.where(free.gather(1, others) & (sizes > 0), sizes.rsqrt(), 0.0)
    hessian = hessian * scale[:, :, None] * scale[:, None, :]
    flat = 4 * order.shape[1] * torch.finfo(gram.dtype).eps
    inverse = torch.linalg.pinv(hessian, atol=flat, hermitian=True)
    reduced = scale * (force.gather(1, others) - force.gather(1, order[:, :1]))
    moves = scale * (inverse @ reduced[:, :, None])[:, :, 0]
    moves = torch.cat((-moves.sum(1, keepdim=True), moves), 1)
    return torch.zeros_like(force).scatter(1, order, moves)


def _check_types(gram: Tensor, values: Tensor) -> None:
    for name, tensor in (("gram", gram), ("values", values)):
        if not isinstance(tensor, Tensor):
            raise TypeError(
                f"{name} must be a tensor, got {type(tensor).__name__}. Use torch.as_tensor."
            )
        if not tensor.is_floating_point():
            raise TypeError(
                f"{name} must have a floating-point dtype, got {tensor.dtype}. Use .double()."
            )
    if gram.device != values.device:
        raise ValueError(
            f"gram and values must be on one device, got {gram.device} and {values.device}."
        )


def _batch_shape(gram: Tensor, values: Tensor, epsilon: Tensor) -> torch.Size:
    shapes = f"got shapes {tuple(gram.shape)} and {tuple(values.shape)}"
    if values.ndim < 1 or gram.shape[-2:] != 2 * values.shape[-1:]:
        raise ValueError(f"gram must have shape (..., m, m) and values (..., m), {shapes}.")
    if values.shape[-1] == 0:
        raise ValueError(f"the simplex is empty: m must be at least 1, {shapes}.")
    batches = (tuple(gram.shape[:-2]), tuple(values.shape[:-1]), tuple(epsilon.shape))
    try:
        return torch.Size(np.broadcast_shapes(*batches))
    except ValueError:
        raise ValueError(
            f"the batch shapes of gram, values and epsilon must broadcast, got {batches}."
        ) from None


def _check_entries(gram: Tensor, values: Tensor, epsilon: Tensor) -> None:
    for name, tensor in (("gram", gram), ("values", values), ("epsilon", epsilon)):
        entries = tensor.detach().numpy()
        finite = np.isfinite(entries)
        if not finite.all():
            raise ValueError(f"{name} must be finite, got {entries[~finite][0]}.")
    if (epsilon < 0).any():
        raise ValueError(f"epsilon must be nonnegative, got {epsilon.min().item()}.")


def _check_semidefinite(gram: Tensor, rounding: float) -> None:
    """Reject a matrix that is indefinite by far more than its rounding errors could explain."""
    shifted = gram.clone()
    diagonal = shifted.diagonal(dim1=-2, dim2=-1)
    diagonal += (1e-4 + 4 * gram.shape[-1] * rounding) * diagonal.amax(-1, keepdim=True) + 1e-300
    failed = torch.linalg.cholesky_ex(shifted).info > 0
    if failed.any():
        lowest = torch.linalg.eigvalsh(gram[failed]).min().item()
        raise ValueError(
            f"gram must be positive semidefinite, like J @ J.mT, but has eigenvalue {lowest:.3g}."
        )


def _solve_batch(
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
        problem = DenseGram(grams[i]), values[i], epsilons[i], WeightSet.simplex(m)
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
