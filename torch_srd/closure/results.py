"""Checks what the closure returned, and finds which groups it stands for."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from .. import torch_internals as internals
from ..autodiff.evaluation import DETACHED
from ..autodiff.parameters import FlatParameters
from ..autodiff.passes import GraphTraits, survey
from ..pieces.groups import GroupSums, group_context
from ..pieces.identity import ANONYMOUS, Identity, Labels
from ..pieces.layout import Layout, as_given, flatten_result
from ..pieces.wrappers import Constrained, Limit
from ..tensors import children_first, depends_on, to_array
from .backend_settings import BackendSettings
from .ranks import Ranks, merge_over_ranks

CALLED_BACKWARD = (
    "the closure called backward(). SRDescent differentiates the pieces itself: return the losses "
    "and leave out zero_grad() and backward(). Under PyTorch Lightning, set "
    "self.automatic_optimization = False and call opt.step(closure=closure) in training_step; the "
    "recipe is in docs/trainers.md."
)
_OR_CLIPPED = " If it clips gradients, leave that out too: .grad is never read."


class ResultReader:
    """Serves one step. `traits` holds what earlier steps found out about the closure's graphs."""

    def __init__(
        self,
        parameters: FlatParameters,
        traits: dict[object, GraphTraits],
        ranks: Ranks | None,
        backend: BackendSettings,
    ) -> None:
        self._parameters, self._traits = parameters, traits
        self._ranks, self._backend = ranks, backend
        self.calls = GroupCalls(ranks)

    def note_grads(self) -> None:
        """Before a call, so that a `backward` inside it shows."""
        grads = (tensor.grad for tensor in self._parameters.tensors)
        self._grads = [(grad, None if grad is None else internals.version(grad)) for grad in grads]

    def read(
        self, result: Any, function: object, at_start: bool
    ) -> tuple[Tensor, Layout, GraphTraits]:
        self._check_no_backward()
        flat, layout = flatten_result(result)
        if at_start and not flat.requires_grad and len(flat) and flat.isfinite().all():
            raise ValueError(DETACHED)
        return flat, layout, self._traits_of(function, flat)

    def _traits_of(self, function: object, flat: Tensor) -> GraphTraits:
        code = getattr(function, "__code__", type(function))
        key = code, flat.numel().bit_length(), flat.requires_grad
        if (traits := self._traits.get(key)) is None:
            traits = self._traits[key] = survey(flat, self._ranks is not None)
        traits.backward = self._backend.backward
        return traits

    def _check_no_backward(self) -> None:
        for tensor, (before, version) in zip(self._parameters.tensors, self._grads):
            grad = tensor.grad
            if grad is None or (grad is before and internals.version(grad) == version):
                continue
            # zero_grad(set_to_none=False) alone is harmless.
            if grad is not before or grad.to_dense().any():
                raise RuntimeError(CALLED_BACKWARD + (_OR_CLIPPED if grad is before else ""))


#: The groups and the result of one call of `group_means`.
Call = tuple[GroupSums, Tensor]


class GroupCalls:
    """Notes each call of `group_means`, and merges its groups over the ranks."""

    def __init__(self, ranks: Ranks | None) -> None:
        self._ranks = ranks
        self._calls: list[Call] = []
        self._local: list[GroupSums] = []
        self._portions: np.ndarray | float = 1.0

    def listening(self) -> AbstractContextManager[None]:
        return group_context(means=self._group_means)

    def forget(self) -> None:
        """The results would keep their graph alive."""
        self._calls, self._local = [], []

    def shared_samples(self, layout: Layout) -> Tensor | None:
        """Return the losses behind all the calls, if several pieces may hold the same one."""
        if not self._local:
            return None
        first = self._local[0]
        shared = layout.constrained or first.overlap or len(self._local) > 1
        same = all(each.samples is first.samples for each in self._local)
        is_vector = first.samples is not None and first.samples.ndim == 1
        return first.samples if shared and same and is_vector else None

    def _group_means(self, local: GroupSums) -> Tensor:
        total, ranks = self.across_ranks(local)
        if ranks > 1:
            self._portions = ranks * total.portions_of(local)
        means = local.means() if ranks == 1 else total.means_through(local, ranks)
        self._calls.append((total, means))
        self._local.append(local)
        return means

    @property
    def merged_means(self) -> np.ndarray | None:
        """The last call's result, as every rank knows it. An infinite one differs among them."""
        if self._ranks is None or not self._calls:
            return None
        means = to_array(self._calls[-1][0].means())
        return means if np.isfinite(means).all() else None

    def across_ranks(self, local: GroupSums) -> tuple[GroupSums, int]:
        ranks = self._ranks
        return (local, 1) if ranks is None else (merge_over_ranks(local, ranks), ranks.size)

    def identify(self, result: Any, flat: Tensor, layout: Layout) -> Identity:
        calls = self._calls
        if isinstance(result, Constrained):
            identity = _identify_constrained(result, calls) if calls else ANONYMOUS
            own = layout.without_constraints
            listed = sum(own.sizes) > 1 and _is_listed(result.pieces, own)
            return replace(identity, listed=True) if listed and not identity.pieces else identity
        if len(calls) == 1 and calls[0][1].shape == flat.shape:
            return Identity(calls[0][0].as_labels(), shared_from=0, portions=self._portions)
        if groups := _groups_behind(flat, calls, _is_entrywise_in):
            return Identity(groups.as_labels(), shared_from=0)
        listed = _is_listed(flat, layout)
        return (
            Identity(shared_from=0 if calls else None, listed=listed)
            if calls or listed
            else ANONYMOUS
        )


def label_constraints(parts: Sequence[tuple[int, GroupSums | None]]) -> Labels | None:
    """Each part is a tensor of constraints: its size, and the groups behind it if there are any."""
    if all(groups is None for _, groups in parts):
        return None
    names, totals = [], []
    for index, (size, groups) in enumerate(parts):
        labels = np.arange(size) if groups is None else groups.labels
        names.append(labels if len(parts) == 1 else np.char.add(f"{index}:", labels.astype(str)))
        totals.append(groups.counts if groups and groups.weighted else np.ones(size))
    weighted = any(groups and groups.weighted for _, groups in parts)
    return Labels(np.concatenate(names), np.concatenate(totals) if weighted else None)


def _identify_constrained(result: Constrained, calls: Sequence[Call]) -> Identity:
    pieces = flatten_result(result.pieces)[0]
    shared = depends_on(pieces, [means for _, means in calls])
    # A dict's losses may be made from other calls' means, but its own call comes last.
    behind = calls[-1:] if calls[-1][0].are_keys else calls
    groups = _groups_behind(pieces, behind) if shared else None
    parts = [
        (1, None) if isinstance(part, Limit) else (part.numel(), _groups_behind(part, calls))
        for part in (*as_given(result.inequalities), *as_given(result.equalities))
    ]
    constraints = label_constraints(parts)
    return Identity(
        groups.as_labels() if groups else None, constraints, 0 if shared else len(pieces)
    )


def _is_listed(pieces: object, layout: Layout) -> bool:
    stacked = isinstance(pieces, Tensor) and internals.is_stacked(pieces)
    return stacked or max(layout.sizes, default=0) == 1


def _groups_behind(
    tensor: Tensor,
    calls: Sequence[Call],
    follows: Callable[[Tensor, Sequence[Tensor]], bool] = depends_on,
) -> GroupSums | None:
    found = [
        groups
        for groups, means in calls
        if tensor.ndim and tensor.numel() == len(means) and follows(tensor, [means])
    ]
    # In a batch of one group, the overall mean, under the label 0, is as long as the groups' means.
    return min(found, key=lambda groups: groups.labels.tolist() == [0], default=None)


def _is_entrywise_in(tensor: Tensor, others: Sequence[Tensor]) -> bool:
    """Whether one of `others` reaches the tensor by operations that leave each entry in place."""
    wanted, stack, seen = {other.grad_fn for other in others}, [tensor.grad_fn], set()
    while stack:
        if (node := stack.pop()) is None or node in seen:
            continue
        if node in wanted:
            return True
        seen.add(node)
        if internals.ENTRYWISE.match(node.name()):
            stack.extend(child for child, _ in node.next_functions)
    return False


def computed_nodes(pieces: Tensor, tensors: Sequence[Tensor]) -> set[Any]:
    """Return the nodes that computed something from `tensors`.

    One that two calls share ran before the closure, and so does not follow the parameters.
    """
    ours, computed = set(map(id, tensors)), set()
    dependent: set[Any] = set()
    for node, name, children in children_first(pieces.grad_fn):
        if id(internals.parameter_of(node)) in ours or not dependent.isdisjoint(children):
            dependent.add(node)
            # A view shares its parameter's memory, so it does follow it.
            if children and not internals.VIEWS.match(name):
                computed.add(node)
    return computed
