"""Checks the `metric` of a trainer's tuner callback, where people are used to giving scores."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_WANTED = "one error for each sample, lower being better, such as predicted != labels"


def sample_errors(metric: Callable[..., Any], *arguments: Any) -> Tensor:
    if not callable(metric):
        raise TypeError(f"metric must be a function that returns {_WANTED}. Got {metric!r}.")
    result = metric(*arguments)
    if not len(getattr(result, "shape", ())):
        raise TypeError(f"metric must return a tensor with {_WANTED}. It returned {result!r}.")
    errors = result if isinstance(result, Tensor) else torch.as_tensor(result, device="cpu")
    return errors if errors.is_floating_point() else errors.float()
