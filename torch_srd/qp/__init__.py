"""Concave quadratic programs over simplices, boxes and their products."""

from .differentiable import solve_simplex_qp
from .gram import DenseGram, FactoredGram, Gram
from .solve import check_solver, solve_qp
from .weight_set import WeightSet

Polytope = WeightSet  # TEMPORARY: use WeightSet

__all__ = [
    "DenseGram",
    "FactoredGram",
    "Gram",
    "Polytope",
    "WeightSet",
    "check_solver",
    "solve_qp",
    "solve_simplex_qp",
]
