"""One clock, one counter and one stopping rule for every solver."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np
import torch
from torch import Tensor

from ..problems import Problem
from .scalar import Pieces, scalar_loss


@dataclass(frozen=True)
class Run:
    """How one solver did on one problem.

    Attributes:
        reached: Whether it evaluated a point at or below the target in time.
        seconds: The time until the run ended, for whatever reason, less the bookkeeping.
        calls: The number of calls of ``pieces``.
        best: The lowest finite value seen in time, or infinity.
        trace: (seconds, best) at each improvement.
    """

    reached: bool
    seconds: float
    calls: int
    best: float
    trace: list[tuple[float, float]]


class _Finished(BaseException):
    """Ends a run. It is no `Exception`, so that a solver's own fallbacks cannot swallow it."""


def race(solver: Callable[[Problem], None], problem: Problem, target: float, seconds: float) -> Run:
    """Run ``solver`` until it evaluates a value of at most ``target``, or for ``seconds``.

    Arithmetic and factorisation errors end the run as a failure. Other errors propagate. Run each
    solver once beforehand: torch.optim and torch.func spend seconds on imports at first use.
    """
    loss = scalar_loss(problem.objective)
    calls, best, trace = 0, math.inf, []

    def pieces(x: Tensor) -> Pieces:
        nonlocal calls, best, origin
        result = problem.pieces(x)
        paused = perf_counter()
        elapsed = paused - origin
        calls += 1
        # Under a torch.func transform, x is a wrapper that may hold no single point.
        if elapsed <= seconds and not torch._C._functorch.is_functorch_wrapped_tensor(x):
            with torch.no_grad():
                value = loss(result).item()
            if -math.inf < value < best:
                best = value
                trace.append((elapsed, best))
        origin += perf_counter() - paused
        if best <= target or elapsed > seconds:
            raise _Finished
        return result

    watched = replace(problem, pieces=pieces, start=problem.start.clone())
    failures = ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError
    with suppress(_Finished, *failures), np.errstate(all="ignore"):
        origin = perf_counter()
        solver(watched)
    if trace and best <= target:
        return Run(True, trace[-1][0], calls, best, trace)
    return Run(False, perf_counter() - origin, calls, best, trace)
