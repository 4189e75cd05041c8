"""Sample weights, and the removal of samples that have none."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors import children_first


def sample_weights(weights: object, shape: tuple[int, ...]) -> np.ndarray:
    """Check the user's weights, and return one for each entry of a tensor of this shape."""
    if isinstance(weights, Tensor):
        if weights.requires_grad:
            raise ValueError("the weights require grad, but they count as constants. Detach them.")
        weights = weights.cpu().double().numpy()
    try:
        array = np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"the weights must be numbers or booleans, got {weights!r}.") from error
    if (spread := over_entries(array, shape)) is None:
        raise ValueError(
            f"the losses have shape {shape} and the weights have shape {array.shape}. Give one "
            "weight for each loss, or for each index of its leading dimensions."
        )
    if len(bad := np.flatnonzero(~(np.isfinite(array) & (array >= 0)))):
        raise ValueError(
            f"the weights must be finite and not negative, got {array.flat[bad[0]]} at index "
            f"{bad[0]}."
        )
    return spread


def over_entries(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """Repeat an array over the dimensions of `shape` that follow its own, if it leads them."""
    leading = array.shape
    while leading != shape[: len(leading)] and leading[-1:] == (1,):
        leading = leading[:-1]
    if leading != shape[: len(leading)] or (not leading and np.prod(shape) != 1):
        return None
    return np.repeat(array.ravel(), np.prod(shape[len(leading) :], dtype=int))


def kept_entries(flat: Tensor, kept: np.ndarray) -> Tensor:
    """Return `flat` where `kept`, such that a NaN elsewhere does not reach the gradient."""
    if kept.all():
        return flat
    if flat.grad_fn is not None and not flat.isfinite().all():
        for node, _, children in children_first(flat.grad_fn):
            if children:
                node.register_hook(_zero_times_nan_is_zero)
    return flat[torch.from_numpy(np.flatnonzero(kept)).to(flat.device)]


def _zero_times_nan_is_zero(results: Any, given: Any) -> Any:
    """Only by entries and rows: a NaN that a matrix product has spread stays, and is an error."""
    if len(given) != 1 or not _is_dense(given[0]):
        return None
    return tuple(_without_nan(each, given[0] == 0) if _is_dense(each) else each for each in results)


def _is_dense(gradient: Tensor | None) -> bool:
    return gradient is not None and gradient.layout == torch.strided and not gradient.is_nested


def _without_nan(gradient: Tensor, unused: Tensor) -> Tensor:
    while unused.shape[-1:] == (1,):
        unused = unused[..., 0]
    if gradient.shape[: unused.ndim] != unused.shape:
        return gradient
    rows = unused[(..., *[None] * (gradient.ndim - unused.ndim))]
    return torch.where(rows & gradient.isnan(), 0.0, gradient)
