"""Helpers on tensors: copies to and from the host, long vectors, and walks over a graph."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

FLOAT64_EPS = 2.0**-52
# From about this size on, the C library maps new pages for every allocation.
_MAPPED_BYTES = 1 << 24
# Torch aligns to this many bytes, and the rounding of BLAS can depend on alignment.
_ALIGNMENT = 64
# Work on long vectors goes in blocks this long, so that its temporaries stay in the cache.
CACHE_BLOCK = 1 << 16
# Elsewhere each block may cost a wait, so blocks only limit the memory.
_DEVICE_BLOCK = 1 << 25


def to_array(tensor: Tensor) -> np.ndarray:
    """Return a tensor's numbers in float64 on the CPU, sharing its memory where possible."""
    if (dtype := tensor.dtype) is torch.float64:
        return tensor.numpy(force=True)
    if dtype is torch.bfloat16:
        tensor = tensor.detach().float()
    return tensor.numpy(force=True).astype(np.float64)


def to_arrays(tensors: Sequence[Tensor]) -> list[np.ndarray]:
    """The same for several tensors on one device, which is waited for only once."""
    if not tensors or tensors[0].is_cpu:
        return [to_array(tensor) for tensor in tensors]
    joined = to_array(torch.cat([tensor.reshape(-1) for tensor in tensors]))
    parts = np.split(joined, np.cumsum([tensor.numel() for tensor in tensors])[:-1])
    return [part.reshape(tensor.shape) for part, tensor in zip(parts, tensors)]


def to_floats(*scalars: Any) -> list[float]:
    """Read scalars, of torch or NumPy, with one wait for their device."""
    if isinstance(scalars[0], Tensor) and not scalars[0].is_cpu:
        return list(torch.stack(scalars).tolist())
    return [float(scalar) for scalar in scalars]


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    # Always a copy: NumPy aligns memory less strictly, and BLAS rounding can depend on alignment.
    tensor = torch.from_numpy(array)
    if like.is_cpu:
        # Torch takes twice as long to parse the arguments of `to`.
        if (dtype := like.dtype) is tensor.dtype:
            return tensor.clone()
        if dtype is torch.float32:
            return tensor.float()
    return tensor.to(like.device, like.dtype, copy=True)


def as_tensor(numbers: Any) -> Tensor:
    """Return a tensor as it is, and any other numbers in float64 on the host."""
    if isinstance(numbers, Tensor):
        return numbers
    return torch.tensor(np.asarray(numbers, dtype=np.float64), device="cpu")


def converted(tensor: Tensor, like: Tensor) -> Tensor:
    """`tensor.to(like)`, with any cast made on the host, in the backward pass too.

    MPS has no float64, and fails at a cast to it even in a copy that leaves the device.
    """
    if tensor.is_cpu:
        return tensor.to(like.dtype).to(like.device)
    return tensor.to(like.device).to(like.dtype)


def host_by_default() -> AbstractContextManager[Any]:
    """Within this, new tensors are on the host, whatever the user's default device."""
    return nullcontext() if torch.empty(0).is_cpu else torch.device("cpu")


def patternless(count: int) -> np.ndarray:
    """Return positive numbers with no pattern, drawing on no random generator."""
    return 1.5 + np.sin(np.arange(count) ** 1.5)


def in_blocks(*vectors: Tensor) -> Iterable[tuple[Tensor, ...]]:
    """Return matching blocks of the vectors, each small enough for the cache."""
    length = CACHE_BLOCK if vectors[0].is_cpu else _DEVICE_BLOCK
    if len(vectors[0]) <= length:
        return [vectors]
    return zip(*(vector.split(length) for vector in vectors))


def norm(vector: Tensor, plain: float | None = None) -> float:
    """Return the Euclidean norm, even if its square overflows or underflows. `plain` is torch's."""
    plain = torch.linalg.vector_norm(vector).item() if plain is None else plain
    if 1e-15 < plain < math.inf or not len(vector):
        return plain
    largest = float(vector.abs().max())
    if not torch.finfo(vector.dtype).tiny < largest < math.inf:
        return largest
    return largest * float(torch.linalg.vector_norm(vector / largest))


@cache
def has_float64(device: torch.device) -> bool:
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (RuntimeError, TypeError):
        return False
    return True


def output_buffer(like: Tensor, *shape: int) -> Tensor | None:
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
    buffer = output_buffer(tensor)
    return (
        tensor.clone(memory_format=torch.contiguous_format)
        if buffer is None
        else buffer.copy_(tensor)
    )


def children_first(root: Any) -> Iterator[tuple[Any, str, list[Any]]]:
    """Yield each node under `root`, if any, with its name and its children."""
    stack: list[tuple[Any, list[Any] | None]] = [] if root is None else [(root, None)]
    seen = set()
    while stack:
        node, children = stack.pop()
        if children is not None:
            yield node, node.name(), children
        elif node not in seen:
            seen.add(node)
            children = [child for child, _ in node.next_functions if child is not None]
            stack.append((node, children))
            stack.extend((child, None) for child in children)


def depends_on(tensor: Tensor, others: Sequence[Tensor]) -> bool:
    wanted = {other.grad_fn for other in others}
    return any(node in wanted for node, _, _ in children_first(tensor.grad_fn))


def substitute(root: Tensor, right: Tensor) -> Tensor:
    """Solve L Lᵀ x = `right` for the lower triangular L = `root`."""
    half = torch.linalg.solve_triangular(root, right[:, None], upper=False)
    return torch.linalg.solve_triangular(root.T, half, upper=True)[:, 0]
