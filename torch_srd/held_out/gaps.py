"""Estimates how far each group's loss on new data lies above its training loss.

A small group's validation mean is mostly noise, so its gap is shrunk toward C/√n for its n training
samples (the adjustment of Sagawa and others, 2020), with one C fitted to all the groups.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..pieces.identity import Labels
from ..pieces.labels import joined
from ..records import record
from .evaluation import Report

# A group's own variance counts against the pooled one as if that came from this many samples.
_POOLED_SAMPLES = 20
# With fewer validation rows than this, one odd row would steer the run.
FEW_ROWS = 10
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

    @property
    def means(self) -> np.ndarray:
        return self.sums / self.sizes

    def plus(self, other: GroupTally) -> GroupTally:
        labels, index = np.unique(joined([self.labels, other.labels]), return_inverse=True)
        sizes = np.bincount(index, np.append(self.sizes, other.sizes))
        sums = np.bincount(index, np.append(self.sums, other.sums))
        return GroupTally(labels, sizes, sums, other.weighted)


def estimated_gaps(training: GroupTally, validation: Report, trust: float = 1.0) -> np.ndarray:
    """Return one for each training group. `trust` scales what it may differ from C/√n."""
    labels = training.labels.tolist()
    counts = np.array([validation.counts.get(label, 0) for label in labels])
    counts = np.where(_is_judged(counts), counts, 0)
    if not (seen := counts > 0).any():
        return np.zeros(len(labels))
    means = np.array([validation.means.get(label, 0.0) for label in labels])
    errors = np.nan_to_num([validation.standard_errors.get(label, 0.0) for label in labels])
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


def estimated_losses(training: GroupTally, validation: Report) -> np.ndarray:
    """Return each group's loss on new data: its validation mean, as far as it has rows for that."""
    labels = training.labels.tolist()
    guesses = dict(zip(labels, training.means + estimated_gaps(training, validation)))
    labels = sorted({*labels, *validation.counts})
    counts = np.array([validation.counts.get(label, 0) for label in labels])
    losses = []
    for label, count, judged in zip(labels, counts, _is_judged(counts)):
        if judged:
            mean = validation.means[label]
            losses.append(mean + FEW_ROWS / (FEW_ROWS + count) * (guesses.get(label, mean) - mean))
        elif label in guesses:
            losses.append(guesses[label])
    return np.array(losses)


def _is_judged(counts: np.ndarray) -> np.ndarray:
    """If most rows are in tiny groups, there is nothing else to go by."""
    enough = counts >= FEW_ROWS
    return enough if 2 * counts[enough].sum() > counts.sum() else counts > 0


def _variances(own: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """A few samples that happen to agree must not make their group's mean look exact."""
    freedom = np.maximum(counts - 1, 0)
    trust = freedom / (freedom + _POOLED_SAMPLES)
    pooled = trust @ own / trust.sum() if trust.any() else 0.0
    return trust * own + (1 - trust) * pooled
