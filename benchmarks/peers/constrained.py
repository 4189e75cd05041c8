"""Solvers for constraints. PyGRANSO and Cooper are not dependencies: install them to compare."""

import contextlib
import importlib
import io
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import scipy.optimize
import torch
from torch import Tensor, nn

from ..problems.hock_schittkowski import Program


def slsqp(program: Program) -> tuple[float, float]:
    """Return the value and the violation. One forward pass serves the values and the Jacobian."""
    _, margins, _ = program.functions(*torch.ones(len(program.start)))
    split = 1 + len(margins)

    @lru_cache(1)
    def forward(key: bytes) -> tuple[Tensor, Tensor]:
        x = torch.tensor(np.frombuffer(key), requires_grad=True)
        cost, margins, equalities = program.functions(*x)
        return x, torch.stack([cost, *margins, *equalities])

    @lru_cache(1)
    def backward(key: bytes) -> np.ndarray:
        x, values = forward(key)
        return np.array([torch.autograd.grad(v, x, retain_graph=True)[0].numpy() for v in values])

    def part(rows: int | slice) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {
            "fun": lambda x: forward(x.tobytes())[1].detach().numpy()[rows].copy(),
            "jac": lambda x: backward(x.tobytes())[rows].copy(),
        }

    rules = [{"type": "ineq", **part(slice(1, split))}, {"type": "eq", **part(slice(split, None))}]
    x = scipy.optimize.minimize(
        x0=np.array(program.start, dtype=float),
        method="SLSQP",
        bounds=program.bounds,
        constraints=rules,
        options={"ftol": 1e-12, "maxiter": 1000},
        **part(0),
    ).x
    values = forward(x.tobytes())[1].detach().numpy()
    return values[0], max([0, *-values[1:split], *np.abs(values[split:])])


def pygranso(program: Callable[[Tensor], tuple[Tensor, Tensor]], start: Tensor) -> Tensor:
    """Return PyGRANSO's best point, for a cost and inequalities ≤ 0."""
    # PyGRANSO 1.2 imports this name, which NumPy 2 has dropped.
    importlib.import_module("numpy.core.numeric").Inf = np.inf
    from pygranso.pygranso import pygranso as solve
    from pygranso.pygransoStruct import pygransoStruct as Struct

    def combined(variables: Struct) -> list[object]:
        cost, limits = program(variables.x[:, 0])
        inequalities = Struct()
        inequalities.c = limits[:, None]
        return [cost, inequalities, None]

    options = Struct()
    options.torch_device, options.x0 = torch.device("cpu"), start[:, None].clone()
    options.print_level, options.quadprog_info_msg, options.maxclocktime = 0, False, 20
    with contextlib.redirect_stdout(io.StringIO()):
        result = solve(var_spec={"x": [len(start), 1]}, combined_fn=combined, user_opts=options)
    return getattr(result, "best", result.final).x[:, 0].detach()


def cooper(
    model: nn.Module,
    program: Callable[[], tuple[Tensor, Tensor]],
    rates: tuple[float, float],
    steps: int,
) -> None:
    """Adam with a cosine schedule on the Lagrangian, and gradient ascent on the multipliers."""
    import cooper as library

    class Problem(library.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.limits = library.Constraint(
                constraint_type=library.ConstraintType.INEQUALITY,
                multiplier=library.multipliers.DenseMultiplier(len(program()[1])),
            )

        def compute_cmp_state(self) -> object:
            loss, limits = program()
            observed = {self.limits: library.ConstraintState(violation=limits)}
            return library.CMPState(loss=loss, observed_constraints=observed)

    problem, primal = Problem(), torch.optim.Adam(model.parameters(), rates[0])
    dual = torch.optim.SGD(problem.dual_parameters(), rates[1], maximize=True)
    opt = library.optim.SimultaneousOptimizer(
        problem, primal_optimizers=primal, dual_optimizers=dual
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(primal, steps)
    for _ in range(steps):
        opt.roll()
        schedule.step()
