"""Exact full-batch pieces, with one chunk's graph in memory at a time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .evaluation import Evaluation, Rounding, to_array
from .graph import depends_on
from .groups import GroupSums, group_merger
from .layers.moments import Moments, Request
from .layout import Layout, flatten_result
from .naming import name_constraints, name_pieces
from .wrappers import Constrained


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
_AFFINE = re.compile(r"(Add|Sub|Rsub|Neg|Mul|Div|ToCopy)Backward")


@dataclass(frozen=True)
class Part:
    """One chunk's values, and the groups that they are the means of, if any."""

    values: np.ndarray
    layout: Layout
    dtype: torch.dtype
    groups: Grouping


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
    while node is not means.grad_fn and node is not None and _AFFINE.match(node.name()):
        children = [child for child, _ in node.next_functions]
        divides = node.name().startswith("Div") and children[0] is None
        if sum(child is not None for child in children) != 1 or divides:
            return False
        node = children[0] or children[1]
    return node is means.grad_fn


class ChunkedEvaluation(Evaluation):
    """Keeps the values only. Each request for gradients passes over the chunks again."""

    allows_jacobian = False

    def __init__(
        self, sweep: Sweep, merge: Callable[[GroupSums], tuple[GroupSums, int]], rounding: Rounding
    ) -> None:
        self._sweep, self._rounding, self.connected = sweep, rounding, False
        self._parts: list[Part] = []

        def keep(own: Evaluation, groups: Grouping) -> None:
            self._parts.append(Part(own.values, own.layout, own.dtype, groups))
            self.layers = max(self.layers, own.layers)
            self.collective = self.collective or own.collective

        sweep(keep)
        if not self._parts:
            raise ValueError("the closure returned no pieces: `chunks` is empty.")
        kinds = {(len(p.layout.shapes), p.layout.constrained, *p.groups) for p in self._parts}
        if len(kinds) > 1:
            raise ValueError("with Chunked, fn must return the same kind of result for each chunk.")
        super().__init__(*self._join(merge), self._parts[0].dtype)

    def _join(
        self, merge: Callable[[GroupSums], tuple[GroupSums, int]]
    ) -> tuple[np.ndarray, Layout]:
        """Concatenate each tensor over the chunks, or merge it if it holds group means."""
        parts, first = self._parts, self._parts[0]
        noted = any(part.layout.needs_notes for part in parts)
        tables = [np.c_[p.values, p.layout.notes] if noted else p.values[:, None] for p in parts]
        blocks = [np.split(t, np.cumsum(p.layout.sizes[:-1])) for t, p in zip(tables, parts)]
        joined, places, shares, start = [], [], [], 0
        totals: Grouping = {}
        for tensor, own in enumerate(zip(*blocks)):
            key = tensor if tensor in first.groups else tensor - len(first.layout.shapes)
            if key in first.groups:
                groups = [
                    replace(p.groups[key], sums=torch.from_numpy(b[:, 0] * p.groups[key].counts))
                    for p, b in zip(parts, own)
                ]
                total, ranks = merge(GroupSums.merged(groups))
                table = np.ones((len(total.labels), tables[0].shape[1]))
                table[:, 0] = to_array(total.sums) / total.counts
                index = [total.places_of(each) for each in groups]
                shares.append([ranks * g.counts / total.counts[i] for g, i in zip(groups, index)])
                totals[key] = total
            else:
                table = np.concatenate(own)
                index = np.split(
                    np.arange(len(table)), np.cumsum([len(b) for b in own[:-1]], dtype=int)
                )
                shares.append([np.ones(len(block)) for block in own])
            places.append([start + each for each in index])
            joined.append(table)
            start += len(table)
        self._places = [
            (np.concatenate(place), np.concatenate(share))
            for place, share in zip(zip(*places), zip(*shares))
        ]
        whole, shapes = np.concatenate(joined), tuple((len(table),) for table in joined)
        notes = whole[:, 1:].tobytes() if noted else None
        if first.groups:
            self.shared_from = 0 if 0 in first.groups else sum(map(len, joined[:-2]))
        if 0 in totals:
            name_pieces(self, totals[0])
        if first.layout.constrained:
            sides = [(len(joined[side]), totals.get(side)) for side in (-2, -1)]
            name_constraints(self, [side for side in sides if side[0]])
        return whole[:, 0].copy(), replace(first.layout, shapes=shapes, noted=notes, removal=None)

    def gradients(self, weights: np.ndarray) -> Tensor:
        total: list[Tensor] = []

        def add(evaluation: Evaluation, place: np.ndarray, share: np.ndarray) -> None:
            rows = evaluation.gradients(weights[:, place] * share)
            self.connected = self.connected or evaluation.connected
            total[:] = [total[0].add_(rows) if total else rows]

        self._visit(add)
        return total[0]

    def moments(self, request: Request) -> Moments | None:
        total: list[Moments] = []

        def add(evaluation: Evaluation, place: np.ndarray, share: np.ndarray) -> None:
            if (own := evaluation.moments(request.part(place, share))) is not None:
                total[:] = [total[0].add(own) if total else own]

        self._visit(add)
        return total[0] if total else None

    def _visit(self, visitor: Callable[[Evaluation, np.ndarray, np.ndarray], None]) -> None:
        """Show each chunk, with its pieces' places in the whole and their shares of those."""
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


_UNMERGEABLE = (
    "with Chunked, return the result of one call of group_means as it is, so that the groups can "
    "be merged over the chunks. Apply any weights to the losses instead. A constraint may be such "
    "a result, minus or times constants."
)
_UNSTEADY = (
    "the chunks changed between two passes of one step. They must come out the same each time: "
    "turn shuffling off."
)
