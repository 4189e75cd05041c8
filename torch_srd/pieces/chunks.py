"""Exact full-batch pieces, with one chunk's graph in memory at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .evaluation import Evaluation, Rounding, to_array
from .groups import GroupSums, group_merger
from .layers.moments import Moments, Request
from .layout import Layout, interleave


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


@dataclass(frozen=True)
class Part:
    """One chunk's values, and the groups that they are the means of, if any."""

    values: np.ndarray
    layout: Layout
    dtype: torch.dtype
    groups: GroupSums | None


#: Runs one pass, and shows each chunk's evaluation to a visitor while its graph is alive.
Sweep = Callable[[Callable[[Evaluation, GroupSums | None], None]], None]


def run_chunk(fn: Callable[[Any], Any], chunk: Any) -> tuple[Any, GroupSums | None]:
    """Return `fn(chunk)`, and the group sums behind it if it is a result of `group_means`."""
    calls: list[tuple[GroupSums, Tensor]] = []

    def keep_local(groups: GroupSums) -> Tensor:
        calls.append((groups, groups.means()))
        return calls[-1][1]

    token = group_merger.set(keep_local)
    try:
        result = fn(chunk)
    finally:
        group_merger.reset(token)
    if not calls:
        return result, None
    if len(calls) > 1 or result is not calls[0][1]:
        raise ValueError(
            "with Chunked, return the result of one call of group_means as it is, so that the "
            "groups can be merged over the chunks. Apply any weights to the losses instead."
        )
    return result, calls[0][0].detach()


class ChunkedEvaluation(Evaluation):
    """Keeps the values only. Each request for gradients passes over the chunks again."""

    allows_jacobian = False

    def __init__(
        self, sweep: Sweep, merge: Callable[[GroupSums], tuple[GroupSums, int]], rounding: Rounding
    ) -> None:
        self._sweep, self._rounding, self.connected = sweep, rounding, False
        self._parts: list[Part] = []

        def keep(own: Evaluation, groups: GroupSums | None) -> None:
            self._parts.append(Part(own.values, own.layout, own.dtype, groups))
            self.layers = max(self.layers, own.layers)
            self.collective = self.collective or own.collective

        sweep(keep)
        if not self._parts:
            raise ValueError("the closure returned no pieces: `chunks` is empty.")
        groups = [part.groups for part in self._parts if part.groups is not None]
        if len({(len(part.layout.shapes), part.groups is None) for part in self._parts}) > 1:
            raise ValueError("with Chunked, fn must return the same kind of result for each chunk.")
        values, layout = self._merge_groups(groups, merge) if groups else self._concatenate()
        super().__init__(values, layout, self._parts[0].dtype)

    def _concatenate(self) -> tuple[np.ndarray, Layout]:
        sizes = np.array([part.layout.sizes for part in self._parts])
        order, layout = interleave(sizes, self._parts[0].layout)
        places = np.split(np.argsort(order), sizes.sum(axis=1).cumsum()[:-1])
        self._places = [(place, np.ones(1)) for place in places]
        return np.concatenate([part.values for part in self._parts])[order], layout

    def _merge_groups(
        self, groups: list[GroupSums], merge: Callable[[GroupSums], tuple[GroupSums, int]]
    ) -> tuple[np.ndarray, Layout]:
        total, ranks = merge(GroupSums.merged(groups))
        self._places = []
        for own in groups:
            place = total.places_of(own)
            self._places.append((place, ranks * own.counts / total.counts[place]))
        self.labels, values = total.labels, to_array(total.sums) / total.counts
        return values, Layout(((len(values),),))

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

        def check(evaluation: Evaluation, _: GroupSums | None) -> None:
            part, places = next(expected, (None, ()))
            if part is None or not evaluation.matches(
                part.values, torch.finfo(part.dtype).eps, self._rounding
            ):
                raise ValueError(_UNSTEADY)
            visitor(evaluation, *places)

        self._sweep(check)
        if next(expected, None) is not None:
            raise ValueError(_UNSTEADY)


_UNSTEADY = (
    "the chunks changed between two passes of one step. They must come out the same each time: "
    "turn shuffling off."
)
