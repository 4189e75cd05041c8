"""Joins the results of several chunks, ranks or batches into the result of one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ..tensors import to_array
from .groups import GroupSums
from .layout import Annotations, Layout

#: Adds the other ranks' groups to this one's, and says how many ranks there are.
Merge = Callable[[GroupSums], tuple[GroupSums, int]]


@dataclass(frozen=True)
class Part:
    values: np.ndarray
    layout: Layout
    #: The groups behind each tensor that holds their means, under its index.
    groups: Mapping[int, GroupSums] = field(default_factory=dict)

    @property
    def kind(self) -> object:
        """Only parts of one kind can be joined."""
        return len(self.layout.shapes), self.layout.constrained, *self.groups


@dataclass(frozen=True)
class Share:
    """Where a part's pieces went in the whole, and what fraction of each piece there they are."""

    places: np.ndarray
    fractions: np.ndarray

    def of(self, weights: np.ndarray) -> np.ndarray:
        """Return the part's weights, whose gradients add up to that of the whole's `weights`."""
        return weights[..., self.places] * self.fractions


@dataclass(frozen=True)
class Whole:
    values: np.ndarray
    #: Its tensors are flat, and its annotations tell their rows.
    layout: Layout
    groups: dict[int, GroupSums]
    shares: list[Share]


def join(parts: Sequence[Part], merge: Merge = lambda own: (own, 1), shared: int = 0) -> Whole:
    """Join the parts tensor by tensor.

    Group means are merged by label. The last `shared` tensors are the same in all parts, and count
    once. Any other tensor is concatenated.
    """
    sizes = np.array([part.layout.sizes for part in parts], dtype=np.int64)
    totals, offsets = sizes.sum(axis=0), sizes.cumsum(axis=0) - sizes
    fractions = np.ones(len(totals))
    if shared:
        totals[-shared:] = sizes[0, -shared:]
        offsets[:, -shared:] = 0
        fractions[-shared:] = 1 / len(parts)
    merged = {index: merge(_summed(parts, index)) for index in parts[0].groups}
    for index, (groups, _) in merged.items():
        totals[index] = len(groups.labels)
    starts = totals.cumsum() - totals
    shifts = starts + offsets - (sizes.cumsum(axis=1) - sizes)
    shares = [
        Share(shift.repeat(own) + np.arange(own.sum()), fractions.repeat(own))
        for shift, own in zip(shifts, sizes)
    ]
    for index, (groups, ranks) in merged.items():
        for part, share in zip(parts, shares):
            rows, tensor = groups.places_of(part.groups[index]), part.layout.slices[index]
            share.places[tensor] = starts[index] + rows
            share.fractions[tensor] = ranks * part.groups[index].counts / groups.counts[rows]

    def placed(vectors: Sequence[np.ndarray]) -> np.ndarray:
        whole = np.ones(totals.sum(), vectors[0].dtype)
        for vector, share in zip(vectors, shares):
            whole[share.places] = vector
        return whole

    layouts, notes = [part.layout for part in parts], None
    if any(layout.needs_annotations for layout in layouts):
        weights = placed([layout.sample_weights for layout in layouts])
        notes = Annotations(weights, placed([layout.row_starts for layout in layouts]))
    shapes = tuple((total,) for total in totals.tolist())
    layout = replace(layouts[0], shapes=shapes, annotations=notes, removal=None)
    values = placed([part.values for part in parts])
    for index, (groups, _) in merged.items():
        values[layout.slices[index]] = to_array(groups.sums) / groups.counts
    return Whole(values, layout, {index: groups for index, (groups, _) in merged.items()}, shares)


def own_positions(shares: Sequence[Share], count: int) -> np.ndarray:
    """Return the position that each of the whole's first `count` pieces has in its own part."""
    positions = np.zeros(count, np.int64)
    for share in shares:
        places = share.places[share.places < count]
        positions[places] = np.arange(len(places))
    return positions


def _summed(parts: Sequence[Part], index: int) -> GroupSums:
    """The sums are made from the tensor itself, which may be the means times or plus constants."""
    each = []
    for part in parts:
        groups, means = part.groups[index], part.values[part.layout.slices[index]]
        each.append(replace(groups, sums=torch.from_numpy(means * groups.counts)))
    return GroupSums.merged(each)
