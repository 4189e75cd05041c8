"""The function being minimised, f = h(c(x)) plus weight decay, and its points."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..objectives.base import Objective, Undefined
from ..objectives.sum import PlusLast
from ..objectives.weight_set import WeightSet
from ..pieces.closure import Pieces
from ..pieces.evaluation import CACHE_BLOCK, Evaluation, to_array, to_tensor

#: The bound objective and its weight set, under all that they were made from.
Bindings = dict[object, tuple[Objective, WeightSet | None]]


class Function:
    """f for the length of one step.

    Weight decay is one more piece, the last, whose weight is always 1. Gradients are zero where
    `movable` is.
    """

    def __init__(
        self,
        pieces: Pieces,
        objective: Objective,
        bindings: Bindings,
        decay: Tensor | None = None,
        movable: Tensor | None = None,
        solver: str = "auto",
    ) -> None:
        self.pieces, self.decay, self.movable, self.solver = pieces, decay, movable, solver
        self.user_objective, self._bindings = objective, bindings

    def start(self) -> Point:
        """Evaluate at the current parameters, where anything but finite pieces is an error."""
        evaluation = self.pieces.begin()
        self._bind(evaluation)
        point = Point(self, self.pieces.start, evaluation)
        if math.isfinite(point.value):
            self.objective._check(torch.from_numpy(point.values))
            return point
        bad = np.flatnonzero(~np.isfinite(evaluation.values))
        if not len(bad):
            # This raises `Undefined` again, if that was the cause.
            value = float(self.objective.value(torch.from_numpy(point.values)))
            raise ValueError(f"the objective is {value} at the current parameters.")
        others = f", and {len(bad) - 1} more are not finite" if len(bad) > 1 else ""
        raise ValueError(
            f"{evaluation.name_piece(int(bad[0]))} is {evaluation.values[bad[0]]} at the "
            f"current parameters{others}. Check the data and the starting point."
        )

    def at(self, x: Tensor) -> Point:
        """Evaluate at a trial point. Its value is infinite unless every piece is finite."""
        x = self.pieces.parameters.round(x)
        return Point(self, x, self.pieces.evaluate(x))

    def _bind(self, evaluation: Evaluation) -> None:
        count = len(evaluation.values)
        key = evaluation.layout, self.decay is None, self.user_objective._signature()
        if key not in self._bindings:
            objective = self.user_objective._bind(evaluation.layout)
            if self.decay is not None:
                objective, count = PlusLast(objective, count), count + 1
            self._bindings.clear()
            self._bindings[key] = objective, objective._weight_set(count)
        self.objective, self.weight_set = self._bindings[key]


class Point:
    """The pieces and the objective at one x."""

    def __init__(self, function: Function, x: Tensor, evaluation: Evaluation) -> None:
        self.function, self.x, self.evaluation = function, x, evaluation
        self.values = evaluation.values
        if function.decay is not None:
            self.values = np.concatenate((self.values, (_decay_term(function.decay, x),)))
        self.value = math.inf
        if np.isfinite(self.values).all():
            try:
                value = float(function.objective.value(torch.from_numpy(self.values)))
            except Undefined:
                return
            self.value = value if math.isfinite(value) else math.inf

    @cached_property
    def roundoff(self) -> float:
        pieces = torch.finfo(self.evaluation.dtype).eps
        return max(
            self.function.pieces.parameters.roundoff, pieces, self.function.objective._roundoff
        )

    @property
    def has_atoms(self) -> bool:
        """Whether weights other than the maximiser tell anything about f."""
        return len(self.evaluation.values) > 1 and self.function.objective._convex

    def gap(self, weights: np.ndarray, otherwise: float) -> float:
        """Return |f − (y·c − p(y))|, or `otherwise` if the objective does not know p."""
        polyhedral = self.function.weight_set is not None
        penalty = 0.0 if polyhedral else self.function.objective.penalty(torch.from_numpy(weights))
        if penalty is None:
            return otherwise
        return abs(self.value - float(weights @ self.values) + float(penalty))

    def repeats(self, values: np.ndarray) -> bool:
        """Whether the pieces here are those of an earlier evaluation, but for rounding."""
        return self.evaluation.matches(values, self.roundoff)

    @cached_property
    def maximiser(self) -> np.ndarray:
        return maximiser(self.function.objective, self.values)

    def gradients(self, weights: np.ndarray) -> Tensor:
        """Return Jᵀy for each row y of `weights`."""
        decay = self.function.decay
        if decay is None:
            return self._finish(self.evaluation.gradients(weights))
        rows = self.evaluation.gradients(np.ascontiguousarray(weights[:, :-1]))
        return self._finish(rows.addr_(to_tensor(weights[:, -1].copy(), rows), decay * self.x))

    @cached_property
    def jacobian(self) -> Tensor:
        rows, decay = self.evaluation.jacobian(), self.function.decay
        return self._finish(rows if decay is None else torch.cat([rows, (decay * self.x)[None]]))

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
        ahead, behind = (self.function.at(self.x + s * direction).values for s in (step, -step))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((ahead - behind) / (2 * step), nan=0, posinf=0, neginf=0)

    def _finish(self, rows: Tensor) -> Tensor:
        if self.function.movable is not None:
            rows = torch.where(self.function.movable, rows, 0.0)
        if self.x is self.function.pieces.start:
            self.evaluation.check_connected()
            if not math.isfinite(rows.sum()):
                raise ValueError(
                    "the pieces are finite at the current parameters, but their gradient is NaN "
                    "or infinite. The usual causes are sqrt or a power at 0, and a NaN in the "
                    "unused branch of torch.where."
                )
        return rows


def _decay_term(decay: Tensor, x: Tensor) -> float:
    if x.dtype == torch.float64 or x.device.type == "mps":
        return float((decay * x).dot(x)) / 2
    # Summed in float64, or rounding would hide the last decreases from the line search.
    blocks = zip(decay.split(CACHE_BLOCK), x.split(CACHE_BLOCK))
    return float(sum(block.double().square_().dot(own.double()) for own, block in blocks)) / 2


def maximiser(objective: Objective, values: np.ndarray) -> np.ndarray:
    weights = to_array(objective.maximiser(torch.from_numpy(values)))
    if weights.shape != values.shape or not np.isfinite(weights).all():
        raise ValueError(
            f"the maximiser of {objective!r} must be {len(values)} finite weights, one for each "
            f"piece; got shape {weights.shape} with {np.sum(~np.isfinite(weights))} not finite."
        )
    return weights
