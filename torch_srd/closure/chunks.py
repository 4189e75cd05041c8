"""Exact full-batch pieces, with one chunk's graph in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..autodiff.evaluation import Evaluation
from ..autodiff.parameters import Rounding
from ..autodiff.reader.moments import Moments, Request
from ..pieces.groups import GroupSums, group_context, keys_as_groups
from ..pieces.identity import ANONYMOUS, Identity
from ..pieces.join import Merge, Part, Share, Whole, join, own_positions
from ..pieces.layout import flatten_result
from ..pieces.wrappers import Constrained
from ..tensors import depends_on
from .results import label_constraints


@dataclass(frozen=True)
class Chunked:
    """A closure for data too large for one forward pass: `opt.step(Chunked(fn, chunks))`.

    Args:
        fn: takes one chunk and returns its pieces, which are concatenated over the chunks. If it
            returns the result of `group_means`, each group's mean is taken over all chunks. So is
            each loss in a dict, where a chunk counts by its number of rows.
        chunks: a list, a `DataLoader` or anything else that can be iterated again and again.
    """

    fn: Callable[[Any], Any]
    chunks: Iterable[Any]

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn must be a function of one chunk, got {type(self.fn).__name__}.")
        if isinstance(self.chunks, Iterator):
            raise TypeError(
                f"chunks must be re-iterable, such as a list or a DataLoader, but a "
                f"{type(self.chunks).__name__} is used up after one pass."
            )

    def __call__(self) -> Chunked:
        return self


#: The groups behind a tensor of the result, under its position, which may count from the end.
Grouping = dict[int, GroupSums]


#: Runs one pass, and shows each chunk's evaluation to a visitor while its graph is alive.
Sweep = Callable[[Callable[[Evaluation, Grouping], None]], None]


def run_chunk(fn: Callable[[Any], Any], chunk: Any) -> tuple[Any, Grouping]:
    """Return `fn(chunk)`, and the groups behind those of its tensors that are group means."""
    calls: list[tuple[GroupSums, Tensor]] = []

    def keep_local(groups: GroupSums) -> Tensor:
        # A named loss is taken for a mean over its chunk's rows.
        counts = groups.counts * (rows_in(chunk) or 1) if groups.are_keys else groups.counts
        calls.append((replace(groups.detach(), counts=counts), groups.means()))
        return calls[-1][1]

    with group_context(means=keep_local):
        result = keys_as_groups(fn(chunk))
    if not calls:
        return result, {}
    if not isinstance(result, Constrained):
        if len(calls) > 1 or result is not calls[0][1]:
            raise ValueError(_UNMERGEABLE)
        return result, {0: calls[0][0]}
    grouping = {}
    for place, given in ((0, result.pieces), (-2, result.inequalities), (-1, result.equalities)):
        given = (
            given[0] if place and isinstance(given, (list, tuple)) and len(given) == 1 else given
        )
        if given is None:
            continue
        for groups, means in calls:
            if _follows(given, means):
                grouping[place] = groups
            elif depends_on(flatten_result(given)[0], [means]):
                raise ValueError(_UNMERGEABLE)
    return result, grouping


def rows_in(batch: Any) -> int:
    """Return the commonest length of a batch's tensors and tables, or 0 if it has none."""
    lengths = list(_lengths(batch))
    return max(lengths, key=lengths.count, default=0)


def _lengths(batch: Any) -> Iterator[int]:
    if len(getattr(batch, "shape", ())):
        yield batch.shape[0]
    elif isinstance(batch, range):
        yield len(batch)
    elif isinstance(batch, (Mapping, tuple, list)):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _lengths(part)


def _follows(given: object, means: Tensor) -> bool:
    """Whether a tensor is the means, but for constant factors and offsets. Those can be merged."""
    if not isinstance(given, Tensor) or given.shape != means.shape:
        return False
    node = given.grad_fn
    while (
        node is not means.grad_fn and node is not None and internals.ARITHMETIC.match(node.name())
    ):
        children = [child for child, _ in node.next_functions]
        divides = internals.DIVISION.match(node.name()) and children[0] is None
        if sum(child is not None for child in children) != 1 or divides:
            return False
        node = children[0] or children[1]
    return node is means.grad_fn


class ChunkedEvaluation(Evaluation):
    """Keeps the values only. Each request for gradients passes over the chunks again."""

    allows_jacobian = False

    def __init__(self, sweep: Sweep, merge: Merge, rounding: Rounding | None) -> None:
        self._sweep, self._rounding, self.connected = sweep, rounding, False
        self._parts: list[Part] = []
        self._dtypes: list[torch.dtype] = []
        self._listed = True

        def keep(chunk: Evaluation, groups: Grouping) -> None:
            tensors = len(chunk.layout.shapes)
            by_index = {place % tensors: each for place, each in groups.items()}
            self._parts.append(Part(chunk.values, chunk.layout, by_index))
            self._dtypes.append(chunk.dtype)
            self._listed = self._listed and chunk.identity.listed
            self.layers = max(self.layers, chunk.layers)
            self.collective = self.collective or chunk.collective
            self._meet(chunk)

        sweep(keep)
        if not self._parts:
            raise ValueError("the closure returned no pieces: `chunks` is empty.")
        if len({part.kind for part in self._parts}) > 1:
            raise ValueError("with Chunked, fn must return the same kind of result for each chunk.")
        whole = join(self._parts, merge)
        self._shares = whole.shares
        super().__init__(whole.values, whole.layout, self._dtypes[0], identity_of(whole))

    def _meet(self, chunk: Evaluation) -> None:
        """The first pass shows each chunk here, while its graph is alive."""

    def _listed_positions(self) -> np.ndarray | None:
        return own_positions(self._shares, self.piece_count) if self._listed else None

    def gradients(self, weights: np.ndarray) -> Tensor:
        total: list[Tensor] = []

        def add(evaluation: Evaluation, share: Share) -> None:
            rows = evaluation.gradients(share.of(weights))
            self.connected = self.connected or evaluation.connected
            total[:] = [total[0].add_(rows) if total else rows]

        self._visit(add)
        return total[0]

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        total: list[Tensor] = []

        def add(evaluation: Evaluation, share: Share) -> None:
            gradients = evaluation.tensor_gradients(share.of(weights))
            self.connected = self.connected or evaluation.connected
            if not total:
                total.extend(gradient.clone() for gradient in gradients)
                return
            for summed, gradient in zip(total, gradients):
                summed.add_(gradient)

        self._visit(add)
        return total

    def has_one_pass(self) -> bool:
        answers: list[bool] = []
        self._visit(lambda evaluation, *_: answers.append(evaluation.has_one_pass()))
        return all(answers)

    def moments(self, request: Request) -> Moments | None:
        total: list[Moments] = []

        def add(evaluation: Evaluation, share: Share) -> None:
            if (moments := evaluation.moments(request.part(share))) is not None:
                total[:] = [total[0].add(moments) if total else moments]

        self._visit(add)
        return total[0] if total else None

    def _visit(self, visitor: Callable[[Evaluation, Share], None]) -> None:
        """Show each chunk, with its share in the whole."""
        expected = zip(self._parts, self._dtypes, self._shares)

        def check(evaluation: Evaluation, _: Grouping) -> None:
            if (known := next(expected, None)) is None:
                raise ValueError(_UNSTEADY)
            part, dtype, share = known
            if not evaluation.matches(part.values, torch.finfo(dtype).eps, self._rounding):
                raise ValueError(_UNSTEADY)
            visitor(evaluation, share)

        self._sweep(check)
        if next(expected, None) is not None:
            raise ValueError(_UNSTEADY)


def identity_of(whole: Whole) -> Identity:
    if not whole.groups:
        return ANONYMOUS
    sizes, groups = whole.layout.sizes, whole.groups.get(0)
    sides = range(len(sizes))[-2:] if whole.layout.constrained else ()
    constraints = label_constraints([(sizes[s], whole.groups.get(s)) for s in sides if sizes[s]])
    shared_from = 0 if groups else sum(sizes[:-2])
    return Identity(groups.as_labels() if groups else None, constraints, shared_from)


_UNMERGEABLE = (
    "with Chunked, return the result of one call of group_means as it is, so that the groups can "
    "be merged over the chunks. Apply any weights to the losses instead. A constraint may be such "
    "a result, minus or times constants."
)
_UNSTEADY = (
    "the chunks changed between two passes of one step. They must come out the same each time: "
    "turn shuffling off."
)
