"""Concave quadratic programs over simplices, boxes and their products."""

from .differentiable import solve_simplex_qp
from .gram import DenseGram, FactoredGram, Gram
from .polytope import Polytope
from .solve import check_solver, solve_qp

__all__ = [
    "DenseGram",
    "FactoredGram",
    "Gram",
    "Polytope",
    "check_solver",
    "solve_qp",
    "solve_simplex_qp",
]
