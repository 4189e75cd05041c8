"""The state in the form that `torch.distributed.checkpoint` can carry.

Its helpers keep only what belongs to a parameter, and load into the shapes that a new optimizer
has. So the state goes as one string of bytes, under the first trainable parameter.
"""

import io
from typing import Any

import torch


def embed(state_dict: dict[str, Any], packed: dict[str, Any], trainable: list[int]) -> None:
    torch.save(packed, buffer := io.BytesIO())
    state_dict["state"] = {index: {"srd": b""} for index in trainable}
    state_dict["state"][trainable[0]]["srd"] = buffer.getvalue()


def extract(state_dict: dict[str, Any]) -> object:
    """Return the packed state from either place, and leave none of it under the parameters."""
    states = [entry for entry in state_dict.get("state", {}).values() if isinstance(entry, dict)]
    blobs = [entry["srd"] for entry in states if entry.get("srd")]
    if not blobs:
        return state_dict.get("srd")
    state_dict["state"] = {}
    return torch.load(io.BytesIO(blobs[0]), map_location="cpu", weights_only=True)
