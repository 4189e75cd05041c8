"""The entry point, which chooses among the methods."""

import numpy as np

from .direct import load_kernel, pivot_compiled, solve_directly
from .gram import Gram
from .qpth_backend import load_qpth, solve_with_qpth
from .screening import is_tall, solve_screened
from .weight_set import WeightSet

SOLVERS = ("auto", "numpy", "qpth")
_QUICK_SIZE = 128  # Up to this many variables, a warm start goes straight to the compiled pivots.
_QUICK_PIVOTS = 300  # Enough to change every one of them twice.


def check_solver(name: str) -> None:
    """Raise ValueError if there is no such solver, and ImportError if it is not installed."""
    if name not in SOLVERS:
        raise ValueError(f"solver must be one of {SOLVERS}, got {name!r}.")
    if name == "qpth":
        load_qpth()


def solve_qp(
    gram: Gram,
    values: np.ndarray,
    epsilon: float,
    polytope: WeightSet,
    start: np.ndarray | None = None,
    solver: str = "auto",
) -> np.ndarray:
    """The y in `polytope` that maximises `y @ values - (epsilon / 2) * y @ K @ y`.

    `start` is any feasible point, best the solution for nearby data, and is left unchanged. The
    data must be finite and `epsilon` nonnegative; for speed, neither is checked.
    """
    check_solver(solver)
    if not values.shape == gram.norms.shape == polytope.lower.shape:
        raise ValueError(
            f"values of shape {values.shape} do not fit a Gram matrix of {len(gram.norms)} rows "
            f"and a polytope of {len(polytope.lower)} variables."
        )
    if start is not None and start.shape != values.shape:
        raise ValueError(f"start must have shape {values.shape}, got {start.shape}.")
    if epsilon == 0:
        return polytope.maximiser(values)
    compiled = solver == "auto" and load_kernel() is not None
    if compiled and start is not None and len(values) <= _QUICK_SIZE:
        # Nearly every small problem ends here, for less than the lines below would cost.
        y = start.copy()
        if pivot_compiled(gram, values, epsilon, polytope, y, _QUICK_PIVOTS):
            return y
    # Ratio tests divide by zero on purpose, and every step is checked before it is taken.
    with np.errstate(all="ignore"):
        if solver == "qpth":
            return solve_with_qpth(gram, values, epsilon, polytope)
        if start is None:
            start = polytope.maximiser(values)
        solve = solve_screened if is_tall(gram) else solve_directly
        return solve(gram, values, epsilon, polytope, start, compiled)
