"""The optimizers of `torch.optim`, on the nonsmooth loss."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from ..problems import Problem
from .scalar import scalar_loss


def adam(problem: Problem, lr: float, steps: int) -> None:
    """Take ``steps`` of Kingma and Ba's Adam, as the rate falls from ``lr`` to zero on a cosine."""
    loss, x = scalar_loss(problem.objective), problem.start.clone().requires_grad_()
    # The fused kernel and a rate set by hand are the quickest way to run it.
    optimizer = torch.optim.Adam([x], lr, fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = lr * (1 + math.cos(math.pi * step / steps)) / 2
        x.grad = None
        loss(problem.pieces(x)).backward()
        optimizer.step()
    # Only points that are evaluated count in a race.
    problem.pieces(x.detach())


def lbfgs(problem: Problem, history: int = 100) -> None:
    """Run L-BFGS with a strong Wolfe search, and restart it for as long as that helps."""
    loss, x = scalar_loss(problem.objective), problem.start.clone().requires_grad_()
    lowest, best = math.inf, problem.start

    def closure() -> Tensor:
        nonlocal lowest, best
        x.grad = None
        value = loss(problem.pieces(x))
        number = value.item()
        if number < lowest:
            lowest, best = number, x.detach().clone()
        elif math.isnan(number):
            raise FloatingPointError("the line search cannot recover from NaN.")
        value.backward()
        return value

    while True:
        before = lowest
        optimizer = torch.optim.LBFGS(
            [x],
            max_iter=10**9,
            tolerance_grad=0,
            tolerance_change=0,
            history_size=history,
            line_search_fn="strong_wolfe",
        )
        with suppress(ArithmeticError):
            optimizer.step(closure)
        if not lowest < before:
            return
        x.detach().copy_(best)
