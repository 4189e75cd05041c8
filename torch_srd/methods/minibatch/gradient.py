"""A batch's weighted gradient, and the numbers that a step reads from the device with it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from ...autodiff.evaluation import Evaluation
from ...autodiff.shards import local
from ...records import record
from .adam import PRODUCTS
from .variables import Variable, squared_norms


@record("last_batch", "indices products checksums")
@dataclass(frozen=True)
class LastBatch:
    """A row for each tensor that moved. They stay on the device until the next step reads them."""

    indices: tuple[int, ...]
    products: Tensor
    checksums: Tensor


@dataclass(frozen=True)
class Gradient:
    tensors: list[Tensor]
    squared_norms: list[float]
    #: The weight decay's part of f.
    decay: float
    #: The parameters' root mean square, if it was asked for, and otherwise 0.
    typical_parameter: float
    #: The last step's products, under each tensor's index.
    products: dict[int, list[float]]


class Differentiator:
    """Differentiates in those of the variables that `wanted` marks."""

    def __init__(self, variables: list[Variable], wanted: list[bool]) -> None:
        self._all, self._wanted = variables, wanted
        self._variables = list(compress(variables, wanted))

    def gradient(
        self, evaluation: Evaluation, weights: np.ndarray, last: LastBatch | None, sizes_all: bool
    ) -> Gradient:
        tensors, variables = self._tensors(evaluation, weights), self._variables
        for place, variable in enumerate(variables):
            if variable.weight_decay:
                tensors[place] = tensors[place].add(variable.entries, alpha=variable.weight_decay)
        sized = [v for v in self._all if v.weight_decay or sizes_all]
        norms = squared_norms([*tensors, *(v.entries for v in sized)], [*variables, *sized])
        # One wait for the device serves them all.
        numbers = (
            norms if last is None else torch.cat([norms, last.products.flatten().to(norms.device)])
        ).tolist()
        squares, sizes = numbers[: len(tensors)], numbers[len(tensors) : len(norms)]
        evaluation.check_gradient(sum(squares))
        rows = (
            numbers[start : start + PRODUCTS] for start in range(len(norms), len(numbers), PRODUCTS)
        )
        decay = sum(variable.weight_decay * size for variable, size in zip(sized, sizes)) / 2
        typical = math.sqrt(sum(sizes) / (sum(v.parameter.numel() for v in sized) or 1)) * sizes_all
        return Gradient(
            tensors, squares, decay, typical, dict(zip(last.indices if last else (), rows))
        )

    def decay(self) -> float:
        decayed = [variable for variable in self._all if variable.weight_decay]
        sizes = squared_norms([v.entries for v in decayed], decayed).tolist() if decayed else []
        return sum(variable.weight_decay * size for variable, size in zip(decayed, sizes)) / 2

    def slope(self, evaluation: Evaluation, weights: np.ndarray) -> float:
        return self._norm(self._tensors(evaluation, weights))

    def size(self) -> float:
        return max(self._norm([variable.entries for variable in self._variables]), 1.0)

    def _norm(self, tensors: list[Tensor]) -> float:
        return math.sqrt(float(squared_norms(tensors, self._variables).sum()))

    def _tensors(self, evaluation: Evaluation, weights: np.ndarray) -> list[Tensor]:
        return [local(g) for g in compress(evaluation.tensor_gradients(weights), self._wanted)]
