"""Gradient accumulation: a minibatch in chunks, at one forward and one backward pass each.

A chunk is differentiated before the later ones are seen, so its weights are a forecast. Groups are
weighed by their running losses. Samples are weighed among those so far, and the gradient of the
earlier ones is rescaled to the weight that they have left, as in an online softmax. That is
exact where their weights keep their ratios, as under `Mean` and `Max`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation
from ..autodiff.parameters import Rounding
from ..foreach import copies, foreach
from ..pieces.groups import group_means
from ..pieces.join import Merge, Part, join
from ..pieces.layout import Layout
from .chunks import Chunked, ChunkedEvaluation, Sweep, identity_of, run_chunk


@dataclass(frozen=True)
class Accumulated(Chunked):
    #: Gives the weights that the step would give to pieces, or None if that cannot be told.
    forecast: Callable[[Evaluation], np.ndarray | None]
    #: Each chunk's labels, if `fn` returns the group means by them.
    labels: Sequence[np.ndarray] | None


def evaluate_chunks(
    closure: Chunked, sweep: Sweep, merge: Merge, rounding: Rounding | None
) -> ChunkedEvaluation:
    if isinstance(closure, Accumulated):
        return AccumulatedEvaluation(closure, sweep, merge, rounding)
    return ChunkedEvaluation(sweep, merge, rounding)


class AccumulatedEvaluation(ChunkedEvaluation):
    """Where there is no forecast, the gradient takes a second pass, as for any chunks."""

    def __init__(
        self, closure: Accumulated, sweep: Sweep, merge: Merge, rounding: Rounding | None
    ) -> None:
        self._forecast = closure.forecast
        #: The gradient so far, and the sum of the sizes of the weights in it.
        self._total: list[Tensor] = []
        self._mass = 0.0
        self._foresees = True
        #: Each chunk's weights, if the pieces are groups.
        self._planned: list[np.ndarray] = []
        if closure.labels is not None:
            self._plan(closure.labels, merge)
        super().__init__(sweep, merge, rounding)

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        if not (self._foresees and self._mass):
            return super().tensor_gradients(weights)
        self._rescale(sum(np.abs(share.of(weights)).sum() for share in self._shares))
        total = self._total
        self.release()
        return total

    def release(self) -> None:
        self._total, self._foresees = [], False

    def _plan(self, labels: Sequence[np.ndarray], merge: Merge) -> None:
        parts = []
        for own in labels:
            means, groups = run_chunk(_zero_means, own)
            parts.append(Part(np.zeros(len(means)), Layout.of_samples(len(means)), groups))
        whole = join(parts, merge)
        expected = Evaluation(whole.values, whole.layout, torch.float64, identity_of(whole))
        if (weights := self._forecast(expected)) is None:
            self.release()
        else:
            self._planned = [share.of(weights) for share in whole.shares]

    def _meet(self, chunk: Evaluation) -> None:
        if not (self._foresees and len(chunk.values)):
            return
        if (weights := self._weights_of(chunk)) is None:
            self.release()
            return
        gradients = chunk.tensor_gradients(weights)
        self.connected = self.connected or chunk.connected
        self._mass += np.abs(weights).sum()
        if self._total:
            foreach("add_", self._total, gradients)
        else:
            self._total = copies(gradients)

    def _weights_of(self, chunk: Evaluation) -> np.ndarray | None:
        if not np.isfinite(chunk.values).all():
            return None
        if self._planned:
            return self._planned[len(self._parts) - 1]
        # One factor cannot serve several terms, or groups whose sizes are not known yet.
        if any(len(part.layout.shapes) > 1 or part.groups for part in self._parts):
            return None
        so_far = join(self._parts)
        weights = self._forecast(Evaluation(so_far.values, so_far.layout, chunk.dtype))
        if weights is None:
            return None
        self._rescale(np.abs(weights[: -len(chunk.values)]).sum())
        return so_far.shares[-1].of(weights)

    def _rescale(self, mass: float) -> None:
        if self._mass:
            foreach("mul_", self._total, float(mass / self._mass))
            self._mass = mass


def _zero_means(labels: np.ndarray) -> Tensor:
    return group_means(torch.zeros(len(labels), dtype=torch.float64, device="cpu"), labels)
