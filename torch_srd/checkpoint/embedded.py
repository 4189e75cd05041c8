"""The state in the form that `torch.distributed.checkpoint` can carry.

Its helpers keep only what belongs to a parameter, and load into the shapes that a new optimizer
has. So the state goes as one string of bytes, under the first trainable parameter. Only a sharded
parameter's own state stays outside it, as sharded tensors under that parameter.
"""

from __future__ import annotations

import io
from typing import Any

import torch
from torch import Tensor

from ..autodiff.shards import as_sharded, is_sharded, local, local_rows

#: Where a tensor's state holds tensors that are shaped like the parameter.
_SHARDED = {"momentum": "total", "preconditioner": "squares", "average": "iterate"}
_ELSEWHERE = "sharded"


def embed(state_dict: dict[str, Any], tensors: list[Tensor]) -> None:
    trainable = [index for index, tensor in enumerate(tensors) if tensor.requires_grad]
    entries: dict[int, dict[str, Any]] = {index: {"srd": b""} for index in trainable}
    by_index = _tensor_states(state_dict["srd"])
    for index, tensor in enumerate(tensors):
        if not is_sharded(tensor):
            continue
        for part, name in _SHARDED.items() if tensor.requires_grad else ():
            rows = by_index[index][part][name] if index in by_index else None
            # A new optimizer must offer the room that a checkpoint is loaded into.
            entries[index][name] = (
                torch.zeros_like(tensor) if rows is None else as_sharded(rows, tensor)
            )
            if rows is not None:
                by_index[index][part][name] = _ELSEWHERE
        if index in by_index and not tensor.requires_grad:
            state_dict["srd"]["progress"]["tensors"] = tuple(
                s for s in _tensor_states(state_dict["srd"]).values() if s["index"] != index
            )
    torch.save(state_dict["srd"], buffer := io.BytesIO())
    entries[trainable[0]]["srd"] = buffer.getvalue()
    state_dict["state"] = entries


def extract(state_dict: dict[str, Any], tensors: list[Tensor]) -> object:
    """Return the packed state from either place, and leave none of it under the parameters."""
    entries = state_dict.get("state", {})
    blobs = [e["srd"] for e in entries.values() if isinstance(e, dict) and e.get("srd")]
    if not blobs:
        return state_dict.get("srd")
    packed = torch.load(io.BytesIO(blobs[0]), map_location="cpu", weights_only=True)
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    for index, state in _tensor_states(packed).items():
        for part, name in _SHARDED.items():
            if isinstance(state[part][name], str):
                stored = entries[keys[index]][name]
                state[part][name] = (
                    local(stored) if is_sharded(stored) else local_rows(stored, tensors[index])
                )
    state_dict["state"] = {}
    return packed


def _tensor_states(packed: dict[str, Any]) -> dict[int, dict[str, Any]]:
    return {state["index"]: state for state in (packed["progress"] or {}).get("tensors", ())}
