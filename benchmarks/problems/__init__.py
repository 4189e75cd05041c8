"""Problems shared by the tests and the benchmarks."""

from .awkward import AWKWARD
from .classics import CLASSICS
from .data import breast_cancer, cvxpy_optimum, diabetes, digits, randhie, regression
from .fits import FITS
from .paper import chebyshev_rosenbrock, marginal_function, max_of_quadratics, min_of_quadratics
from .problem import Problem
from .programs import PROGRAMS

MINIMAX: list[Problem] = [*CLASSICS, *FITS, *PROGRAMS]

__all__ = [
    "AWKWARD",
    "MINIMAX",
    "Problem",
    "breast_cancer",
    "chebyshev_rosenbrock",
    "cvxpy_optimum",
    "diabetes",
    "digits",
    "marginal_function",
    "max_of_quadratics",
    "min_of_quadratics",
    "randhie",
    "regression",
]
