"""Turns `param_groups` into the flat vectors that the methods work with."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from torch import Tensor

from . import torch_internals as internals
from .arguments import check_number
from .autodiff.parameters import FlatParameters, check_parameter
from .autodiff.shards import local
from .closure.box import Box, check_bounds, local_bounds
from .methods.minibatch.variables import Variable
from .methods.outcome import TensorOptions

MOMENTUM = 0.9  # Adam's β₁.
# Nobody who means to scale a measured step starts this low. It is a habit from Adam.
_HABITUAL_LR = 0.05
_BFLOAT16_NEEDS_MINIBATCHES = (
    "full-batch steps need float32 or float64 parameters, got torch.bfloat16: a line search cannot "
    "work at so few digits. Keep float32 parameters and use torch.autocast, or use the default "
    'method with batches="mini".'
)
_DECOUPLED_NEEDS_MINIBATCHES = (
    "decoupled_weight_decay is no part of the objective, so only minibatch steps can take it. "
    'Leave it out, or use the default method with batches="mini".'
)


def habitual_lr(groups: list[dict[str, Any]]) -> float | None:
    """Return the largest `lr`, as it was before any schedule, if it looks like one for Adam."""
    peak = max(float(g.get("max_lr", g.get("initial_lr", g["lr"]))) for g in groups)
    return peak if 0 < peak <= _HABITUAL_LR else None


def check_group(group: dict[str, Any]) -> tuple[float, float, float]:
    """Return `lr`, the decay that is part of the objective, and the decay that is decoupled."""
    lr = check_number("lr", group["lr"], at_least=0)
    decay = check_number("weight_decay", group["weight_decay"], at_least=0)
    return (lr, 0.0, decay) if group.get("decoupled_weight_decay") else (lr, decay, 0.0)


class FlatGroups:
    """The trainable parameters, with each entry's weight decay and fraction of the largest `lr`."""

    parameters: FlatParameters
    #: Zero if every group is frozen.
    rate: float
    #: For minibatch steps. Schedulers such as `OneCycleLR` set it.
    momentum: float
    #: One entry for each trainable tensor.
    table: tuple[TensorOptions, ...] = ()

    def __init__(self) -> None:
        self._identity: list[object] = []
        self._bounds: list[object] = []

    def refresh(self, groups: list[dict[str, Any]]) -> None:
        """Follow whatever schedulers and users have changed since the last step."""
        rows = [(p, *options) for g in groups for options in [check_group(g)] for p in g["params"]]
        trainable = [(i, *row) for i, row in enumerate(rows) if row[0].requires_grad]
        if not any(tensor.numel() for _, tensor, *_ in trainable):
            raise ValueError("no parameter requires grad, so there is nothing to optimize.")
        tensors = [tensor for _, tensor, *_ in trainable]
        identity: list[object] = [(id(t), t.dtype, t.device, t.shape) for t in tensors]
        if identity != self._identity:
            for tensor in tensors:
                check_parameter(tensor)
            if len(set(map(id, tensors))) < len(tensors):
                raise ValueError("a parameter was given twice. List tied weights once.")
            self.parameters, self._identity, self.table = FlatParameters(tensors), identity, ()
        self._refresh_box(groups)
        momenta = (group.get("momentum", MOMENTUM) for group in groups)
        self.momentum = max(check_number("momentum", m, at_least=0, below=1) for m in momenta)
        self.rate = max(lr for _, _, lr, *_ in trainable)
        table = tuple(
            TensorOptions(index, lr / self.rate if self.rate else 1.0, decay)
            for index, _, lr, decay, _ in trainable
        )
        if table != self.table:
            self._forget("decay", "lr_scales", "movable")
            self.table = table
        self._rows = trainable

    def variables(self) -> list[Variable]:
        """The same for minibatch steps, which make none of the flat vectors below."""
        return [
            Variable(index, tensor, stored := local(tensor), stored, bounds, *options)
            for (index, tensor, *options), bounds in zip(self._rows, self._tensor_bounds)
        ]

    def check_full_batch(self) -> None:
        if self.parameters.are_coarse:
            raise TypeError(_BFLOAT16_NEEDS_MINIBATCHES)
        if any(decoupled for *_, decoupled in self._rows):
            raise ValueError(_DECOUPLED_NEEDS_MINIBATCHES)

    @cached_property
    def decay(self) -> Tensor | None:
        """This and the next three are None where they would make no difference."""
        decays = [row.weight_decay for row in self.table]
        return self.parameters.spread(decays) if any(decays) else None

    @cached_property
    def lr_scales(self) -> Tensor | None:
        scales = [row.lr for row in self.table]
        return self.parameters.spread(scales) if min(scales) < 1 else None

    @cached_property
    def movable(self) -> Tensor | None:
        scales = [row.lr for row in self.table]
        return None if all(scales) else self.parameters.spread(scales) > 0

    @cached_property
    def box(self) -> Box | None:
        return Box.of(self._checked_bounds, self.parameters.tensors, self.parameters.dtype)

    @cached_property
    def _tensor_bounds(self) -> list[tuple[Tensor, Tensor] | None]:
        return [local_bounds(*pair) for pair in zip(self._checked_bounds, self.parameters.tensors)]

    def _forget(self, *names: str) -> None:
        for name in names:
            vars(self).pop(name, None)

    def _refresh_box(self, groups: list[dict[str, Any]]) -> None:
        ends = [end for group in groups for end in group.get("bounds") or (None,)]
        # A tensor is held, so that its id stays its own.
        key: list[object] = [
            self.parameters,
            *((id(e), internals.version(e)) if isinstance(e, Tensor) else repr(e) for e in ends),
        ]
        if key != self._bounds:
            checked = [(check_bounds(g.get("bounds"), ()), g["params"]) for g in groups]
            self._checked_bounds = [
                pair for pair, tensors in checked for t in tensors if t.requires_grad
            ]
            self._forget("box", "_tensor_bounds")
            self._bounds, self._held = key, ends
