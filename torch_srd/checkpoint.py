"""The optimizer's state as plain containers and tensors, which load under `weights_only=True`.

The format is the records below, field by field. Renaming or removing a field needs a new
`FORMAT_VERSION` and a migration in `unpack_state`; a new field with a default does not.
"""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .info import StepInfo
from .methods.carried import Carried, LastStep, Ledger
from .methods.driver import Progress
from .methods.group_weights import GroupHistory
from .methods.metric import Dense, Diagonal, Limited
from .methods.minibatch import Averages
from .methods.outcome import Share, Status
from .methods.printed import Schedule
from .oracles.cuts import Cuts

FORMAT_VERSION = 1
_RECORDS = {
    record.__name__: record
    for record in (
        *(Progress, Share, Schedule, Averages, GroupHistory, StepInfo),
        *(Carried, LastStep, Ledger, Cuts, Diagonal, Dense, Limited),
    )
}


def pack_state(
    method: str, tensors: list[Tensor], progress: Progress | None, info: StepInfo | None
) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "method": method,
        "shapes": [list(tensor.shape) for tensor in tensors],
        "progress": _pack(progress),
        "info": _pack(info),
    }


def unpack_state(
    saved: object, method: str, tensors: list[Tensor]
) -> tuple[Progress | None, StepInfo | None]:
    if not isinstance(saved, dict) or not isinstance(saved.get("format_version"), int):
        raise ValueError("this state_dict was not saved by SRDescent: it has no format version.")
    if not 1 <= saved["format_version"] <= FORMAT_VERSION:
        raise ValueError(
            f"this state_dict has format version {saved['format_version']}, and this torch_srd "
            f"reads versions 1 to {FORMAT_VERSION}. Upgrade to a newer torch_srd to load it."
        )
    try:
        shapes = [list(tensor.shape) for tensor in tensors]
        if saved["shapes"] != shapes:
            raise ValueError(
                f"this state_dict is for parameters of shapes {saved['shapes']}, but the "
                f"optimizer's have shapes {shapes}."
            )
        if saved["method"] != method:
            raise ValueError(
                f"this state_dict is for method={saved['method']!r}, but the optimizer has "
                f"method={method!r}."
            )
        device = tensors[0].device
        return _unpack(saved["progress"], device), _unpack(saved["info"], device)
    except (KeyError, TypeError) as error:
        raise ValueError(f"this state_dict is damaged: {error!r}.") from error


def _pack(value: Any) -> Any:
    if isinstance(value, Limited):
        value = value.without_spare()
    if dataclasses.is_dataclass(value):
        fields = {f.name: _pack(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"type": type(value).__name__, "fields": fields}
    if isinstance(value, Status):
        return {"type": "Status", "value": value.value}
    if isinstance(value, np.ndarray):
        return {"type": "array", "value": torch.from_numpy(value.copy())}
    if isinstance(value, (list, tuple)):
        return type(value)(_pack(item) for item in value)
    if isinstance(value, Tensor):
        return value.clone()
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any, device: torch.device) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(_unpack(item, device) for item in value)
    if isinstance(value, Tensor):
        return value.to(device, copy=True)
    if not isinstance(value, dict):
        return value
    if value["type"] == "array":
        return value["value"].cpu().numpy().copy()
    if value["type"] == "Status":
        return Status(value["value"])
    return _RECORDS[value["type"]](**{k: _unpack(v, device) for k, v in value["fields"].items()})
