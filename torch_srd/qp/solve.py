"""The entry point, which chooses among the methods."""

import numpy as np

from .active_set import pivot
from .gram import Gram
from .polytope import Polytope
from .qpth_backend import load_qpth, solve_with_qpth
from .simplex_active_set import pivot_on_simplex

SOLVERS = ("auto", "qpth")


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
    polytope: Polytope,
    start: np.ndarray | None = None,
    solver: str = "auto",
) -> np.ndarray:
    """The y in `polytope` that maximises `y @ values - (epsilon / 2) * y @ K @ y`."""
    check_solver(solver)
    with np.errstate(all="ignore"):
        if solver == "qpth":
            return solve_with_qpth(gram, values, epsilon, polytope)
        y = polytope.maximiser(values) if start is None else start.copy()
        limit = 100 + 20 * len(y)
        if not (polytope.is_simplex and pivot_on_simplex(gram, values, epsilon, y, limit)):
            pivot(gram, values, epsilon, polytope, y, limit)
        return y
