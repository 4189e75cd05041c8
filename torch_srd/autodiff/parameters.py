"""Many parameter tensors as one flat vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .. import torch_internals as internals
from ..limits import FLOAT64_VECTORS, LARGE_MODEL, SMALL_MODEL
from ..tensors import has_float64, output_buffer
from .shards import is_sharded, is_split_by_rows

#: Given a piece's gradient, how much the rounding of the parameters could change it.
Rounding = Callable[[Tensor], float]
_DTYPES = torch.bfloat16, torch.float32, torch.float64


def check_parameter(parameter: Tensor) -> None:
    if parameter.is_complex():
        raise TypeError(
            "SRDescent does not take complex parameters. Store them as real tensors with a last "
            "dimension of 2, and call torch.view_as_complex in the forward pass."
        )
    if parameter.layout != torch.strided:
        raise TypeError(
            f"SRDescent needs dense parameters, got layout {parameter.layout}. Keep the entries as "
            "a dense parameter, and build the sparse tensor from them in the closure."
        )
    if internals.is_flattened_by_fsdp1(parameter) or (
        is_sharded(parameter) and not is_split_by_rows(parameter)
    ):
        raise TypeError(
            "SRDescent takes sharded parameters only as FSDP2's fully_shard makes them, split by "
            "rows. It does not take FSDP1 or tensor parallelism."
        )
    if parameter.requires_grad and parameter.dtype not in _DTYPES:
        raise TypeError(
            f"SRDescent needs float32 or float64 parameters, or bfloat16 on minibatches, got "
            f"{parameter.dtype}, whose gradients underflow. Use float32 under autocast."
        )


def vector_device(tensors: Sequence[Tensor]) -> torch.device:
    small = sum(tensor.numel() for tensor in tensors if tensor.requires_grad) <= SMALL_MODEL
    return torch.device("cpu") if small else tensors[0].device


class FlatParameters:
    """Reads and writes the trainable parameters, in order, as one vector."""

    def __init__(self, tensors: Sequence[Tensor]) -> None:
        self.tensors = tuple(tensors)
        self.sizes = [tensor.numel() for tensor in tensors]
        self.size = sum(self.sizes)
        #: Where the vector lives.
        self.device = vector_device(tensors)
        self.devices = {tensor.device for tensor in tensors}
        self._dtypes = {tensor.dtype for tensor in tensors}
        small = self.size <= FLOAT64_VECTORS and has_float64(self.device)
        self.dtype = torch.float64 if small or torch.float64 in self._dtypes else torch.float32
        self._uniform = self._dtypes == {self.dtype}
        self._at_home = self._uniform and self.devices == {self.device}
        #: Whether a step's algebra is quicker in NumPy.
        self.are_few = self.size <= SMALL_MODEL
        self.are_sharded = any(map(is_sharded, tensors))
        self.are_coarse = torch.bfloat16 in self._dtypes
        self.roundoff = max(torch.finfo(dtype).eps for dtype in self._dtypes)
        self._loaded: Tensor | None = None

    @property
    def look_like_a_network(self) -> bool:
        return not self.are_few and sum(tensor.ndim > 1 for tensor in self.tensors) > 1

    def read(self) -> Tensor:
        self._loaded = self._join([tensor.data.reshape(-1) for tensor in self.tensors])
        return self._loaded

    def assume(self, x: Tensor) -> Tensor:
        """Note that the parameters equal `x` already."""
        self._loaded = x
        return x

    def write(self, x: Tensor) -> None:
        if x is self._loaded:
            return
        self._loaded, first = None, self.tensors[0]
        sent = (
            x
            if self._at_home or x.device == first.device
            else x.to(first.dtype if len(self._dtypes) == 1 else x.dtype).to(first.device)
        )
        parts = sent.split_with_sizes(self.sizes) if len(self.sizes) > 1 else (sent,)
        for tensor, part in zip(self.tensors, parts):
            # Through .data, so that graphs retained at other points stay usable.
            tensor.data.copy_(part if tensor.ndim == 1 else part.view_as(tensor))
        # Autocast would go on serving its casts of the old values.
        torch.clear_autocast_cache()
        self._loaded = x

    def round(self, x: Tensor) -> Tensor:
        """Return the nearest point that the parameters can hold."""
        if self._uniform:
            return x
        if len(self._dtypes) == 1:
            return x.to(self.tensors[0].dtype).to(self.dtype)
        parts = zip(x.split_with_sizes(self.sizes), self.tensors)
        return torch.cat([part.to(tensor.dtype) for part, tensor in parts]).to(self.dtype)

    def rounding(self, x: Tensor) -> Rounding:
        return lambda slopes: self.roundoff * float(slopes.abs_().dot(x.abs()))

    def spread(self, numbers: Sequence[float]) -> Tensor:
        """Return a vector that repeats each tensor's number over its entries. Never write to it."""
        if len(set(numbers)) == 1 and self.size >= LARGE_MODEL:
            return torch.full((), numbers[0], dtype=self.dtype, device=self.device).expand(
                self.size
            )
        pairs = zip(self.sizes, numbers)
        return torch.cat(
            [torch.full((k,), v, dtype=self.dtype, device=self.device) for k, v in pairs]
        )

    def rows(self, gradients: Sequence[Tensor | None], count: int) -> Tensor:
        """Flatten `count` stacked gradients. None stands for an unused parameter."""
        return self._join(
            [
                self.tensors[0].new_zeros(count, size)
                if gradient is None
                else _as_rows(gradient, count, size)
                for gradient, size in zip(gradients, self.sizes)
            ]
        )

    def _join(self, parts: list[Tensor]) -> Tensor:
        if len(self.devices) > 1:
            parts = [part.to(self.tensors[0].device) for part in parts]
        if self.are_few and self._at_home and len(parts) == 1:
            return parts[0].clone(memory_format=torch.contiguous_format)
        buffer = output_buffer(parts[0], *parts[0].shape[:-1], self.size) if self._uniform else None
        joined = torch.cat(parts, dim=-1, out=buffer)
        return joined if self._at_home else joined.to(self.device).to(self.dtype)


def _as_rows(gradient: Tensor, count: int, size: int) -> Tensor:
    dense = gradient.to_dense() if gradient.is_sparse else gradient
    return dense if dense.shape == (count, size) else dense.reshape(count, size)
