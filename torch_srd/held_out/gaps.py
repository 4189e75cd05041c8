"""Estimates each group's loss, or its metric, on new data: the training one plus a gap.

A small group's validation mean is mostly noise, so its gap is shrunk toward C/√n for its n training
samples (the adjustment of Sagawa and others, 2020), with one C fitted to all the groups.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..pieces.identity import Labels
from ..pieces.labels import joined
from ..records import record
from .estimates import Estimates
from .group_table import FEW_ROWS, is_judged

# A group's own variance counts against the pooled one as if that came from this many samples.
_POOLED_SAMPLES = 20
# How far a group's true gap may be from C/√n, as a fraction of it.
_MISFIT = 0.5


@record("group_tally", "labels sizes sums weighted")
@dataclass(frozen=True)
class GroupTally:
    """The samples that training has seen under each label, and the sum of their losses."""

    labels: np.ndarray
    sizes: np.ndarray
    sums: np.ndarray
    #: Whether the sizes are total sample weights, of which only the ratios count.
    weighted: bool

    @staticmethod
    def of(groups: Labels, means: np.ndarray) -> GroupTally:
        assert groups.sizes is not None
        sizes, weighted = groups.sizes.astype(float), groups.weight_totals is not None
        return GroupTally(groups.names, sizes, sizes * means, weighted)

    @staticmethod
    def measured(groups: Estimates) -> GroupTally:
        sizes = groups.counts.clip(1).astype(float)
        return GroupTally(groups.labels, sizes, sizes * groups.values, False)

    @property
    def means(self) -> np.ndarray:
        return self.sums / self.sizes

    def plus(self, other: GroupTally | None) -> GroupTally:
        other = other or GroupTally(self.labels[:0], np.zeros(0), np.zeros(0), self.weighted)
        labels, index = np.unique(joined([self.labels, other.labels]), return_inverse=True)
        sizes = np.bincount(index, np.append(self.sizes, other.sizes))
        sums = np.bincount(index, np.append(self.sums, other.sums))
        return GroupTally(labels, sizes, sums, self.weighted)


def aligned(estimates: Estimates, labels: np.ndarray) -> Estimates:
    """Return them for these labels. One that is missing has no rows, and the value NaN."""
    places = {label: place for place, label in enumerate(estimates.labels.tolist())}
    index = np.array([places.get(label, -1) for label in labels.tolist()], int)
    values, errors = (np.append(e, math.nan)[index] for e in (estimates.values, estimates.errors))
    return Estimates(labels, values, errors, np.append(estimates.counts, 0)[index])


def estimated_gaps(training: GroupTally, validation: Estimates, trust: float = 1.0) -> np.ndarray:
    """Return one for each training group. `trust` scales what it may differ from C/√n."""
    validation = aligned(validation, training.labels)
    if np.isnan(validation.errors).all():
        # Tasks come without their samples, so their noise is not known.
        return trust * np.nan_to_num(validation.values - training.means)
    counts = np.where(is_judged(validation.counts), validation.counts, 0)
    if not (seen := counts > 0).any():
        return np.zeros(len(counts))
    means, errors = validation.values, np.nan_to_num(validation.errors)
    sizes = training.sizes
    sizes = sizes * (counts.sum() / sizes.sum()) if training.weighted else sizes
    variances, shape = _variances(errors**2 * counts, counts), sizes**-0.5
    gaps = np.where(seen, means - training.means, 0.0)
    if not variances.all():
        return gaps
    noise = variances / np.maximum(counts, 1)
    precisions = seen / (noise + variances / sizes)
    constant = max(precisions @ (shape * gaps) / (precisions @ shape**2), 0.0)
    residuals = gaps - constant * shape
    spread = variances / sizes + (_MISFIT * constant * shape) ** 2
    # DerSimonian and Laird's excess variance, as when the validation rows come from elsewhere.
    precisions = seen / (noise + spread)
    spread = spread + max(precisions @ residuals**2 - seen.sum(), 0.0) / precisions.sum()
    return constant * shape + trust * seen * residuals * spread / (spread + noise)


def estimated_losses(training: GroupTally, validation: Estimates) -> np.ndarray:
    """Return each group's loss on new data: its validation mean, as far as it has rows for that."""
    labels = np.unique(joined([training.labels, validation.labels]))
    own = aligned(validation, labels)
    guesses = np.full(len(labels), math.nan)
    places = labels.searchsorted(training.labels)
    guesses[places] = training.means + estimated_gaps(training, validation)
    shrinkage = FEW_ROWS / (FEW_ROWS + own.counts) * np.nan_to_num(guesses - own.values)
    losses = np.where(is_judged(own.counts), own.values + shrinkage, guesses)
    return losses[~np.isnan(losses)]


def _variances(own: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A few samples that happen to agree must not make their group's mean look exact."""
    freedom = np.maximum(counts - 1, 0)
    trust = freedom / (freedom + _POOLED_SAMPLES)
    pooled = trust @ own / trust.sum() if trust.any() else 0.0
    return trust * own + (1 - trust) * pooled
