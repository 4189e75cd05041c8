"""Follows means through the rest of a function, while the model itself runs without a graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..tensors import to_array

#: These hand a tensor's numbers to something that cannot be followed.
_READS = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__setitem__"}
_DIVISIONS = {"div", "divide", "true_divide", "__truediv__"}
_CLAMPS = {"clamp", "clamp_min", "clip"}
# Each row of a Jacobian costs a backward pass.
_MOST_DERIVATIVES = 256


class Traced(Tensor):
    """Group means, or anything computed from them. It has a graph even under `no_grad`."""

    #: How often the numbers of any such tensor have been read. Only changes in it matter.
    reads = 0

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("grad", "backward") and not torch.is_grad_enabled():
            # As without tracing. The derivative would lack all that came before the means.
            raise RuntimeError("the result of group_means does not require grad under no_grad.")
        is_read = name in _READS
        Traced.reads += is_read or name == "backward"
        with torch.set_grad_enabled(not is_read):
            return super().__torch_function__(func, types, args, kwargs)


@torch.enable_grad()
def traced(means: Tensor) -> tuple[Tensor, Tensor]:
    """Return the means as `Traced`, and a leaf that has the same derivatives."""
    means = untraced(means)
    leaf = torch.zeros_like(means, requires_grad=True)
    return (means + leaf).as_subclass(Traced), leaf


@torch.enable_grad()
def untraced(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, Traced) else tensor


@torch.enable_grad()
def jacobians(tensor: Tensor, leaves: Sequence[Tensor]) -> dict[int, np.ndarray]:
    """Return the Jacobian by each leaf that the tensor depends on, or none if they are unknown."""
    flat = untraced(tensor).reshape(-1)
    if not (flat.requires_grad and leaves) or len(flat) > _MOST_DERIVATIVES:
        return {}
    rows = [torch.autograd.grad(e, leaves, retain_graph=True, allow_unused=True) for e in flat]
    return {
        index: to_array(torch.stack(column))
        for index, column in enumerate(zip(*rows))
        if column[0] is not None
    }


@dataclass(frozen=True)
class _Sum:
    #: Held so that its `id` stays its own.
    tensor: Tensor
    value: float
    terms: int


class PlainMeans(TorchFunctionMode):
    """Turns each mean over a batch's rows into a call of `group_means`, so that it is merged."""

    def __init__(self, rows: int, group_means: Callable[..., Tensor]) -> None:
        super().__init__()
        self._rows, self._group_means = rows, group_means
        self._sums: dict[int, _Sum] = {}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if not (isinstance(result, Tensor) and args):
            return result
        name, first = getattr(func, "__name__", ""), args[0]
        if name == "mean" and self._is_over_rows(first, args[1] if args[1:] else kwargs.get("dim")):
            return self._merged(result, first)
        if isinstance(result, Traced) or result.ndim > 1:
            return result
        if name == "sum" and not result.ndim:
            self._sums[id(result)] = _Sum(result, result.item(), first.numel())
        elif name in _CLAMPS and id(first) in self._sums and (result == first or first == 0):
            # A count that is kept from 0 still weighs what it did.
            self._sums[id(result)] = replace(self._sums[id(first)], tensor=result)
        elif name in _DIVISIONS and args[1:] and (weight := self._count(*args[:2])) is not None:
            return self._merged(result, result, weight)
        elif kwargs.get("reduction") in ("mean", "batchmean"):
            return self._merged(result, result, max(self._rows, 1))
        elif name == "stack" and result.is_floating_point() and len(result) != self._rows:
            # Stacked scalars are tasks, as they are in training.
            return self._merged(result, result, max(self._rows, 1))
        return result

    def _is_over_rows(self, samples: Tensor, dim: Any) -> bool:
        has_rows = samples.shape[:1] == (self._rows,)
        if dim is None:
            return has_rows or not isinstance(samples, Traced)
        return has_rows and dim == 0

    def _count(self, numerator: Any, denominator: Any) -> float | None:
        """Return the denominator, if the quotient is a sum over its count or its weights' sum."""
        if (total := self._sums.get(id(numerator))) is None:
            return None
        if (weights := self._sums.get(id(denominator))) is not None:
            return weights.value if weights.value >= 0 else None
        is_count = isinstance(denominator, int) and denominator in (self._rows, total.terms)
        return denominator if is_count else None

    def _merged(self, result: Tensor, samples: Tensor, weight: float = 1.0) -> Tensor:
        columns = np.arange(samples.numel()) % result.numel()
        means = self._group_means(samples.flatten(), columns, np.full(len(columns), weight))
        return means.to(result.dtype).view(result.shape) if len(means) else result
