"""What the layers above know of one call of the closure."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from .layout import Layout

if TYPE_CHECKING:
    from .layers.moments import Moments, Request

DETACHED = (
    "the closure returned losses that do not depend on the parameters. Return them with their "
    "graph: no .detach(), .item() or torch.no_grad(). Check too that the optimizer was given "
    "this model's parameters."
)
# Work on long vectors goes in blocks this long, so that its temporaries stay in the cache.
CACHE_BLOCK = 1 << 16
# Elsewhere each block may cost a wait, so blocks only limit the memory.
_DEVICE_BLOCK = 1 << 25
# Two orders of summation differ by at most this many times the rounding of the terms.
_SUMMATION_ERROR = 16
#: Given a piece's gradient, how much the rounding of the parameters could change it.
Rounding = Callable[[Tensor], float]


@dataclass
class Counts:
    """Work done. A batched backward pass counts once for each vector in the batch."""

    closure_calls: int = 0
    backward_passes: int = 0
    #: Which ways to the gradients were taken.
    by_layers: bool = False
    by_autograd: bool = False

    def reset(self) -> None:
        self.closure_calls = self.backward_passes = 0
        self.by_layers = self.by_autograd = False


class Evaluation:
    """The pieces c at one point, and products with their Jacobian J there."""

    #: Whether J is already at hand.
    has_jacobian = False
    #: How many matrix layers can be read from the pieces' graph.
    layers = 0
    #: Whether J may be assembled at all.
    allows_jacobian = True
    #: Whether the pieces are known to depend on the parameters.
    connected = True
    #: What identifies each piece from batch to batch, if anything does.
    labels: np.ndarray | None = None
    constraint_labels: np.ndarray | None = None
    #: The total sample weight under each of those labels, if the samples have weights.
    masses: np.ndarray | None = None
    constraint_masses: np.ndarray | None = None
    #: This rank's share of each group's samples, times the number of ranks.
    portions: np.ndarray | float = 1.0
    #: Whether the pieces were put together one by one, as in `[loss_a, loss_b]`.
    listed = False
    #: The entries of the graph's largest intermediate result, and whether it spans the ranks.
    breadth: float = math.inf
    collective = False
    #: The pieces from here on are made from group means, and so are the same on all ranks.
    shared_from: int | None = None

    def __init__(self, values: np.ndarray, layout: Layout, dtype: torch.dtype) -> None:
        self.values, self.layout, self.dtype = values, layout, dtype

    @property
    def own_count(self) -> int:
        """How many pieces are the objective's own. The rest are constraints."""
        layout = self.layout
        return sum(layout.sizes[:-2] if layout.constrained else layout.sizes)

    @property
    def equal(self) -> np.ndarray:
        """Which constraints are equalities."""
        places, (before, count) = (
            np.arange(len(self.values) - self.own_count),
            self.layout.constraints,
        )
        return (places >= before) & (places < before + count)

    def gradients(self, weights: np.ndarray) -> Tensor:
        """Return Jᵀy, as a row, for each row y of `weights`."""
        raise NotImplementedError

    def jacobian(self) -> Tensor:
        return self.gradients(np.eye(len(self.values)))

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        """Return J d, or None if autograd cannot."""
        return None

    def moments(self, request: Request) -> Moments | None:
        """Return the layers' second moments, or None without `layers`."""
        return None

    def release(self) -> None:
        """Free the graph. If it is needed after all, the closure is called again."""

    def check_connected(self) -> None:
        """After a backward pass, refuse pieces whose graph led to none of our parameters."""
        if not self.connected:
            raise ValueError(DETACHED)

    def matches(
        self, values: np.ndarray, roundoff: float, rounding: Rounding | None = None
    ) -> bool:
        """Whether the pieces are these, but for rounding.

        A small residual has the rounding error of the large terms that made it. With `rounding`,
        a backward pass measures those before the answer is no.
        """
        if self.values.shape != values.shape:
            return False
        if self.values.tobytes() == values.tobytes():
            return True
        errors = np.abs(self.values - values)
        if errors.max() <= roundoff ** (2 / 3) * np.abs(values).max():
            return True
        if rounding is None or not np.isfinite(errors.max()):
            return False
        slopes = self.gradients(np.eye(1, len(errors), int(errors.argmax())))[0]
        return bool(errors.max() <= _SUMMATION_ERROR * rounding(slopes))

    def name_piece(self, index: int) -> str:
        return self.layout.name_piece(index)

    def shaped(
        self, weights: np.ndarray, device: torch.device
    ) -> Tensor | list[Tensor] | tuple[Tensor, ...]:
        """Return a copy of the weights in the form of the closure's result."""
        return self.layout.own.unflatten(self.as_tensor(weights[: self.own_count], device))

    def as_tensor(self, numbers: np.ndarray, device: torch.device) -> Tensor:
        tensor = torch.from_numpy(numbers.astype("f8" if self.dtype is torch.float64 else "f4"))
        return tensor if device.type == "cpu" else tensor.to(device)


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
    if like.is_cpu and like.dtype is tensor.dtype:
        return tensor.clone()
    return tensor.to(like.device, like.dtype, copy=True)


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
