"""Opens the pickles of releases that stored their state as objects, under their classes' paths.

Today's pickles hold the state in the versioned form of `state_dict`. An earlier one is read into
that form, and then takes the same migrations.
"""

from __future__ import annotations

import sys
from types import ModuleType
from typing import Any

import numpy as np

from ..closure.chunks import Chunked
from ..methods.outcome import Status
from ..pieces.wrappers import WithJacobian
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
}
_MOVED = {"pieces.chunks": Chunked, "pieces.given": WithJacobian}
#: Any other class is stored under its own name in lower case.
_KINDS = {**format_1.KINDS, "GroupReport": "group_report"}


def register_former_names() -> None:
    for path, names in _FORMER_RECORDS.items():
        for name in names.split():
            vars(_module(path)).setdefault(name, type(name, (), {}))
    for path, moved in _MOVED.items():
        setattr(_module(path), moved.__name__, moved)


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
    name = f"torch_srd.{path}"
    return sys.modules.setdefault(name, ModuleType(name))
