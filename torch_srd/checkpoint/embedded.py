"""The state in the form that `torch.distributed.checkpoint` can carry.

Its helpers keep only what belongs to a parameter, and load only the keys and shapes that a new
optimizer offers. So each trainable parameter has one entry, "srd", whether it is sharded or not:
its state's tensors, stacked along a last dimension and sharded as it is. The smallest parameter
instead has all else, as one string of bytes. Stored bytes replace whatever is offered for them.

Format 3 had the same key, with the bytes under the first parameter and nothing under the others.
Only a sharded parameter had more keys, those of `_FORMER`. A key that is offered must be in the
checkpoint, so those are offered only beside shards, and are stored empty.
"""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..autodiff.shards import gathered, is_sharded, local, local_rows
from .packing import from_bytes, state_dtype, to_bytes

_HELPERS = "torch.distributed.checkpoint.state_dict"
_FORMER = "total", "squares", "iterate"
_FORMER_MARK = "sharded"


def helpers_ask() -> bool:
    """Whether they are among the callers. They skip their probing step while a `.grad` is set."""
    callers = traceback.walk_stack(inspect.currentframe())
    return any(frame.f_globals.get("__name__") == _HELPERS for frame, _ in callers)


def embed(state_dict: dict[str, Any], tensors: list[Tensor]) -> None:
    """With sharded parameters, all ranks must call it."""
    trainable = {index: tensor for index, tensor in enumerate(tensors) if tensor.requires_grad}
    packed = state_dict["srd"]
    if packed["progress"] is None or not trainable:
        state_dict["state"] = {index: _offer(tensor) for index, tensor in trainable.items()}
        return
    carrier = min(trainable, key=lambda index: trainable[index].numel())
    stacks = {index: _room(tensor) for index, tensor in trainable.items() if index != carrier}
    if states := _tensor_states(packed):
        # A frozen parameter gets no entry, and its shards may be too large to gather.
        kept = (s for s in states if s["index"] in trainable or not is_sharded(tensors[s["index"]]))
        packed["progress"]["tensors"] = tuple(kept)
    for state in _tensor_states(packed):
        tensor, stack = tensors[state["index"]], stacks.get(state["index"])
        for layer, (part, name) in enumerate(list(_shaped_like(local(tensor), state))):
            if stack is None or layer >= stack.shape[-1]:
                part[name] = gathered(part[name], tensor)
            else:
                local(stack)[..., layer] = part[name]
                part[name] = {"kind": "stacked", "layer": layer}
    # `full_state_dict=True` refuses any other stored value that it was not offered, but a tensor.
    empty = dict.fromkeys(_FORMER, ())
    state_dict["state"] = {index: {"srd": stacks.get(index), **empty} for index in trainable}
    # `full_state_dict=True` needs a tensor to tell the device, even if there is one parameter.
    device = local(trainable[carrier]).new_zeros(1)
    state_dict["state"][carrier].update(srd=to_bytes(packed), device=device)


def extract(state_dict: dict[str, Any], tensors: list[Tensor], new: dict[str, Any]) -> object:
    """Return the packed state from either place, and leave none of it under the parameters.

    `new` is that of an optimizer that has not stepped.
    """
    entries = state_dict.get("state", {})
    stored = [e["srd"] for e in entries.values() if isinstance(e, dict) and "srd" in e]
    if not stored:
        return state_dict.get("srd")
    state_dict["state"] = {}
    if (packed := state_dict.get("srd")) is None:
        blobs = (from_bytes(each) for each in stored if isinstance(each, bytes) and each)
        packed = next(blobs, new)
    if packed.get("shapes") != new["shapes"] or not _tensor_states(packed):
        return packed
    keys = [key for group in state_dict["param_groups"] for key in group["params"]]
    states = [
        _restored(state, entries.get(keys[state["index"]], {}), tensors[state["index"]])
        for state in _tensor_states(packed)
    ]
    return {**packed, "progress": {**packed["progress"], "tensors": tuple(filter(None, states))}}


def _offer(tensor: Tensor) -> dict[str, Tensor]:
    former = _FORMER if is_sharded(tensor) else ()
    return {"srd": _room(tensor), **{name: torch.zeros_like(tensor) for name in former}}


def _room(tensor: Any) -> Tensor:
    """For the momentum, the squares and the iterate, and a bfloat16 parameter's float32 copy."""
    dtype, rows = state_dtype(tensor), local(tensor)
    layers = 3 if dtype == tensor.dtype else 4
    stack = rows.new_zeros(*rows.shape, layers, dtype=dtype)
    if not is_sharded(tensor):
        return stack
    from torch.distributed.tensor import DTensor

    whole = torch.empty(*tensor.shape, layers, device="meta")
    form: dict[str, Any] = {"shape": whole.shape, "stride": whole.stride()}
    return DTensor.from_local(stack, tensor.device_mesh, tensor.placements, **form)


def _restored(state: dict[str, Any], entry: dict[str, Any], tensor: Tensor) -> dict[str, Any]:
    """Return a copy that holds this rank's rows. It is empty if the tensor was frozen since."""
    rows = lambda stored: local(stored) if is_sharded(stored) else local_rows(stored, tensor)
    state = {name: dict(part) if isinstance(part, dict) else part for name, part in state.items()}
    for part, name in list(_shaped_like(tensor, state)):
        part[name] = rows(part[name])
    for part, name in _fields(state):
        mark = part[name]
        stacked = isinstance(mark, dict) and mark["kind"] == "stacked"
        if not (stacked or (isinstance(mark, str) and mark == _FORMER_MARK)):
            continue
        if not entry:
            return {}
        if not isinstance(stored := entry.get("srd" if stacked else name), Tensor):
            raise ValueError(
                "this state_dict lacks a parameter's state. If it is in format 3 and was saved "
                "from sharded parameters, load it into sharded ones, and save it again."
            )
        part[name] = rows(stored)[..., mark["layer"]].contiguous() if stacked else rows(stored)
    return state


def _tensor_states(packed: dict[str, Any]) -> tuple[dict[str, Any], ...]:
    return (packed["progress"] or {}).get("tensors", ())


def _fields(state: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Those of a tensor's state and of its parts. What lies deeper is the same on all ranks."""
    parts = [state, *(part for part in state.values() if isinstance(part, dict))]
    return [(part, name) for part in parts for name in part]


def _shaped_like(like: Tensor, state: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    for part, name in _fields(state):
        if isinstance(part[name], Tensor) and part[name].shape == like.shape:
            yield part, name
