"""Turns `param_groups` into the flat vectors that the methods work with."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from .arguments import check_number
from .autodiff.parameters import FlatParameters, check_parameter
from .closure.box import Box, check_bounds
from .methods.outcome import TensorOptions

MOMENTUM = 0.9  # Adam's β₁.
# Nobody who means to scale a measured step starts this low. It is a habit from Adam.
_HABITUAL_LR = 0.05


def habitual_lr(groups: list[dict[str, Any]]) -> float | None:
    """Return the largest `lr`, as it was before any schedule, if it looks like one for Adam."""
    peak = max(float(g.get("max_lr", g.get("initial_lr", g["lr"]))) for g in groups)
    return peak if 0 < peak <= _HABITUAL_LR else None


def check_group(group: dict[str, Any]) -> tuple[float, float]:
    return (
        check_number("lr", group["lr"], at_least=0),
        check_number("weight_decay", group["weight_decay"], at_least=0),
    )


class FlatGroups:
    """The trainable parameters, with each entry's weight decay and fraction of the largest `lr`."""

    parameters: FlatParameters
    #: Zero if every group is frozen.
    rate: float
    #: For minibatch steps. Schedulers such as `OneCycleLR` set it.
    momentum: float
    #: One entry for each trainable tensor.
    table: tuple[TensorOptions, ...] = ()
    #: Each of these is None where it would make no difference.
    decay: Tensor | None
    lr_scales: Tensor | None
    movable: Tensor | None
    box: Box | None = None

    def __init__(self) -> None:
        self._identity: list[object] = []
        self._bounds: list[object] = []

    def refresh(self, groups: list[dict[str, Any]]) -> None:
        """Follow whatever schedulers and users have changed since the last step."""
        rows = [(p, *options) for g in groups for options in [check_group(g)] for p in g["params"]]
        trainable = [(i, *row) for i, row in enumerate(rows) if row[0].requires_grad]
        if not any(tensor.numel() for _, tensor, _, _ in trainable):
            raise ValueError("no parameter requires grad, so there is nothing to optimize.")
        tensors = [tensor for _, tensor, _, _ in trainable]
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
        self.rate = max(lr for _, _, lr, _ in trainable)
        table = tuple(
            TensorOptions(index, lr / self.rate if self.rate else 1.0, decay)
            for index, _, lr, decay in trainable
        )
        if table != self.table:
            lr_scales, decays = [row.lr for row in table], [row.weight_decay for row in table]
            self.decay = self.parameters.spread(decays) if any(decays) else None
            self.lr_scales = self.parameters.spread(lr_scales) if min(lr_scales) < 1 else None
            self.movable = None if all(lr_scales) else self.parameters.spread(lr_scales) > 0
            self.table = table

    def _refresh_box(self, groups: list[dict[str, Any]]) -> None:
        ends = [end for group in groups for end in group.get("bounds") or (None,)]
        # A tensor is held, so that its id stays its own.
        key: list[object] = [
            self.parameters,
            *((id(e), e._version) if isinstance(e, Tensor) else repr(e) for e in ends),
        ]
        if key != self._bounds:
            checked = [(check_bounds(g.get("bounds"), ()), g["params"]) for g in groups]
            bounds = [pair for pair, tensors in checked for t in tensors if t.requires_grad]
            self.box = Box.of(bounds, self.parameters.tensors, self.parameters.dtype)
            self._bounds, self._held = key, ends
