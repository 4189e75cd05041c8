"""One call that runs the optimizer to the end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .arguments import check_count
from .info import StepInfo
from .methods.outcome import Status
from .objectives.base import Objective
from .optimizer import Control, SRDescent

_CUT_SHORT = "Stopped by max_steps or the callback before the tolerance was met."


@dataclass(frozen=True, eq=False)
class Result:
    """What `minimize` found, under SciPy's names.

    Attributes:
        x: the final point, shaped like `x0`.
        fun: the objective there.
        success: whether `status` is `CONVERGED`.
        status: `RUNNING` if the run was cut short.
        message: why the run ended. If it was cut short, `info.message` follows that.
        nit: the number of steps.
        nfev: the number of calls of `fn`.
        info: the last step's report, with its stationarity, gap and weights.
    """

    x: Tensor
    fun: float
    success: bool
    status: Status
    message: str
    nit: int
    nfev: int
    info: StepInfo


def minimize(
    fn: Callable[..., Any],
    x0: Tensor | ArrayLike,
    objective: Objective | None = None,
    *,
    args: Any = (),
    bounds: Any = None,
    max_steps: int = 100_000,
    progress: bool = False,
    callback: Callable[[Tensor, StepInfo], bool | None] | None = None,
    **options: Any,
) -> Result:
    """Minimise `objective(fn(x))` from `x0`.

    Args:
        fn: takes a tensor shaped like `x0`, and returns the pieces.
        x0: the start, which is left unchanged. Lists and integers become float64.
        objective: how the pieces combine. The default is `Max()`.
        args: further arguments for `fn`.
        bounds: one (low, high) pair for each entry of `x0` or one for all, where None is no
            bound; or a `scipy.optimize.Bounds`.
        max_steps: the most steps to take.
        progress: whether to show a progress bar.
        callback: called with a copy of x and the report after each step. Return True to stop.
        **options: passed on to `SRDescent`. Here `batches` defaults to "fixed", and `distributed`
            to False.
    """
    check_count("max_steps", max_steps)
    x = x0.detach().clone() if isinstance(x0, Tensor) else torch.tensor(np.asarray(x0))
    x = (x if x.is_floating_point() or x.is_complex() else x.double()).requires_grad_()
    if bounds is not None:
        options["bounds"] = _ends(bounds, x.shape)
    args = args if isinstance(args, tuple) else (args,)
    opt = SRDescent([x], objective, **{"batches": "fixed", "distributed": False, **options})
    closure = lambda: fn(x, *args)
    calls, bar, grad = 0, None, torch.is_grad_enabled()
    if progress:
        from tqdm.auto import tqdm

        bar = tqdm(unit=" steps")

    def proceed(info: StepInfo) -> bool:
        nonlocal calls
        calls += info.closure_calls
        if bar is not None:
            bar.set_postfix(value=info.value, stationarity=info.stationarity, refresh=False)
            bar.update()
        if callback is not None:
            with torch.set_grad_enabled(grad):
                if callback(x.detach().clone(), info):
                    return False
        return info.status is Status.RUNNING and info.step < max_steps

    try:
        Control(opt).step_while(closure, proceed)
    finally:
        if bar is not None:
            bar.close()
    info = opt.info
    success = info.status is Status.CONVERGED
    message = info.message if opt.done else f"{_CUT_SHORT} {info.message}"
    return Result(x.detach(), info.value, success, info.status, message, info.step, calls, info)


def _ends(bounds: Any, shape: torch.Size) -> tuple[np.ndarray, ...]:
    """Turn SciPy's forms of bounds into a low and a high array."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        ends = [np.asarray(bounds.lb, dtype=float), np.asarray(bounds.ub, dtype=float)]
    else:
        pairs = np.array(bounds.tolist() if isinstance(bounds, Tensor) else list(bounds), object)
        if pairs.shape not in ((shape.numel(), 2), (1, 2)):
            raise ValueError(
                f"bounds must have one (low, high) pair for each of the {shape.numel()} variables, "
                f"got shape {pairs.shape}."
            )
        ends = [
            np.array([far if end is None else float(end) for end in column])
            for column, far in zip(pairs.T, (-np.inf, np.inf))
        ]
    return tuple(end.reshape(shape) if end.size == shape.numel() else end for end in ends)
