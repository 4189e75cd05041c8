"""Memory for long vectors."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

# From about this size on, the C library maps new pages for every allocation.
_MAPPED_BYTES = 1 << 24
_ALIGNMENT = 64


def room_like(like: Tensor, *shape: int) -> Tensor | None:
    """Return an `out=` for a large result on the CPU, or None to leave that to torch.

    NumPy asks Linux for huge pages, which makes a pass over fresh memory about three times faster.
    """
    size = math.prod(shape) * like.element_size() if shape else like.nbytes
    if size < _MAPPED_BYTES or not like.is_cpu or torch.is_grad_enabled():
        return None
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return torch.from_numpy(memory[start : start + size]).view(like.dtype).view(shape or like.shape)


def copy_of(tensor: Tensor) -> Tensor:
    """Return a contiguous copy."""
    room = room_like(tensor)
    return (
        tensor.clone(memory_format=torch.contiguous_format) if room is None else room.copy_(tensor)
    )
