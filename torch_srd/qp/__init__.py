"""The set of the weights, and concave quadratic programs over it."""

from .differentiable import solve_simplex_qp
from .gram import DenseGram, FactoredGram, Gram
from .solve import check_solver, solve_qp
from .weight_set import WeightSet

__all__ = [
    "DenseGram",
    "FactoredGram",
    "Gram",
    "WeightSet",
    "check_solver",
    "solve_qp",
    "solve_simplex_qp",
]
