"""What an autograd graph permits, and how large it is."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from .. import torch_internals as internals
from ..tensors import children_first

# Entries in the largest intermediate of one batched backward pass. Beyond about this many the
# pass leaves the cache, and a loop is as quick.
_BATCH_ENTRIES = 1 << 20


@dataclass
class GraphTraits:
    """Starts from a survey of the graph; a way that then fails is switched off for good."""

    batch_size: int
    twice_differentiable: bool
    #: The entries of the largest intermediate result.
    breadth: int
    #: Whether the backward pass may talk to other ranks, which must then all make the same passes.
    collective: bool
    retainable: bool = True
    #: Whether vmap may warn that it has to loop over some operator.
    warns: bool = True
    #: Whether two calls have been seen to share no computed tensor.
    fresh: bool = False
    #: Whether the layers can be read, and what their checks found.
    has_layers: bool = True
    plans: dict[int, Any] = field(default_factory=dict)
    residual_plans: dict[object, Any] = field(default_factory=dict)
    #: The last rows of the identity that a Jacobian started from, and what they were made for.
    unit_rows: tuple[object, Tensor] | None = None
    #: The context for a backward pass in this step.
    backward: Callable[[], AbstractContextManager[None]] = nullcontext


def survey(pieces: Tensor, among_ranks: bool) -> GraphTraits:
    largest, compiled, collective = pieces.numel(), False, False
    stack = [pieces.grad_fn]
    seen = set(stack)
    while stack:
        node = stack.pop()
        if node is None:
            continue
        name = node.name()
        if name == internals.REENTRANT_CHECKPOINT:
            # Parameters inside the checkpoint are not in this graph, and would go untrained.
            raise RuntimeError(
                "the closure uses reentrant checkpointing, which does not work with "
                "torch.autograd.grad. Pass use_reentrant=False to torch.utils.checkpoint."
            )
        compiled = compiled or bool(internals.COMPILED.match(name))
        collective = collective or (among_ranks and internals.may_communicate(node, name))
        largest = max([largest, *internals.result_sizes(node)])
        children = {child for child, _ in node.next_functions} - seen
        seen |= children
        stack.extend(children)
    plain = not (compiled or collective)
    size = max(_BATCH_ENTRIES // max(largest, 1), 1) if plain else 1
    return GraphTraits(size, plain, largest, collective, has_layers=plain)


def depends_on(tensor: Tensor, others: Sequence[Tensor]) -> bool:
    wanted = {other.grad_fn for other in others} - {None}
    nodes = children_first(tensor.grad_fn) if tensor.grad_fn else ()
    return any(node in wanted for node, _, _ in nodes)
