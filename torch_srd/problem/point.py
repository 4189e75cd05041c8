"""The pieces and the objective at one x."""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation
from ..autodiff.parameters import FlatParameters
from ..closure.box import WithFaces
from ..limits import DENSE_MATRIX, STACKED_GRADIENTS
from ..tensors import has_float64, in_blocks, output_buffer, to_tensor
from .function import Function


class Point:
    """Its value is infinite unless every piece is finite."""

    def __init__(
        self, function: Function, x: Tensor, evaluation: Evaluation, jacobian: Tensor | None = None
    ) -> None:
        self.function, self.x, self.evaluation = function, x, evaluation
        self.known_jacobian = jacobian
        self.objective, self.solver = function.objective, function.solver
        #: Each trainable tensor's number of entries, and its weight decay.
        self.sizes, self.decays = function.runner.parameters.sizes, function.decays
        #: Whether there are so few parameters that NumPy is quicker than torch.
        self.is_small = function.runner.parameters.are_few
        #: The work of the whole step so far.
        self.counts = function.runner.counts
        self.box, self.values = function.box, evaluation.values
        if function.decay is not None:
            self.values = np.concatenate((self.values, (_decay_term(function.decay, x),)))
        self.value = self.objective.value_or_infinity(self.values)

    def at(self, x: Tensor) -> Point:
        """Evaluate the same f at another x."""
        function, inside = self.function, self.function.admissible(x, self.x)
        evaluation = function.runner.evaluate(inside)
        if function.faces and self.box is not None:
            # A trial pays for the bounds that it would have crossed, and so a model learns them.
            evaluation = WithFaces(evaluation, self.box, function.runner.parameters.round(x))
        return Point(function, inside, evaluation)

    def along(self, direction: Tensor, length: float) -> Point:
        """Evaluate it at x − `length` · `direction`."""
        return self.at(torch.add(self.x, direction, alpha=-length, out=output_buffer(self.x)))

    def moved(self, direction: Tensor, length: float) -> Tensor:
        """Return that vector, as the parameters can hold it."""
        x = torch.add(self.x, direction, alpha=-length, out=output_buffer(self.x))
        return self.function.admissible(x, self.x)

    @property
    def device(self) -> torch.device:
        """The parameters' device, which need not be that of `x`."""
        return self.function.runner.parameters.tensors[0].device

    @property
    def is_network(self) -> bool:
        """Also if its layers cannot be read, as when it is compiled."""
        return self.evaluation.layers > 1 or self.function.runner.parameters.look_like_a_network

    @property
    def fits_dense_hessian(self) -> bool:
        size = len(self.x)
        return size <= DENSE_MATRIX and size * self.evaluation.breadth <= STACKED_GRADIENTS

    @property
    def roundoff(self) -> float:
        parameters = self.function.runner.parameters
        return max(roundoff_of(parameters, self.evaluation), self.objective.roundoff)

    @property
    def has_atoms(self) -> bool:
        """Whether weights other than the maximiser tell anything about f."""
        return self.objective.convex and not self.objective.is_linear

    def gap(self, weights: np.ndarray, otherwise: float) -> float:
        """Return |f − (y·c − p(y))|, or `otherwise` if the objective does not know p."""
        penalty = self.objective.penalty(weights)
        if penalty is None:
            return otherwise
        return abs(self.value - float(weights @ self.values) + penalty)

    @cached_property
    def maximiser(self) -> np.ndarray:
        return self.objective.maximiser(self.values)

    def gradients(self, weights: np.ndarray, checked: bool = True) -> Tensor:
        """Return Jᵀy for each row y of `weights`. Unless `checked`, call `check_gradient` later."""
        decay = self.function.decay
        piece_weights = weights if decay is None else np.ascontiguousarray(weights[:, :-1])
        rows = self.evaluation.gradients(piece_weights)
        if decay is not None and len(rows) == 1:
            rows.addcmul_(decay, self.x, value=float(weights[0, -1]))
        elif decay is not None:
            rows.addr_(to_tensor(weights[:, -1].copy(), rows), decay * self.x)
        return self._finish(rows, checked)

    @property
    def jacobian(self) -> Tensor:
        if self.known_jacobian is None:
            rows, decay = self.evaluation.jacobian(), self.function.decay
            rows = rows if decay is None else torch.cat([rows, (decay * self.x)[None]])
            self.known_jacobian = self._finish(rows)
        return self.known_jacobian

    def derivative(self, direction: Tensor) -> np.ndarray:
        """Return J d without assembling J."""
        slopes, decay = self.evaluation.derivative(direction), self.function.decay
        if slopes is None:
            return self._difference(direction)
        return slopes if decay is None else np.append(slopes, float((decay * self.x) @ direction))

    def _difference(self, direction: Tensor) -> np.ndarray:
        length = float(direction.norm())
        if length == 0:
            return np.zeros_like(self.values)
        step = self.roundoff ** (1 / 3) * (float(self.x.norm()) or 1.0) / length
        ahead, behind = (self.at(self.x + s * direction).values for s in (step, -step))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((ahead - behind) / (2 * step), nan=0, posinf=0, neginf=0)

    def _finish(self, rows: Tensor, checked: bool = True) -> Tensor:
        if self.function.movable is not None:
            rows = torch.where(self.function.movable, rows, 0.0)
        if checked and self.x is self.function.runner.start:
            self.evaluation.check_gradient(float(rows.sum()))
        return rows


def roundoff_of(parameters: FlatParameters, evaluation: Evaluation) -> float:
    return max(parameters.roundoff, _roundoff_of(evaluation.dtype))


@cache
def _roundoff_of(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def _decay_term(decay: Tensor, x: Tensor) -> float:
    if x.dtype == torch.float64 or not has_float64(x.device):
        return float((decay * x).dot(x)) / 2
    # Summed in float64, or rounding would hide the last decreases from the line search.
    blocks = in_blocks(decay, x)
    return float(sum(block.double().square_().dot(rates.double()) for rates, block in blocks)) / 2
