"""A PyTorch optimizer for worst-group, CVaR, minimax and other nonsmooth objectives."""

from .checkpoint.pickles import register_former_names as _register_former_names
from .closure.chunks import Chunked
from .held_out.evaluation import evaluate
from .held_out.fitting import fit
from .held_out.inference import infer_groups
from .held_out.tuner import ValidationTuner
from .info import StepInfo
from .methods.outcome import Status
from .minimize import Result, minimize
from .monitoring import log_to_tensorboard
from .objectives.at_most import AtMost
from .objectives.base import Objective
from .objectives.divergences.chi_square import ChiSquare
from .objectives.divergences.kl import KL
from .objectives.divergences.phi_divergence import PhiDivergence
from .objectives.eigenvalue import MaxEigenvalue
from .objectives.extremes import Max, MaxAbs, Min, SumOfMax
from .objectives.marginal.quadratic import MarginalQP
from .objectives.marginal.smooth import Marginal
from .objectives.norm import L2, SumOfNorms
from .objectives.separable import L1, Hinge, Mean
from .objectives.spectral import Spectral
from .objectives.sum import Sum
from .objectives.tail import CVaR, TopK
from .optimizer import SRDescent
from .oracles.bundle import Bundle
from .oracles.goldstein import Goldstein
from .oracles.moreau import Moreau
from .oracles.protocol import Oracle, ScalarFunction
from .pieces.groups import group_means
from .pieces.wrappers import Constrained, Weighted, WithJacobian
from .qp import solve_simplex_qp
from .robust_loss import RobustLoss

_register_former_names()

__all__ = [
    "AtMost",
    "Bundle",
    "CVaR",
    "ChiSquare",
    "Chunked",
    "Constrained",
    "Goldstein",
    "Hinge",
    "KL",
    "L1",
    "L2",
    "Marginal",
    "MarginalQP",
    "Max",
    "MaxAbs",
    "MaxEigenvalue",
    "Mean",
    "Min",
    "Moreau",
    "Objective",
    "Oracle",
    "PhiDivergence",
    "Result",
    "RobustLoss",
    "SRDescent",
    "ScalarFunction",
    "Spectral",
    "Status",
    "StepInfo",
    "Sum",
    "SumOfMax",
    "SumOfNorms",
    "TopK",
    "ValidationTuner",
    "Weighted",
    "WithJacobian",
    "evaluate",
    "fit",
    "group_means",
    "infer_groups",
    "log_to_tensorboard",
    "minimize",
    "solve_simplex_qp",
]
