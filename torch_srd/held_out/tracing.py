"""Follows means through the rest of a function, while the model itself runs without a graph."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..pieces.groups import group_means
from ..tensors import to_array

#: These hand a tensor's numbers to something that cannot be followed.
_READS = {"item", "tolist", "numpy", "__array__", "__bool__", "__float__", "__int__", "__setitem__"}
# Each row of a Jacobian costs a backward pass.
_MOST_DERIVATIVES = 256


class Traced(Tensor):
    """Group means, or anything computed from them. It has a graph even under `no_grad`."""

    #: How often the numbers of any such tensor have been read. Only changes in it matter.
    reads = 0

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_read = getattr(func, "__name__", "") in _READS
        Traced.reads += is_read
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
    if not flat.requires_grad or len(flat) > _MOST_DERIVATIVES:
        return {}
    rows = [torch.autograd.grad(e, leaves, retain_graph=True, allow_unused=True) for e in flat]
    return {
        index: to_array(torch.stack(column))
        for index, column in enumerate(zip(*rows))
        if column[0] is not None
    }


class PlainMeans(TorchFunctionMode):
    """Turns each mean over a batch's rows into a call of `group_means`, so that it is merged."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._rows = rows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if not (isinstance(result, Tensor) and args):
            return result
        if func in (torch.mean, Tensor.mean):
            samples, dim = args[0], args[1] if len(args) > 1 else kwargs.get("dim")
            has_rows = samples.ndim > 0 and len(samples) == self._rows
            is_over_rows = has_rows if dim == 0 else dim is None
            if is_over_rows and (has_rows or not isinstance(samples, Traced)):
                columns = np.arange(samples.numel()) % result.numel()
                means = group_means(samples.flatten(), columns)
                return means.to(result.dtype).view(result.shape) if len(means) else result
        # Stacked scalars are tasks, as they are in training.
        is_stack = func is torch.stack and type(result) is Tensor and result.ndim == 1
        if is_stack and result.is_floating_point() and len(result) != self._rows:
            weights = np.full(len(result), max(self._rows, 1))
            return group_means(result, np.arange(len(result)), weights).to(result.dtype)
        return result
