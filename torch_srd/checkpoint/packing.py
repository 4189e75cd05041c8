"""Records to plain containers and back. A record is a dict of its `kind` and its stored fields."""

from __future__ import annotations

import io
import pickle
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..methods.outcome import Status
from ..records import BY_CLASS, BY_KIND
from ..tensors import has_float64

# Loaders want a stored tensor to have the shape of a new module's. This holds 2,000 groups.
_LEAST_BYTES = 1 << 18
_LENGTH_BYTES = 8


def pack(value: Any) -> Any:
    if (schema := BY_CLASS.get(type(value))) is not None:
        # A record may hold scratch space, which it leaves out here.
        value = value.for_storage() if hasattr(value, "for_storage") else value
        fields = {
            name: pack(getattr(value, attribute)) for name, attribute in schema.attributes.items()
        }
        return {"kind": schema.kind, **fields}
    if isinstance(value, Status):
        return {"kind": "status", "value": value.value}
    if isinstance(value, np.ndarray) and value.dtype.kind == "U":
        return {"kind": "names", "value": value.tolist()}
    if isinstance(value, np.ndarray):
        return {"kind": "array", "value": torch.from_numpy(value.copy())}
    if isinstance(value, (list, tuple)):
        return type(value)(pack(item) for item in value)
    if isinstance(value, dict):
        return {"kind": "dict", "value": pack(list(value.items()))}
    if isinstance(value, Tensor):
        return value.clone()
    if value is None or isinstance(value, (np.generic, int, float, str)):
        return value.item() if isinstance(value, np.generic) else value
    raise TypeError(f"{type(value).__name__} is in the state, but is not declared as a record.")


def state_dtype(parameter: Tensor) -> torch.dtype:
    """A bfloat16 parameter has float32 state, in which small steps add up."""
    return torch.promote_types(parameter.dtype, torch.float32)


def unpack(value: Any, device: torch.device, dtype: torch.dtype | None = None) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)(unpack(item, device, dtype) for item in value)
    if isinstance(value, Tensor):
        narrow = value.dtype == torch.float64 and not has_float64(device)
        return value.to(device, dtype or (torch.float32 if narrow else value.dtype), copy=True)
    if not isinstance(value, dict):
        return value
    if value["kind"] == "array":
        return value["value"].cpu().numpy().copy()
    if value["kind"] == "names":
        return np.array(value["value"], dtype=str)
    if value["kind"] == "dict":
        return dict(unpack(value["value"], device, dtype))
    if value["kind"] == "status":
        return Status(value["value"])
    schema = BY_KIND[value["kind"]]
    stored = (name for name in value if name != "kind")
    return schema.cls(
        **{schema.attributes[name]: unpack(value[name], device, dtype) for name in stored}
    )


def to_bytes(packed: Any) -> bytes:
    torch.save(packed, buffer := io.BytesIO())
    return buffer.getvalue()


def from_bytes(stored: bytes) -> Any:
    return torch.load(io.BytesIO(stored), map_location="cpu", weights_only=True)


def to_byte_tensor(packed: Any) -> Tensor:
    """Return the length, the bytes, and zeros."""
    stored = to_bytes(packed)
    stored = len(stored).to_bytes(_LENGTH_BYTES, "little") + stored
    return torch.frombuffer(bytearray(stored.ljust(_LEAST_BYTES, b"\0")), dtype=torch.uint8).clone()


def from_byte_tensor(tensor: Tensor) -> Any:
    # Scripts that convert a checkpoint cast every tensor, and any float holds a byte exactly.
    stored = tensor.cpu().to(torch.uint8).numpy().tobytes()
    length = int.from_bytes(stored[:_LENGTH_BYTES], "little")
    try:
        return from_bytes(stored[_LENGTH_BYTES:][:length])
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError) as error:
        raise ValueError(f"this state_dict is damaged: {error!r}.") from error
