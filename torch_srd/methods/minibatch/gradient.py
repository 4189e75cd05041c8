"""A batch's weighted gradient, and the numbers that a step reads from the device with it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from ...autodiff.evaluation import Evaluation
from ...autodiff.shards import local, summed_over_shards
from ...foreach import buckets, foreach, places_by_value
from ...records import record
from .variables import Variable, squared_norms


@record("last_batch", "indices products checksums is_order_blind")
@dataclass(frozen=True)
class LastBatch:
    """What the next step reads from the device."""

    #: The tensors that moved.
    indices: tuple[int, ...]
    #: g·m and gᵀHm.
    products: Tensor
    checksums: Tensor
    is_order_blind: bool = False


@dataclass(frozen=True)
class Gradient:
    tensors: list[Tensor]
    squared_norms: list[float]
    #: The weight decay's part of f.
    decay: float
    #: The squared norms of the same tensors themselves, if they were asked for.
    squared_sizes: list[float]
    #: The last step's, or zeros.
    products: list[float]


class Differentiator:
    """Differentiates in those of the variables that `wanted` marks."""

    def __init__(self, variables: list[Variable], wanted: list[bool]) -> None:
        self._all, self._wanted = variables, wanted
        self._variables = list(compress(variables, wanted))

    def gradient(
        self, evaluation: Evaluation, weights: np.ndarray, last: LastBatch | None, sizes_all: bool
    ) -> Gradient:
        tensors, variables = self._tensors(evaluation, weights), self._variables
        self._add_decay(tensors)
        sized = [v for v in self._all if v.weight_decay or sizes_all]
        norms = _summed([*variables, *sized], tensors, [v.entries for v in sized])
        # One wait for the device serves them all.
        products = norms.new_zeros(2) if last is None else last.products.to(norms.device)
        numbers = torch.cat([norms, products]).tolist()
        squares, sizes = numbers[: len(tensors)], numbers[len(tensors) : -2]
        evaluation.check_gradient(sum(squares))
        decay = sum(variable.weight_decay * size for variable, size in zip(sized, sizes)) / 2
        own = list(compress(sizes, self._wanted)) if sizes_all else []
        return Gradient(tensors, squares, decay, own, numbers[-2:])

    def decay(self) -> float:
        decayed = [variable for variable in self._all if variable.weight_decay]
        sizes = _summed(decayed, [v.entries for v in decayed]).tolist() if decayed else []
        return sum(variable.weight_decay * size for variable, size in zip(decayed, sizes)) / 2

    def slope(self, evaluation: Evaluation, weights: np.ndarray) -> float:
        return self._norm(self._tensors(evaluation, weights))

    def size(self) -> float:
        return max(self._norm([variable.entries for variable in self._variables]), 1.0)

    def _norm(self, tensors: list[Tensor]) -> float:
        return math.sqrt(float(_summed(self._variables, tensors).sum()))

    def _tensors(self, evaluation: Evaluation, weights: np.ndarray) -> list[Tensor]:
        found = compress(evaluation.tensor_gradients(weights), self._wanted)
        return [g if type(g) is Tensor else local(g) for g in found]

    def _add_decay(self, tensors: list[Tensor]) -> None:
        """Autograd's tensors must not be written to. Replacing a few at a time saves memory."""
        decays = places_by_value([variable.weight_decay for variable in self._variables])
        for decay, places in decays.items():
            entries = [self._variables[place].entries for place in places] if decay else []
            for bucket in buckets(entries):
                if bucket.rows is None or bucket.rows.start == 0:
                    own = bucket.of(places)
                    sums = foreach(
                        "add", [tensors[p] for p in own], bucket.of(entries), alpha=decay
                    )
                    for place, total in zip(own, sums):
                        tensors[place] = total


def _summed(variables: list[Variable], *lists: list[Tensor]) -> Tensor:
    return summed_over_shards(squared_norms(*lists), [v.parameter for v in variables])
