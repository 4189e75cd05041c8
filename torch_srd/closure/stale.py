"""Notices a forward pass that ran before the closure, and so does not follow the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .. import torch_internals as internals
from ..tensors import children_first


def computed_nodes(pieces: Tensor, tensors: Sequence[Tensor]) -> set[Any]:
    """Return the nodes that computed something from `tensors`. No two calls may share one."""
    ours, computed = set(map(id, tensors)), set()
    dependent: set[Any] = set()
    for node, name, children in children_first(pieces.grad_fn):
        if id(internals.parameter_of(node)) in ours or not dependent.isdisjoint(children):
            dependent.add(node)
            # A view shares its parameter's memory, so it does follow it.
            if children and not internals.VIEWS.match(name):
                computed.add(node)
    return computed
