"""What people fit residuals with. Each runs for a given time, and leaves its fit in the network."""

import time
from collections.abc import Callable

import numpy as np
import torch
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from torch import Tensor
from torch.func import functional_call, grad, vmap
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from ..problems.equations import Instance

# Transtrum and Sethna's (2012): the step of the finite difference, and the most acceleration.
_DIFFERENCE, _MOST_ACCELERATION = 0.1, 0.75


def _timer(seconds: float) -> Callable[[], float]:
    """Return the fraction of the time that has passed."""
    started = time.perf_counter()
    return lambda: (time.perf_counter() - started) / seconds


def jacobian(instance: Instance) -> np.ndarray:
    network, equation = instance.network, instance.equation
    parameters = {name: p.detach() for name, p in network.named_parameters()}

    def u(at: dict[str, Tensor], x: Tensor) -> Tensor:
        return functional_call(network, at, (x,))[0]

    def inside(at: dict[str, Tensor], x: Tensor) -> Tensor:
        if equation.operator is None:
            return u(at, x)
        (first, pull, value), axes = _slopes(lambda z: u(at, z), x), torch.eye(len(x)).to(x)
        return equation.operator(
            value, first, [pull(axes[k])[0][k] for k in range(equation.curved)]
        )

    blocks = [
        torch.cat([part.flatten(1) for part in vmap(grad(f), (None, 0))(parameters, x).values()], 1)
        for f, x in ((inside, instance.inside), (u, instance.boundary))
        if len(x)
    ]
    return torch.cat(blocks).numpy()


def _slopes(u: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Callable, Tensor]:
    return torch.func.vjp(torch.func.grad_and_value(u), x, has_aux=True)


def levenberg_marquardt(instance: Instance, seconds: float) -> None:
    """With geodesic acceleration, on the smaller Gram matrix, by NumPy's and SciPy's BLAS."""
    parameters, elapsed = list(instance.network.parameters()), _timer(seconds)

    def residuals(at: np.ndarray) -> np.ndarray:
        vector_to_parameters(torch.from_numpy(at.copy()), parameters)
        return torch.cat(instance.residuals()).detach().numpy()

    x, damping = parameters_to_vector(parameters).detach().numpy().copy(), None
    while elapsed() < 1:
        r, rows = residuals(x), jacobian(instance)
        wide = len(rows) <= len(x)
        gram = rows @ rows.T if wide else rows.T @ rows
        damping = damping or 1e-3 * gram.trace()
        while elapsed() < 1:
            damping *= 2
            matrix = gram.copy()
            matrix.flat[:: len(gram) + 1] += damping
            try:
                factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
            except LinAlgError:
                continue
            inverse = lambda v, f=factor: cho_solve(f, v, check_finite=False)
            solve = lambda v, j=rows, w=wide, i=inverse: -(i(v) @ j if w else i(v @ j))
            velocity = solve(r)
            slope = (residuals(x + _DIFFERENCE * velocity) - r) / _DIFFERENCE
            acceleration = solve(2 / _DIFFERENCE * (slope - rows @ velocity))
            if np.linalg.norm(acceleration) > _MOST_ACCELERATION * np.linalg.norm(velocity):
                continue
            trial = x + velocity + acceleration / 2
            if np.linalg.norm(residuals(trial)) < np.linalg.norm(r):
                x, damping = trial, damping / 2 / 3
                break
    residuals(x)


def _loss(instance: Instance) -> Tensor:
    instance.network.zero_grad()
    loss = sum(part.square().mean() for part in instance.residuals())
    loss.backward(inputs=list(instance.network.parameters()))
    return loss


def adam_then_lbfgs(instance: Instance, seconds: float) -> None:
    """A quarter of the time goes to Adam."""
    parameters, elapsed = list(instance.network.parameters()), _timer(seconds)
    adam = torch.optim.Adam(parameters, 1e-2)
    while elapsed() < 0.25:
        adam.step(lambda: _loss(instance))
    tolerances = {"tolerance_grad": 0, "tolerance_change": 0}
    lbfgs = torch.optim.LBFGS(parameters, line_search_fn="strong_wolfe", **tolerances)
    while elapsed() < 1:
        lbfgs.step(lambda: _loss(instance))


def soap(instance: Instance, seconds: float, rate: float = 1e-2) -> None:
    """Vyas and others' SOAP (2024): Adam in the gradients' principal axes. The rate falls to 0."""
    parameters, elapsed = list(instance.network.parameters()), _timer(seconds)
    matrices = [p.data.view(len(p), -1) for p in parameters]
    means, squares = ([torch.zeros_like(m) for m in matrices] for _ in range(2))
    moments = [[m.new_zeros(size, size) for size in m.shape] for m in matrices]
    bases, step, beta = [[] for _ in matrices], 0, 0.95
    while (fraction := elapsed()) < 1:
        _loss(instance)
        step += 1
        for k, (parameter, matrix) in enumerate(zip(parameters, matrices)):
            gradient = parameter.grad.view_as(matrix)
            moments[k][0].lerp_(gradient @ gradient.T, 1 - beta)
            moments[k][1].lerp_(gradient.T @ gradient, 1 - beta)
            if step == 1:
                bases[k] = [torch.linalg.eigh(side)[1].flip(1) for side in moments[k]]
            elif step % 2:
                bases[k] = [torch.linalg.qr(s @ q)[0] for s, q in zip(moments[k], bases[k])]
            left, right = bases[k]
            means[k].lerp_(gradient, 1 - beta)
            squares[k].lerp_((left.T @ gradient @ right).square(), 1 - beta)
            scaled = left.T @ means[k] @ right / (squares[k].sqrt() + 1e-8)
            length = rate * (1 - fraction) * min(step / 20, 1) / (1 - beta**step) ** 0.5
            matrix.sub_(left @ scaled.clamp(-1, 1) @ right.T, alpha=length)
