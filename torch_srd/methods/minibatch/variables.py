"""The trainable tensors, as a minibatch step sees them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...foreach import foreach


class Variable(NamedTuple):
    #: Its place among all the optimizer's parameters.
    place: int
    parameter: Tensor
    #: This rank's part of it, and what a step works on: the same, or for bfloat16 a float32 copy.
    stored: Tensor
    entries: Tensor
    bounds: tuple[Tensor, Tensor] | None
    lr: float
    #: The decay that is part of the objective, and the one that only shrinks, as in AdamW.
    weight_decay: float
    decoupled_decay: float

    def with_master(self, master: Tensor | None, is_unedited: bool) -> Variable:
        """`master` is the last step's float32 copy. It lives on wherever it still rounds right."""
        if self.stored.element_size() > 2:
            return self
        if master is None:
            master = self.stored.float()
        elif not is_unedited:
            master = torch.where(master.to(self.stored.dtype) == self.stored, master, self.stored)
        return self._replace(entries=master)


def publish(variables: Sequence[Variable], clipped: bool = True) -> None:
    """Make the parameters hold the entries, moved inside their bounds."""
    for variable in variables:
        if clipped and variable.bounds is not None:
            variable.entries.clamp_(*variable.bounds)
    copied = [variable for variable in variables if variable.entries is not variable.stored]
    foreach("copy_", [each.stored for each in copied], [each.entries for each in copied])


def squared_norms(*lists: Sequence[Tensor]) -> Tensor:
    """Return one vector, with a number for each tensor of each list."""
    norms = [norm for tensors in lists for norm in foreach("norm", tensors)]
    if len({norm.device for norm in norms}) > 1:
        norms = [norm.to(norms[0].device) for norm in norms]
    table = torch.stack(norms)
    return (table if table.element_size() > 2 else table.float()).square_()
