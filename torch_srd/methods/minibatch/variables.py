"""The trainable tensors, as a minibatch step sees them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from ...autodiff.shards import summed_over_shards
from ...foreach import foreach


@dataclass(frozen=True)
class Variable:
    #: Its place among all the optimizer's parameters.
    index: int
    parameter: Tensor
    #: This rank's entries of it, and of its bounds.
    entries: Tensor
    bounds: tuple[Tensor, Tensor] | None
    lr: float
    weight_decay: float


def clip(variables: Sequence[Variable]) -> None:
    for variable in variables:
        if variable.bounds is not None:
            variable.entries.clamp_(*variable.bounds)


def squared_norms(tensors: Sequence[Tensor], variables: Sequence[Variable]) -> Tensor:
    """Return one number for each variable, given this rank's part of a tensor for each."""
    return summed_over_shards(
        foreach("norm", tensors), [v.parameter for v in variables], squared=True
    )
