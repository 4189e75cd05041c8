"""Exact full-batch pieces, with one chunk's graph in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..autodiff.evaluation import Evaluation
from ..autodiff.graph import depends_on
from ..autodiff.layers.moments import Moments, Request
from ..autodiff.parameters import Rounding
from ..pieces.groups import GroupSums, group_merger
from ..pieces.identity import ANONYMOUS, Identity
from ..pieces.layout import Layout, flatten_result
from ..pieces.wrappers import Constrained
from ..tensors import to_array
from .naming import label_constraints


@dataclass(frozen=True)
class Chunked:
    """A closure for data too large for one forward pass: `opt.step(Chunked(fn, chunks))`.

    Args:
        fn: takes one chunk and returns its pieces, which are concatenated over the chunks. If it
            returns the result of `group_means`, each group's mean is taken over all chunks.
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


#: The groups behind a tensor of the result, under its position.
Grouping = dict[int, GroupSums]


@dataclass(frozen=True)
class Part:
    """One chunk's values, and the groups that they are the means of, if any."""

    values: np.ndarray
    layout: Layout
    dtype: torch.dtype
    groups: Grouping


#: Adds the other ranks' groups to this one's, and says how many ranks there are.
Merge = Callable[[GroupSums], tuple[GroupSums, int]]
#: Runs one pass, and shows each chunk's evaluation to a visitor while its graph is alive.
Sweep = Callable[[Callable[[Evaluation, Grouping], None]], None]


def run_chunk(fn: Callable[[Any], Any], chunk: Any) -> tuple[Any, Grouping]:
    """Return `fn(chunk)`, and the groups behind those of its tensors that are group means."""
    calls: list[tuple[GroupSums, Tensor]] = []

    def keep_local(groups: GroupSums) -> Tensor:
        calls.append((groups.detach(), groups.means()))
        return calls[-1][1]

    token = group_merger.set(keep_local)
    try:
        result = fn(chunk)
    finally:
        group_merger.reset(token)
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

        def keep(chunk: Evaluation, groups: Grouping) -> None:
            self._parts.append(Part(chunk.values, chunk.layout, chunk.dtype, groups))
            self.layers = max(self.layers, chunk.layers)
            self.collective = self.collective or chunk.collective

        sweep(keep)
        if not self._parts:
            raise ValueError("the closure returned no pieces: `chunks` is empty.")
        kinds = {(len(p.layout.shapes), p.layout.constrained, *p.groups) for p in self._parts}
        if len(kinds) > 1:
            raise ValueError("with Chunked, fn must return the same kind of result for each chunk.")
        first, joined = self._parts[0], _join(self._parts, merge)
        self._places = _places_in_whole(joined)
        whole = np.concatenate([tensor.table for tensor in joined])
        layout = replace(
            first.layout,
            shapes=tuple((len(tensor.table),) for tensor in joined),
            metadata_bytes=whole[:, 1:].tobytes() if whole.shape[1] > 1 else None,
            removal=None,
        )
        super().__init__(whole[:, 0].copy(), layout, first.dtype, _identity(joined, layout))

    def gradients(self, weights: np.ndarray) -> Tensor:
        total: list[Tensor] = []

        def add(evaluation: Evaluation, place: np.ndarray, fraction: np.ndarray) -> None:
            rows = evaluation.gradients(weights[:, place] * fraction)
            self.connected = self.connected or evaluation.connected
            total[:] = [total[0].add_(rows) if total else rows]

        self._visit(add)
        return total[0]

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        total: list[Tensor] = []

        def add(evaluation: Evaluation, place: np.ndarray, fraction: np.ndarray) -> None:
            gradients = evaluation.tensor_gradients(weights[place] * fraction)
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

        def add(evaluation: Evaluation, place: np.ndarray, fraction: np.ndarray) -> None:
            if (moments := evaluation.moments(request.part(place, fraction))) is not None:
                total[:] = [total[0].add(moments) if total else moments]

        self._visit(add)
        return total[0] if total else None

    def _visit(self, visitor: Callable[[Evaluation, np.ndarray, np.ndarray], None]) -> None:
        """Show each chunk, with its pieces' places in the whole and their fractions of those."""
        expected = iter(zip(self._parts, self._places))

        def check(evaluation: Evaluation, _: Grouping) -> None:
            part, places = next(expected, (None, ()))
            if part is None or not evaluation.matches(
                part.values, torch.finfo(part.dtype).eps, self._rounding
            ):
                raise ValueError(_UNSTEADY)
            visitor(evaluation, *places)

        self._sweep(check)
        if next(expected, None) is not None:
            raise ValueError(_UNSTEADY)


@dataclass(frozen=True)
class _Joined:
    """One tensor of the result, over all the chunks."""

    #: A row for each piece: its value, and then any metadata.
    table: np.ndarray
    #: For each chunk, the rows that its pieces went into, and their fractions of those.
    rows: list[np.ndarray]
    fractions: list[np.ndarray]
    groups: GroupSums | None = None


def _join(parts: list[Part], merge: Merge) -> list[_Joined]:
    """Concatenate each tensor over the chunks, or merge it if it holds group means."""
    first, described = parts[0], any(part.layout.needs_metadata for part in parts)
    tables = (
        np.c_[p.values, p.layout.piece_metadata] if described else p.values[:, None] for p in parts
    )
    by_chunk = [np.split(t, np.cumsum(p.layout.sizes[:-1])) for t, p in zip(tables, parts)]
    joined = []
    for index, blocks in enumerate(zip(*by_chunk)):
        key = index if index in first.groups else index - len(first.layout.shapes)
        if key in first.groups:
            joined.append(_merged(blocks, [part.groups[key] for part in parts], merge))
        else:
            ends = np.cumsum([len(block) for block in blocks])
            rows = np.split(np.arange(ends[-1]), ends[:-1])
            joined.append(_Joined(np.concatenate(blocks), rows, [np.ones(len(r)) for r in rows]))
    return joined


def _merged(blocks: Sequence[np.ndarray], groups: list[GroupSums], merge: Merge) -> _Joined:
    sums = [replace(g, sums=torch.from_numpy(b[:, 0] * g.counts)) for g, b in zip(groups, blocks)]
    total, ranks = merge(GroupSums.merged(sums))
    table = np.ones((len(total.labels), blocks[0].shape[1]))
    table[:, 0] = to_array(total.sums) / total.counts
    rows = [total.places_of(each) for each in groups]
    fractions = [ranks * each.counts / total.counts[row] for each, row in zip(groups, rows)]
    return _Joined(table, rows, fractions, total)


def _places_in_whole(joined: list[_Joined]) -> list[tuple[np.ndarray, np.ndarray]]:
    starts = np.cumsum([0, *(len(tensor.table) for tensor in joined)])
    rows = zip(*([start + each for each in t.rows] for t, start in zip(joined, starts)))
    fractions = zip(*(tensor.fractions for tensor in joined))
    return [(np.concatenate(r), np.concatenate(f)) for r, f in zip(rows, fractions)]


def _identity(joined: list[_Joined], layout: Layout) -> Identity:
    if not any(tensor.groups for tensor in joined):
        return ANONYMOUS
    groups, sides = joined[0].groups, joined[-2:] if layout.constrained else []
    constraints = label_constraints([(len(s.table), s.groups) for s in sides if len(s.table)])
    shared_from = 0 if groups else sum(layout.sizes[:-2])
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
