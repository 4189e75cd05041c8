"""Notices a forward pass that ran before the closure, and so does not follow the parameters."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..tensors import children_first

# These share their parameter's memory, so they do follow it.
_VIEWS = re.compile(
    r"(View|Select|Slice|T|Transpose|Permute|Unbind|Split|Squeeze|Unsqueeze|Expand|AsStrided|Alias"
    r"|Diagonal|ReshapeAlias|Unfold)(AsComplex|AsReal|WithSizes)?Backward"
)


def computed_nodes(pieces: Tensor, tensors: Sequence[Tensor]) -> set[Any]:
    """Return the nodes that computed something from `tensors`. No two calls may share one."""
    ours, computed = set(map(id, tensors)), set()
    dependent: set[Any] = set()
    for node, name, children in children_first(pieces.grad_fn) if pieces.grad_fn else ():
        if id(getattr(node, "variable", None)) in ours or not dependent.isdisjoint(children):
            dependent.add(node)
            if children and not _VIEWS.match(name):
                computed.add(node)
    return computed
