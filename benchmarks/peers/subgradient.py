"""The subgradient method with Polyak's step."""

import math

from ..problems import Problem
from .scalar import Oracle


def polyak(problem: Problem) -> None:
    """Step by (f − f*)/‖g‖² along −g. Alone among the solvers, it is told the optimum."""
    if math.isnan(problem.optimum):
        raise ValueError(f"polyak needs the optimal value, but {problem.name} stores none.")
    oracle, x = Oracle(problem), problem.start.numpy()
    while True:
        value, gradient = oracle.value_and_gradient(x)
        gap, square = value - problem.optimum, gradient.dot(gradient)
        if not (0 < gap < math.inf and 0 < square < math.inf):
            return
        x = x - gap / square * gradient
