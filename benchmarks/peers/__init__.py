"""The solvers that we race against, and the race itself."""

from .epigraph import JACOBIANS, slsqp
from .normal_tangent import ntdescent
from .quasi_newton import bfgs
from .race import Run, race
from .sampling import gradient_sampling
from .scalar import scalar_loss
from .subgradient import polyak
from .torch_optim import adam, lbfgs

__all__ = [
    "JACOBIANS",
    "Run",
    "adam",
    "bfgs",
    "gradient_sampling",
    "lbfgs",
    "ntdescent",
    "polyak",
    "race",
    "scalar_loss",
    "slsqp",
]
