"""One call of `group_means` over all batches, and the noise in any function of its means."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ..pieces.groups import GroupSamples
from ..pieces.labels import distinct, joined

# With fewer validation rows than this, one odd row would steer the run.
FEW_ROWS = 10


class GroupTable:
    """Each group's mean, count, total weight and standard error, in the order of `labels`."""

    def __init__(self, batches: Sequence[GroupSamples], is_plain: bool) -> None:
        #: Whether it stands for a plain mean, and has no groups of the user's.
        self.is_plain = is_plain
        labels = joined([batch.labels for batch in batches])
        self.labels, self._index, self.counts = distinct(labels, batches[0].order)
        self.values = np.concatenate([batch.values for batch in batches])
        self._weights = np.concatenate([batch.weights for batch in batches])
        #: Calls with as many losses as each other in every batch are taken to be on the same rows.
        self.sizes = tuple(batch.size for batch in batches)
        starts = np.cumsum([0, *self.sizes])
        self._rows = np.concatenate([batch.rows + start for batch, start in zip(batches, starts)])
        self.totals = self._by_group(self._weights)
        fractions = self._weights / self.totals[self._index]
        with np.errstate(divide="ignore", invalid="ignore"):
            self.means = self._by_group(fractions * self.values)
            bessel = np.sqrt(self.counts / (self.counts - 1))[self._index]
            #: What each sample adds to the error of its group's mean.
            self._influences = fractions * (self.values - self.means[self._index]) * bessel
            self.errors = np.sqrt(self._by_group(self._influences**2))

    @property
    def overall(self) -> float:
        """The mean over the rows, each counted once however many groups it is in."""
        once = np.diff(self._rows, prepend=-1) > 0
        if not once.any():
            return math.nan
        return float(np.average(self.values[once], weights=self._weights[once]))

    @property
    def judged_values(self) -> np.ndarray:
        """The samples of the groups that have rows enough to be judged by."""
        return self.values[is_judged(self.counts)[self._index]]

    def influences(self, gradient: np.ndarray) -> np.ndarray:
        """Return what each row adds to the error of `gradient @ means`."""
        slopes = gradient[self._index]
        used = slopes != 0
        return np.bincount(self._rows[used], slopes[used] * self._influences[used], sum(self.sizes))

    def _by_group(self, numbers: np.ndarray) -> np.ndarray:
        return np.bincount(self._index, numbers, len(self.labels))


def is_judged(counts: np.ndarray) -> np.ndarray:
    """If most rows are in tiny groups, there is nothing else to go by."""
    enough = counts >= FEW_ROWS
    return enough if 2 * counts[enough].sum() > counts.sum() else counts > 0


def standard_error(tables: Sequence[GroupTable], gradients: Mapping[int, np.ndarray]) -> float:
    """The delta method, for a number with these gradients by the tables' means."""
    by_rows: dict[tuple[int, ...], np.ndarray] = {}
    for call, gradient in gradients.items():
        table = tables[call]
        by_rows[table.sizes] = by_rows.get(table.sizes, 0.0) + table.influences(gradient)
    return math.sqrt(sum(each @ each for each in by_rows.values())) if by_rows else math.nan


def fewest_rows(tables: Sequence[GroupTable], gradients: Mapping[int, np.ndarray]) -> int:
    """Return the size of the smallest group that such a number depends on, or 0."""
    counts = [n for call, slopes in gradients.items() for n in tables[call].counts[slopes != 0]]
    return int(min(counts, default=0))
