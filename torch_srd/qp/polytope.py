"""The feasible sets: a box, with the sums of some ranges of variables prescribed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np


@dataclass(frozen=True, eq=False)
class Polytope:
    """The y with `lower <= y <= upper` and `y[start:stop].sum() == total` for each of `sums`.

    The ranges `(start, stop, total)` are disjoint. `lower` is finite, and `upper` may be infinite
    only inside a range.
    """

    lower: np.ndarray
    upper: np.ndarray
    sums: tuple[tuple[int, int, float], ...] = ()

    def __post_init__(self) -> None:
        for name in ("lower", "upper"):
            bound = np.array(getattr(self, name), dtype=np.float64)
            bound.flags.writeable = False
            object.__setattr__(self, name, bound)
        sums = tuple((int(start), int(stop), float(total)) for start, stop, total in self.sums)
        object.__setattr__(self, "sums", sums)
        self._check()

    @staticmethod
    @lru_cache(maxsize=1024)
    def simplex(m: int) -> Polytope:
        """The m nonnegative weights that sum to one."""
        return Polytope(np.zeros(m), np.full(m, np.inf), ((0, m, 1.0),))

    @staticmethod
    def product(polytopes: Iterable[Polytope]) -> Polytope:
        """The Cartesian product, with the variables concatenated in order."""
        factors: Sequence[Polytope] = list(polytopes)
        if len(factors) == 1:
            return factors[0]
        sums: list[tuple[int, int, float]] = []
        offset = 0
        for factor in factors:
            sums += [(start + offset, stop + offset, total) for start, stop, total in factor.sums]
            offset += len(factor.lower)
        return Polytope(
            np.concatenate([factor.lower for factor in factors]),
            np.concatenate([factor.upper for factor in factors]),
            tuple(sums),
        )

    @cached_property
    def is_simplex(self) -> bool:
        whole_range = ((0, len(self.lower), 1.0),)
        return self.sums == whole_range and not self.lower.any() and bool(self.upper.min() >= 1)

    @cached_property
    def range_of(self) -> np.ndarray:
        """For each variable, its range's position in `sums`, or -1."""
        labels = np.full(len(self.lower), -1, np.int64)
        for label, (start, stop, _) in enumerate(self.sums):
            labels[start:stop] = label
        return labels

    @cached_property
    def totals(self) -> np.ndarray:
        return np.array([total for _, _, total in self.sums], np.float64)

    @cached_property
    def width(self) -> np.ndarray:
        """How far each variable can rise above `lower`. It is finite, because the sums cap it."""
        width = self.upper - self.lower
        for start, stop, total in self.sums:
            spare = max(total - self.lower[start:stop].sum(), 0.0)
            np.minimum(width[start:stop], spare, out=width[start:stop])
        return width

    @cached_property
    def centre(self) -> np.ndarray:
        """A feasible point with every variable that can move strictly inside its bounds."""
        fractions = np.full(len(self.lower), 0.5)
        for start, stop, total in self.sums:
            room = self.width[start:stop].sum()
            fractions[start:stop] = (total - self.lower[start:stop].sum()) / room if room else 0.0
        return self.lower + fractions * self.width

    @cached_property
    def movable(self) -> np.ndarray:
        """Which variables are fixed neither by their bounds nor, up to rounding, by their sum."""
        margin = np.minimum(self.centre - self.lower, self.lower + self.width - self.centre)
        return margin > 1e-14 * self.width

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

    def restrict(self, kept: np.ndarray, y: np.ndarray) -> Polytope:
        """The set for the variables `kept` (sorted indices), when the others stay as in `y`."""
        sums = []
        for start, stop, _ in self.sums:
            first, last = kept.searchsorted((start, stop))
            if first < last:
                sums.append((first, last, y[kept[first:last]].sum()))
        return Polytope(self.lower[kept], self.upper[kept], tuple(sums))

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

    def _check(self) -> None:
        lower, upper = self.lower, self.upper
        if lower.ndim != 1 or lower.shape != upper.shape or not lower.size:
            raise ValueError(
                "lower and upper must be nonempty vectors of one length, "
                f"got shapes {lower.shape} and {upper.shape}."
            )
        if not (np.isfinite(lower) & (lower <= upper)).all():
            raise ValueError(f"lower must be finite and at most upper, got {lower} and {upper}.")
        unbounded = np.isinf(upper)
        covered = 0
        for start, stop, total in sorted(self.sums):
            if not covered <= start < stop <= len(lower):
                raise ValueError(
                    f"sums must be disjoint, nonempty ranges of the {len(lower)} variables, "
                    f"got {self.sums}."
                )
            covered = stop
            unbounded[start:stop] = False
            least, most = lower[start:stop].sum(), upper[start:stop].sum()
            slack = 1e-12 * (abs(total) + np.abs(lower[start:stop]).sum())
            if not (np.isfinite(total) and least - slack <= total <= most + slack):
                raise ValueError(
                    f"variables {start}:{stop} cannot sum to {total}: "
                    f"their bounds allow {least} to {most}."
                )
        if unbounded.any():
            raise ValueError(
                "upper may be infinite only inside a range of sums, "
                f"got inf at index {unbounded.argmax()}."
            )
