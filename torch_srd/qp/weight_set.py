"""The set Y of an objective's weights, described by bounds, sums and balls."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

#: The label of a variable that is in no sum, in no ball, or under no head.
NONE = -1


@dataclass(frozen=True, eq=False)
class WeightSet:
    """The variables y with `lower <= y <= upper` that meet `sums` and `balls`.

    `lower` is finite, and `upper` may be infinite only inside a sum. All ranges are disjoint. The
    variables are the weights themselves, unless there is an `image`.
    """

    lower: np.ndarray
    upper: np.ndarray
    #: For each `(start, stop, total)`, `y[start:stop]` adds up to `total`.
    sums: Sequence[tuple[int, int, float]] = ()
    #: For each `(start, stop)`, `y[start:stop]` has a norm of at most 1. Its bounds are ±1.
    balls: Sequence[tuple[int, int]] = ()
    #: For each variable, NONE or its head: another variable, which scales all of the above.
    heads: np.ndarray | None = None
    #: `(index, sign)`: variable j adds `sign[j]` times itself to the weight of piece `index[j]`.
    #: So `MaxAbs` can write its l1 ball as a simplex over both signs of each piece.
    image: tuple[np.ndarray, np.ndarray] | None = None
    #: Weights to which the image is added.
    fixed: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            bound = np.array(getattr(self, name), dtype=np.float64)
            bound.flags.writeable = False
            object.__setattr__(self, name, bound)
        sums = tuple((int(start), int(stop), float(total)) for start, stop, total in self.sums)
        object.__setattr__(self, "sums", sums)
        self._check_bounds()
        if sums:
            self._check_sums()

    # Ways to build one.

    @staticmethod
    def box(count: int, lower: float, upper: float, total: float | None = None) -> WeightSet:
        sums = () if total is None else ((0, count, total),)
        return WeightSet(np.full(count, lower), np.full(count, upper), sums)

    @staticmethod
    @lru_cache(maxsize=1024)
    def simplex(count: int) -> WeightSet:
        """The nonnegative weights that sum to one."""
        return WeightSet.box(count, 0.0, np.inf, total=1.0)

    @staticmethod
    def simplices(starts_row: np.ndarray) -> WeightSet:
        sums = [(start, stop, 1.0) for start, stop in _rows(starts_row)]
        return WeightSet(np.zeros(len(starts_row)), np.full(len(starts_row), np.inf), sums)

    @staticmethod
    def unit_balls(starts_row: np.ndarray) -> WeightSet:
        ones = np.ones(len(starts_row))
        return WeightSet(-ones, ones, balls=_rows(starts_row))

    @staticmethod
    def product(sets: Sequence[WeightSet]) -> WeightSet:
        """The Cartesian product, over consecutive pieces. No set may have `fixed` weights."""
        if len(sets) == 1:
            return sets[0]
        placed = list(zip(sets, itertools.accumulate((len(s.lower) for s in sets), initial=0)))
        lower = np.concatenate([each.lower for each in sets])
        upper = np.concatenate([each.upper for each in sets])
        sums = [(first + a, first + b, total) for s, first in placed for a, b, total in s.sums]
        balls = [(first + a, first + b) for s, first in placed for a, b in s.balls]
        heads = image = None
        if any(each.heads is not None for each in sets):
            heads = np.concatenate([s.head_of + first * (s.head_of != NONE) for s, first in placed])
        if any(each.image is not None for each in sets):
            first_pieces = itertools.accumulate((each.count for each in sets), initial=0)
            index = np.concatenate([first + s.index for s, first in zip(sets, first_pieces)])
            image = index, np.concatenate([each.sign for each in sets])
        return WeightSet(lower, upper, sums, balls, heads, image)

    def cone(self, height: float) -> WeightSet:
        """Return the (λy, λ) with y in this set and 0 ≤ λ ≤ `height`. λ weighs one more piece."""
        size = len(self.lower)
        both = WeightSet.product([self, WeightSet.box(1, 0.0, height)])
        return replace(both, heads=np.append(np.full(size, size), NONE))

    def among(self, fixed: np.ndarray, pieces: np.ndarray) -> WeightSet:
        """Return this set on the `pieces` of a longer vector, whose other weights are `fixed`."""
        return replace(self, image=(pieces[self.index], self.sign), fixed=fixed)

    # Its shape.

    @property
    def is_polytope(self) -> bool:
        """Whether bounds and sums alone describe it, as the QP needs."""
        return not self.balls and self.heads is None

    @cached_property
    def is_simplex(self) -> bool:
        whole_range = ((0, len(self.lower), 1.0),)
        return self.sums == whole_range and not self.lower.any() and bool(self.upper.min() >= 1)

    @cached_property
    def is_point(self) -> bool:
        return not self.movable.any()

    @cached_property
    def range_of(self) -> np.ndarray:
        """For each variable, its position in `sums`, or NONE."""
        return _labels(len(self.lower), self.sums)

    @cached_property
    def ball_of(self) -> np.ndarray:
        """For each variable, its position in `balls`, or NONE."""
        return _labels(len(self.lower), self.balls)

    @cached_property
    def group_of(self) -> np.ndarray:
        """For each variable, its position in `sums` and then `balls`, or NONE."""
        return np.where(self.ball_of == NONE, self.range_of, len(self.sums) + self.ball_of)

    @cached_property
    def head_places(self) -> np.ndarray:
        return np.unique(self.head_of[self.head_of != NONE])

    @cached_property
    def head_of(self) -> np.ndarray:
        return np.full(len(self.lower), NONE) if self.heads is None else self.heads

    @cached_property
    def totals(self) -> np.ndarray:
        return np.array([total for _, _, total in self.sums], np.float64)

    @cached_property
    def width(self) -> np.ndarray:
        """How far each variable can rise above `lower`. It is finite, because the sums cap it."""
        width = self.upper - self.lower
        if self.sums:
            spare = np.maximum(self.totals - self._summed(self.lower), 0.0)
            np.minimum(width, spare[self.range_of], out=width, where=self.range_of != NONE)
        return width

    @cached_property
    def centre(self) -> np.ndarray:
        """A point with every variable that can move strictly inside, in units of the heads."""
        if not self.sums:
            return self.lower + 0.5 * self.width
        spare, room = self.totals - self._summed(self.lower), self._summed(self.width)
        fractions = np.divide(spare, room, out=np.zeros(len(room)), where=room != 0)
        fractions = np.where(self.range_of == NONE, 0.5, fractions[self.range_of])
        return self.lower + fractions * self.width

    @cached_property
    def interior(self) -> np.ndarray:
        """The variables at `centre`."""
        return self.centre * np.where(self.head_of == NONE, 1.0, self.centre[self.head_of])

    @cached_property
    def movable(self) -> np.ndarray:
        """Which variables are fixed neither by their bounds nor, up to rounding, by their sum."""
        margin = np.minimum(self.centre - self.lower, self.lower + self.width - self.centre)
        return margin > 1e-14 * self.width

    def in_sums_longer_than(self, length: int) -> np.ndarray:
        """Return which pieces share their total weight among more variables than this."""
        in_sum = (self.range_of != NONE) & self.movable
        sizes = np.bincount(self.range_of - NONE)[self.range_of - NONE]
        return np.bincount(self.index, in_sum & (sizes > length), self.count) > 0

    # Between variables and pieces.

    @cached_property
    def count(self) -> int:
        """The number of pieces."""
        if self.fixed is not None:
            return len(self.fixed)
        return len(self.lower) if self.image is None else int(self.index.max()) + 1

    @cached_property
    def index(self) -> np.ndarray:
        return np.arange(len(self.lower)) if self.image is None else self.image[0]

    @cached_property
    def sign(self) -> np.ndarray:
        return np.ones(len(self.lower)) if self.image is None else self.image[1]

    def lift(self, rows: np.ndarray) -> np.ndarray:
        """Turn one row, or number, for each piece into one for each variable."""
        return rows if self.image is None else (rows[self.index].T * self.sign).T

    def lift_gram(self, gram: np.ndarray) -> np.ndarray:
        if self.image is None:
            return gram
        lifted = (gram.take(self.index, axis=1) * self.sign).take(self.index, axis=0)
        lifted *= self.sign[:, None]
        return lifted

    def weights(self, variables: np.ndarray) -> np.ndarray:
        return variables if self.image is None else self._by_piece(self.sign * variables)

    def signed_parts(self, weights: np.ndarray) -> np.ndarray:
        """Return variables with these weights. Opposite ones may have less than their sum."""
        least = np.where(self.ball_of == NONE, np.minimum(self.lower, 0), -np.inf)
        return np.maximum(self.lift(weights), least)

    def variables(self, weights: np.ndarray) -> np.ndarray:
        """Return a point of a polytope whose image is `weights`."""
        if self.image is None:
            return weights
        variables = np.maximum(self.lift(weights), self.lower)
        for start, stop, total in self.sums:
            half = (start + stop) // 2
            if self.sign[half] < 0:
                # Mass that cancelled between the two signs goes back on a pair of them.
                largest = int(np.abs(weights[self.index[start:half]]).argmax())
                missing = max(total - variables[start:stop].sum(), 0.0)
                variables[[start + largest, half + largest]] += missing / 2
        return variables

    def filled(self, variables: np.ndarray) -> np.ndarray:
        """Spread what each sum lacks evenly, which cancels between the two signs of a piece."""
        y = np.where(self.movable | (self.head_of != NONE), variables, self.interior)
        if self.sums:
            scales = np.where(self.head_of == NONE, 1.0, y[self.head_of])[self._edges[::2]]
            missing = (scales * self.totals - self._summed(y)) / self._summed(
                1.0 * self.movable
            ).clip(1)
            y += missing[self.range_of] * (self.movable & (self.range_of != NONE))
        return y

    def sizes(self, variables: np.ndarray) -> np.ndarray:
        """Return the size of each variable before a norm's two sides cancel."""
        sizes = np.abs(variables)
        if not self.is_simplex:
            np.maximum(sizes, self._least_sizes, out=sizes)
        return sizes

    def mass(self, variables: np.ndarray) -> np.ndarray:
        """Return the same for each weight."""
        sizes = self.sizes(variables)
        return sizes if self.image is None else self._by_piece(sizes)

    @cached_property
    def _least_sizes(self) -> np.ndarray:
        return -self.lower if self.heads is None else -self.lower * (self.heads == NONE)

    def _by_piece(self, amounts: np.ndarray) -> np.ndarray:
        totals = np.bincount(self.index, amounts, self.count)
        return totals if self.fixed is None else self.fixed + totals

    # The variables of a polytope.

    def inside(self, y: np.ndarray) -> np.ndarray:
        """The indices at which `y` is strictly inside its bounds."""
        return ((y > self.lower) & (y < self.upper)).nonzero()[0]

    def maximiser(self, values: np.ndarray) -> np.ndarray:
        """A vertex that maximises `y @ values`."""
        y = np.where(values > 0, self.upper, self.lower)
        for start, stop, total in self.sums:
            y[start:stop] = self.lower[start:stop]
            self._pour(y, total - y[start:stop].sum(), start + (-values[start:stop]).argsort())
        return y

    def repair(self, point: np.ndarray) -> np.ndarray:
        """A feasible point close to a nearly feasible one. Variables at a bound move last."""
        y = np.minimum(np.maximum(point, self.lower), self.upper)
        for start, stop, total in self.sums:
            part = y[start:stop]
            missing = total - part.sum()
            # A mere rounding error stays: moving it onto a small weight could ruin that weight.
            if abs(missing) > 1e-15 * np.abs(part).sum():
                room = np.minimum(part - self.lower[start:stop], self.upper[start:stop] - part)
                self._pour(y, missing, start + (-room).argsort())
        return y

    def restrict(self, kept: np.ndarray, y: np.ndarray) -> WeightSet:
        """The set for the variables `kept` (sorted indices), when the others stay as in `y`."""
        sums = []
        for start, stop, _ in self.sums:
            first, last = kept.searchsorted((start, stop))
            if first < last:
                sums.append((first, last, y[kept[first:last]].sum()))
        return WeightSet(self.lower[kept], self.upper[kept], tuple(sums))

    def _pour(self, y: np.ndarray, amount: float, order: np.ndarray) -> None:
        """Add `amount`, of either sign, to `y`, taking each variable in `order` to its bound."""
        bound = (self.upper if amount > 0 else self.lower)[order]
        full = np.abs(bound - y[order]).cumsum().searchsorted(abs(amount), side="right")
        # Summing afresh is more accurate than the running total.
        amount -= (bound[:full] - y[order[:full]]).sum()
        y[order[:full]] = bound[:full]
        if full < len(order):
            last = order[full]
            y[last] = min(max(y[last] + amount, self.lower[last]), self.upper[last])

    def _summed(self, amounts: np.ndarray) -> np.ndarray:
        """Add up `amounts` over each range of `sums`. There may be thousands of them."""
        return np.add.reduceat(np.concatenate([amounts, [0.0]]), self._edges)[::2]

    @cached_property
    def _edges(self) -> np.ndarray:
        return np.array([edge for start, stop, _ in self.sums for edge in (start, stop)])

    def _check_bounds(self) -> None:
        lower, upper = self.lower, self.upper
        if lower.ndim != 1 or lower.shape != upper.shape or not lower.size:
            raise ValueError(
                "lower and upper must be nonempty vectors of one length, "
                f"got shapes {lower.shape} and {upper.shape}."
            )
        if not (np.isfinite(lower) & (lower <= upper)).all():
            raise ValueError(f"lower must be finite and at most upper, got {lower} and {upper}.")
        unbounded = np.isinf(upper) & (self.range_of == NONE)
        if unbounded.any():
            raise ValueError(
                "upper may be infinite only inside a range of sums, "
                f"got inf at index {unbounded.argmax()}."
            )

    def _check_sums(self) -> None:
        covered = 0
        for start, stop, _ in sorted(self.sums):
            if not covered <= start < stop <= len(self.lower):
                raise ValueError(
                    f"sums must be disjoint, nonempty ranges of the {len(self.lower)} variables, "
                    f"got {self.sums}."
                )
            covered = stop
        amounts = self.lower, self.upper, np.abs(self.lower)
        extents = (self._summed(each).tolist() for each in amounts)
        for (start, stop, total), least, most, size in zip(self.sums, *extents):
            slack = 1e-12 * (abs(total) + size)
            if not (math.isfinite(total) and least - slack <= total <= most + slack):
                raise ValueError(
                    f"variables {start}:{stop} cannot sum to {total}: "
                    f"their bounds allow {least} to {most}."
                )


def _rows(starts_row: np.ndarray) -> list[tuple[int, int]]:
    return list(itertools.pairwise([*np.flatnonzero(starts_row).tolist(), len(starts_row)]))


def _labels(size: int, ranges: Sequence[tuple[Any, ...]]) -> np.ndarray:
    labels = np.full(size, NONE, np.int64)
    for label, (start, stop, *_) in enumerate(ranges):
        labels[start:stop] = label
    return labels
