"""A problem as the peers see it: one nonsmooth loss, and a subgradient by autograd."""

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np
import torch
from torch import Tensor

from torch_srd import L1, Max, MaxAbs, Mean, Min, Objective, Sum
from torch_srd.objectives.tail import TailMean

from ..problems import Problem

Pieces = Tensor | tuple[Tensor, ...]

_PLAIN: dict[type, Callable[[Tensor], Tensor]] = {
    Max: torch.max,
    Min: torch.min,
    MaxAbs: lambda c: c.abs().max(),
    Mean: torch.mean,
    L1: lambda c: c.abs().sum(),
}


def scalar_loss(objective: Objective) -> Callable[[Pieces], Tensor]:
    """Return ``objective`` in plain torch, so that no peer pays for our checks and conversions."""
    if isinstance(objective, Sum):
        terms = [scalar_loss(term) for term in objective.terms]
        return lambda parts: reduce(torch.add, [h(c) for h, c in zip(terms, parts, strict=True)])
    if isinstance(objective, TailMean):
        plain = partial(_tail_mean, objective)
    elif type(objective) in _PLAIN:
        plain = _PLAIN[type(objective)]
    else:
        return objective
    return lambda pieces: plain(flatten(pieces))


def flatten(pieces: Pieces) -> Tensor:
    """Return the pieces as one vector, adding nothing to the graph if they already are."""
    if isinstance(pieces, Tensor):
        return pieces.flatten()
    return torch.cat([flatten(part) for part in pieces])


def _tail_mean(objective: TailMean, pieces: Tensor) -> Tensor:
    size = objective._tail_size(len(pieces))
    count = math.ceil(size)
    worst = pieces.topk(count, sorted=False).values
    # In a fractional tail, the least of the worst pieces counts only in part.
    return worst.mean() if count == size else (worst.sum() - (count - size) * worst.min()) / size


class Oracle:
    """The loss and its subgradients at NumPy points."""

    def __init__(self, problem: Problem) -> None:
        self._pieces, self._loss = problem.pieces, scalar_loss(problem.objective)

    def value(self, x: np.ndarray) -> float:
        """Return f(x), without building a graph."""
        with torch.no_grad():
            return self._loss(self._pieces(torch.from_numpy(x))).item()

    def evaluate(self, x: np.ndarray) -> tuple[float, Callable[[], np.ndarray]]:
        """Return f(x), and a function that runs the backward pass, to be called at most once."""
        leaf = torch.from_numpy(x).requires_grad_()
        loss = self._loss(self._pieces(leaf))
        return loss.item(), lambda: torch.autograd.grad(loss, leaf)[0].numpy()

    def value_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        value, backward = self.evaluate(x)
        return value, backward()

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self.value_and_gradient(x)[1]
