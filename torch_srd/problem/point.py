"""The pieces and the objective at one x."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from ..objectives.structure import Structure
from ..pieces.box import Box, WithFaces
from ..pieces.closure import Pieces
from ..pieces.evaluation import Evaluation, has_float64, in_blocks, to_tensor
from ..pieces.layers.evaluation import FEWEST_PARAMETERS
from ..pieces.memory import room_like


@dataclass(frozen=True)
class Function:
    """f for the length of one step. Gradients are zero where `movable` is false."""

    pieces: Pieces
    objective: Structure
    #: Each entry's weight decay. Its term is one more piece, the last.
    decay: Tensor | None
    #: The same for each tensor.
    decays: tuple[float, ...]
    movable: Tensor | None
    solver: str
    #: Whether the faces of the box follow the pieces, as inequalities.
    faces: bool = False
    #: Whether some entries are held at their bounds, so that `movable` differs between steps.
    holds: bool = False
    #: A box inside the user's, which takes its place.
    narrowed: Box | None = None


class Point:
    """Its value is infinite unless every piece is finite."""

    def __init__(self, function: Function, x: Tensor, evaluation: Evaluation) -> None:
        self._function, self.x, self.evaluation = function, x, evaluation
        self.objective, self.solver = function.objective, function.solver
        #: Each trainable tensor's number of entries, and its weight decay.
        self.sizes, self.decays = function.pieces.parameters.sizes, function.decays
        #: Whether there are so few parameters that NumPy is quicker than torch.
        self.is_small = function.pieces.parameters.are_few
        #: The work of the whole step so far.
        self.counts = function.pieces.counts
        self.box, self.values = function.narrowed or function.pieces.box, evaluation.values
        if function.decay is not None:
            self.values = np.concatenate((self.values, (_decay_term(function.decay, x),)))
        self.value = self.objective.value_or_infinity(self.values)

    def check(self) -> None:
        """At a step's first point, anything but finite pieces is an error."""
        if math.isfinite(self.value):
            self.objective.check(self.values)
            return
        evaluation = self.evaluation
        bad = np.flatnonzero(~np.isfinite(evaluation.values))
        if not len(bad):
            # This raises `Undefined` again, if that was the cause.
            value = self.objective.value(self.values)
            raise ValueError(f"the objective is {value} at the current parameters.")
        others = f", and {len(bad) - 1} more are not finite" if len(bad) > 1 else ""
        raise ValueError(
            f"{evaluation.name_piece(int(bad[0]))} is {evaluation.values[bad[0]]} at the "
            f"current parameters{others}. Check the data and the starting point."
        )

    def check_gradient(self, summary: float) -> None:
        """`summary` is any number that all the entries of a gradient here went into."""
        self.evaluation.check_connected()
        if not math.isfinite(summary):
            raise ValueError(
                "the pieces are finite at the current parameters, but their gradient is NaN "
                "or infinite. The usual causes are sqrt or a power at 0, a NaN in the unused "
                "branch of torch.where, and a NaN in a masked sample's data: use nan_to_num."
            )

    def at(self, x: Tensor) -> Point:
        """Evaluate the same f at another x."""
        function, inside = self._function, self._admissible(x)
        evaluation = function.pieces.evaluate(inside)
        if function.faces and self.box is not None:
            # A trial pays for the bounds that it would have crossed, and so a model learns them.
            evaluation = WithFaces(evaluation, self.box, function.pieces.parameters.round(x))
        return Point(function, inside, evaluation)

    def along(self, direction: Tensor, length: float) -> Point:
        """Evaluate it at x − `length` · `direction`."""
        return self.at(torch.add(self.x, direction, alpha=-length, out=room_like(self.x)))

    def moved(self, direction: Tensor, length: float) -> Tensor:
        """Return that vector, as the parameters can hold it."""
        x = torch.add(self.x, direction, alpha=-length, out=room_like(self.x))
        return self._admissible(x)

    def priced(self, prices: np.ndarray) -> Point:
        """Return this point with an exact penalty on the constraints."""
        objective = self.objective.upper_model(self.values).priced(prices, self.evaluation.equal)
        point = Point(replace(self._function, objective=objective), self.x, self.evaluation)
        if "jacobian" in vars(self):
            point.jacobian = self.jacobian
        return point

    def other_sides(self) -> Iterator[Point]:
        """At a tie under `Min`, return this point with each other tied piece as the lowest."""
        slack, objective = self.roundoff**0.75 * abs(self.value), self.objective
        mixed = objective.terms.across_ties(self.values, self.maximiser, slack)
        for index in np.flatnonzero((mixed != 0) & (self.maximiser == 0)):
            lowered = self.values.copy()
            lowered[index] -= 2 * slack + 1
            function = replace(self._function, objective=objective.upper_model(lowered))
            yield Point(function, self.x, self.evaluation)

    def with_faces(self) -> Point:
        assert self.box is not None
        evaluation = WithFaces(self.evaluation, self.box, self.x)
        objective = self.objective.priced(np.zeros(len(evaluation.equal)), evaluation.equal)
        function = replace(self._function, objective=objective, faces=True)
        if self.box.pinned.any():
            # Two opposite faces could have any multipliers, and large ones would drown f's slope.
            function = replace(function, movable=self._movable_but(self.box.pinned))
        return Point(function, self.x, evaluation)

    def pinning(self, held: Tensor) -> Point:
        """Return this point in a box that lets only the other entries move."""
        assert self.box is not None
        function = replace(self._function, narrowed=self.box.pinning(self.x, held))
        return Point(function, self.x, self.evaluation)

    def holding(self, held: Tensor) -> Point:
        """Return this point with those entries fixed."""
        function = replace(self._function, movable=self._movable_but(held), holds=True)
        return Point(function, self.x, self.evaluation)

    def _movable_but(self, held: Tensor) -> Tensor:
        return ~held if self._function.movable is None else self._function.movable & ~held

    def like(self, other: Point) -> Point:
        """Return this point's f at the other point, which one of the above has changed."""
        evaluation = other.evaluation
        return Point(self._function, other.x, getattr(evaluation, "inner", evaluation))

    @property
    def holds(self) -> bool:
        return self._function.holds

    def comparable(self, change: Tensor, shift: Tensor) -> Tensor:
        """Drop from a change in the gradient the entries that were held at either end."""
        if not self._function.holds or self._function.movable is None:
            return change
        return change.mul_(self._function.movable & (shift != 0))

    @property
    def device(self) -> torch.device:
        """The parameters' device, which need not be that of `x`."""
        return self._function.pieces.parameters.tensors[0].device

    @property
    def is_network(self) -> bool:
        """Also if its layers cannot be read, as when it is compiled."""
        large = len(self.x) >= FEWEST_PARAMETERS
        return self.evaluation.layers > 1 or (large and sum(len(s) > 1 for s in self.shapes) > 1)

    @property
    def shapes(self) -> list[torch.Size]:
        return [tensor.shape for tensor in self._function.pieces.parameters.tensors]

    def as_next_seen(self) -> Point:
        """Return this point as the next step will find it, once module buffers have advanced."""
        later = self._function.pieces.preview(self.x, self.evaluation)
        return self if later is None else Point(self._function, self.x, later)

    def rechecked(self) -> Point:
        """Return this point again, with gradients that rest on no earlier step's checks."""
        self._function.pieces.forget_checks()
        return self.at(self.x)

    @property
    def roundoff(self) -> float:
        pieces = _roundoff_of(self.evaluation.dtype)
        return max(self._function.pieces.parameters.roundoff, pieces, self.objective.roundoff)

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

    def repeats(self, values: np.ndarray, thorough: bool = True) -> bool:
        """Whether the pieces here are those of an earlier evaluation, but for rounding."""
        if values is self.evaluation.values:
            return True
        rounding = self._function.pieces.parameters.rounding(self.x) if thorough else None
        return self.evaluation.matches(values, self.roundoff, rounding)

    @cached_property
    def maximiser(self) -> np.ndarray:
        return self.objective.maximiser(self.values)

    def gradients(self, weights: np.ndarray, checked: bool = True) -> Tensor:
        """Return Jᵀy for each row y of `weights`. Unless `checked`, call `check_gradient` later."""
        decay = self._function.decay
        own = weights if decay is None else np.ascontiguousarray(weights[:, :-1])
        rows = self.evaluation.gradients(own)
        if decay is not None and len(rows) == 1:
            rows.addcmul_(decay, self.x, value=float(weights[0, -1]))
        elif decay is not None:
            rows.addr_(to_tensor(weights[:, -1].copy(), rows), decay * self.x)
        return self._finish(rows, checked)

    @cached_property
    def jacobian(self) -> Tensor:
        rows, decay = self.evaluation.jacobian(), self._function.decay
        return self._finish(rows if decay is None else torch.cat([rows, (decay * self.x)[None]]))

    def derivative(self, direction: Tensor) -> np.ndarray:
        """Return J d without assembling J."""
        slopes, decay = self.evaluation.derivative(direction), self._function.decay
        if slopes is None:
            return self._difference(direction)
        return slopes if decay is None else np.append(slopes, float((decay * self.x) @ direction))

    def _admissible(self, x: Tensor) -> Tensor:
        function = self._function
        if function.holds and function.movable is not None:
            x = torch.where(function.movable, x, self.x)
        return function.pieces.parameters.round(x if self.box is None else self.box.clip(x))

    def _difference(self, direction: Tensor) -> np.ndarray:
        length = float(direction.norm())
        if length == 0:
            return np.zeros_like(self.values)
        step = self.roundoff ** (1 / 3) * (float(self.x.norm()) or 1.0) / length
        ahead, behind = (self.at(self.x + s * direction).values for s in (step, -step))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num((ahead - behind) / (2 * step), nan=0, posinf=0, neginf=0)

    def _finish(self, rows: Tensor, checked: bool = True) -> Tensor:
        if self._function.movable is not None:
            rows = torch.where(self._function.movable, rows, 0.0)
        if checked and self.x is self._function.pieces.start:
            self.check_gradient(float(rows.sum()))
        return rows


@cache
def _roundoff_of(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def _decay_term(decay: Tensor, x: Tensor) -> float:
    if x.dtype == torch.float64 or not has_float64(x.device):
        return float((decay * x).dot(x)) / 2
    # Summed in float64, or rounding would hide the last decreases from the line search.
    blocks = in_blocks(decay, x)
    return float(sum(block.double().square_().dot(own.double()) for own, block in blocks)) / 2
