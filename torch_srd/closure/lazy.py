"""Lazy modules, whose parameters have no shape until they first run."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .chunks import Chunked


def materialise(tensors: Sequence[Tensor], closure: Callable[[], Any]) -> None:
    if not any(map(is_lazy, tensors)):
        return
    with torch.enable_grad():
        result = closure()
        if isinstance(result, Chunked):
            for chunk in result.chunks:
                result.fn(chunk)
                break
    if any(map(is_lazy, tensors)):
        raise ValueError(
            "a lazy module's parameters have no shape yet, because the closure did not run it. "
            "Run it once before the first step, or leave it out of the optimizer."
        )
