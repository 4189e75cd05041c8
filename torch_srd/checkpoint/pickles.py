"""Opens the pickles of releases that stored their state as objects, under their classes' paths.

Today's pickles hold the state in the versioned form of `state_dict`. An earlier one is read into
that form, and then takes the same migrations.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

import numpy as np

from ..methods.outcome import Status
from ..records import BY_CLASS
from . import format_1
from .packing import pack

_FORMER_RECORDS = {
    "methods.carried": "Carried LastStep Ledger",
    "methods.group_weights": "GroupHistory",
    "methods.metric": "Dense Diagonal Limited",
    "methods.minibatch": "Averages",
    "methods.printed": "Constants Schedule",
    "oracles.cuts": "Cuts",
    # From format 2 on:
    "methods.accelerated.carried": "Carried",
    "methods.accelerated.smoothing": "Smoothing",
    "methods.constrained.prices": "Prices",
    "methods.driver": "Progress",
    "methods.minibatch.averages": "Averages",
    "methods.minibatch.masses": "Masses",
    "methods.minibatch.rotation": "Rotation Side",
    "methods.outcome": "Share",
    "methods.printed.inner_loop": "Constants Schedule",
    "metrics.dense": "Dense",
    "metrics.kronecker": "Factor Kronecker Layer",
    "metrics.limited": "Limited",
    "metrics.layerwise": "Layerwise",
    "models.past": "LastStep Ledger Past",
    "subproblems.cuts": "Cuts",
    # In an `AtMost`, which drops it on loading:
    "objectives.sum": "Blocks",
}
#: Where pickles look for exported names and for records, wherever those are defined.
_FORMER_PATHS = {
    "closure.chunks": "Chunked",
    "held_out.evaluation": "evaluate",
    "held_out.gaps": "GroupTally",
    "held_out.path": "DecayPath Reading",
    "held_out.tuner": "Check TunerState Tuning",
    "info": "StepInfo",
    "methods.outcome": "GroupReport Status",
    "objectives.at_most": "AtMost",
    "objectives.base": "Objective",
    "objectives.chi_square": "ChiSquare",
    "objectives.eigenvalue": "MaxEigenvalue",
    "objectives.extremes": "Max MaxAbs Min",
    "objectives.kl": "KL",
    "objectives.marginal.quadratic": "MarginalQP",
    "objectives.marginal.smooth": "Marginal",
    "objectives.norm": "L2 SumOfNorms",
    "objectives.phi_divergence": "PhiDivergence",
    "objectives.separable": "Hinge L1 Mean",
    "objectives.spectral": "Spectral",
    "objectives.sum": "Sum",
    "objectives.sum_of_max": "SumOfMax",
    "objectives.tail": "CVaR TopK",
    "oracles.bundle": "Bundle",
    "oracles.goldstein": "Goldstein",
    "oracles.moreau": "Moreau",
    "oracles.protocol": "Oracle ScalarFunction",
    "pieces.chunks": "Chunked",
    "pieces.given": "WithJacobian",
    "pieces.groups": "Offsets group_means",
    "pieces.wrappers": "Constrained Weighted WithJacobian",
    "qp.differentiable": "solve_simplex_qp",
}
#: Any other class is stored under its own name in lower case.
_KINDS = {**format_1.KINDS, "GroupReport": "group_report"}


def register_former_names() -> None:
    """Call it once the package has imported all that it exports."""
    for path, names in _FORMER_RECORDS.items():
        for name in names.split():
            vars(_module(path)).setdefault(name, type(name, (), {}))
    current = {cls.__name__: cls for cls in BY_CLASS} | vars(sys.modules["torch_srd"])
    for path, names in _FORMER_PATHS.items():
        for name in names.split():
            vars(_module(path)).setdefault(name, current[name])


def packed_from_objects(progress: Any, info: Any) -> dict[str, Any]:
    version = 2 if progress is None or "streak" in vars(progress) else 1
    parts = {"progress": _packed(progress, version), "info": _packed(info, version)}
    return {"format_version": version, **parts}


def _packed(value: Any, version: int) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(_packed(item, version) for item in value)
    name = "array" if isinstance(value, np.ndarray) else type(value).__name__
    if isinstance(value, (np.ndarray, Status)):
        return pack(value) if version > 1 else {"type": name, "value": pack(value)["value"]}
    if not type(value).__module__.startswith("torch_srd"):
        return pack(value)
    fields = {key.lstrip("_"): _packed(item, version) for key, item in vars(value).items()}
    if version == 1:
        return {"type": name, "fields": fields}
    return {"kind": _KINDS.get(name, name.lower()), **fields}


def _module(path: str) -> ModuleType:
    """Return the real module of this path, or else one that stands in for it."""
    name = f"torch_srd.{path}"
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        return sys.modules.setdefault(name, ModuleType(name))
