"""A PyTorch optimizer for worst-group, CVaR, minimax and other nonsmooth objectives."""

from .info import StepInfo
from .methods.outcome import Status
from .minimize import Result, minimize
from .monitoring import log_to_tensorboard
from .objectives.base import Objective
from .objectives.extremes import Max, MaxAbs
from .objectives.separable import L1, Mean
from .objectives.sum import Sum
from .objectives.tail import CVaR
from .optimizer import SRDescent
from .pieces.chunks import Chunked
from .pieces.given import WithJacobian
from .pieces.groups import group_means
from .qp import solve_simplex_qp

__all__ = [
    "CVaR",
    "Chunked",
    "L1",
    "Max",
    "MaxAbs",
    "Mean",
    "Objective",
    "Result",
    "SRDescent",
    "Status",
    "StepInfo",
    "Sum",
    "WithJacobian",
    "group_means",
    "log_to_tensorboard",
    "minimize",
    "solve_simplex_qp",
]
