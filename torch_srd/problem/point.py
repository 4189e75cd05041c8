"""The function f = h(c(x)) + weight decay, and its value and derivatives at one x."""

from __future__ import annotations

import importlib.util
import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from ..autodiff.evaluation import Evaluation
from ..autodiff.parameters import FlatParameters
from ..autodiff.passes import SecondOrder
from ..closure.box import Faces, WithFaces
from ..closure.runner import ClosureRunner
from ..memory import check_fits
from ..objectives.terms.composite import Composite
from ..plan import Plan, Traits, plan
from ..tensors import has_float64, in_blocks, output_buffer, to_tensor


@dataclass(frozen=True)
class Settings:
    """What the user asks of a step."""

    tol: float | None
    gram: str
    solver: str
    #: The largest learning rate, and each entry's fraction of it unless all are equal.
    rate: float
    lr_scales: Tensor | None


@dataclass(frozen=True)
class Function:
    """f for the length of one step. Gradients are zero where `movable` is false."""

    runner: ClosureRunner
    objective: Composite
    #: Each entry's weight decay. Its term is one more piece, the last.
    decay: Tensor | None
    #: The same for each tensor.
    decays: tuple[float, ...]
    movable: Tensor | None
    settings: Settings
    #: Whether a penalty or a partition of the entries has taken in the constraints and bounds.
    restricted: bool = False
    #: The faces of the box that follow the pieces, as inequalities.
    faces: Faces | None = None
    #: The entries that are held at their bounds.
    held: Tensor | None = None

    @property
    def clips(self) -> bool:
        """Whether the box is kept by clipping alone. The held entries then change at each step."""
        return self.held is not None and self.faces is None

    def admissible(self, x: Tensor, origin: Tensor) -> Tensor:
        """Return the nearest point to `x` that a step from `origin` may reach."""
        if self.held is not None:
            x = torch.where(self.held, origin, x)
        return self.runner.parameters.round(x if (box := self.runner.box) is None else box.clip(x))

    def comparable(self, change: Tensor, shift: Tensor) -> Tensor:
        """Drop from a change in the gradient the entries that were held at either end."""
        if not self.clips or self.movable is None:
            return change
        return change.mul_(self.movable & (shift != 0))


class Point:
    """Its value is infinite unless every piece is finite."""

    def __init__(
        self, function: Function, x: Tensor, evaluation: Evaluation, jacobian: Tensor | None = None
    ) -> None:
        self.function, self.x, self.evaluation = function, x, evaluation
        self.known_jacobian = jacobian
        self.objective, self.settings = function.objective, function.settings
        #: Each trainable tensor's number of entries, and its weight decay.
        self.sizes, self.decays = function.runner.parameters.sizes, function.decays
        #: Whether there are so few parameters that NumPy is quicker than torch.
        self.is_small = function.runner.parameters.are_few
        #: The work of the whole step so far.
        self.counts = function.runner.counts
        self.box, self.values = function.runner.box, evaluation.values
        if function.decay is not None:
            self.values = np.concatenate((self.values, (_decay_term(function.decay, x),)))
        self.value = self.objective.value_or_infinity(self.values)

    def at(self, x: Tensor) -> Point:
        """Evaluate the same f at another x."""
        function, inside = self.function, self.function.admissible(x, self.x)
        evaluation = function.runner.evaluate(inside)
        if function.faces is not None:
            # A trial pays for the bounds that it would have crossed, and so a model learns them.
            evaluation = WithFaces(evaluation, function.faces, function.runner.parameters.round(x))
        return Point(function, inside, evaluation)

    def along(self, direction: Tensor, length: float) -> Point:
        """Evaluate it at x − `length` · `direction`."""
        return self.at(torch.add(self.x, direction, alpha=-length, out=output_buffer(self.x)))

    @property
    def device(self) -> torch.device:
        """The parameters' device, which need not be that of `x`."""
        return self.function.runner.parameters.tensors[0].device

    @cached_property
    def plan(self) -> Plan:
        evaluation, objective, function = self.evaluation, self.objective, self.function
        layout, groups, settings = evaluation.layout, evaluation.identity.pieces, self.settings
        counted = groups is not None and groups.weight_totals is None
        sizes = groups.sizes if groups is not None and counted else None
        traits = Traits(
            parameters=function.runner.parameters.size,
            pieces=len(evaluation.values),
            decay=function.decay is not None,
            faces=None if function.faces is None else len(function.faces.limits),
            layers=evaluation.layers,
            has_matrices=function.runner.parameters.look_like_a_network,
            breadth=evaluation.breadth,
            samples=math.inf if sizes is None else float(sizes.sum()),
            has_jacobian=evaluation.has_jacobian,
            allows_jacobian=evaluation.allows_jacobian,
            allows_hessian=evaluation.allows_second_order,
            has_scipy=_has_scipy(),
            convex=objective.convex,
            needs_cones=objective.needs_cones,
            linear=objective.is_linear,
            smoothable=objective.smoothable,
            has_valleys=objective.has_valleys,
            reweightable=objective.is_reweightable,
            kinks=objective.kink_count,
            constrained=self.is_constrained and not function.restricted,
            bounded=self.box is not None,
            limited=bool(layout.limits),
            restricted=function.restricted,
            gram=settings.gram,
        )
        return plan(traits)

    @property
    def is_constrained(self) -> bool:
        return self.box is not None or any(self.evaluation.layout.constraints)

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
            if not self.is_small and self.x is self.function.runner.start:
                _check_jacobian_fits(len(self.values), self.x)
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

    def second_order(self, weights: np.ndarray) -> SecondOrder | None:
        """Return products with J and the Hessian of y·c, without the decay, if autograd can."""
        return self.evaluation.second_order(weights[: len(self.evaluation.values)])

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


def _check_jacobian_fits(rows: int, x: Tensor) -> None:
    """A step holds at least three copies of J, and a Gram matrix thrice or else its factor."""
    for_qp = 3 * rows * rows if rows <= 2 * len(x) else rows * len(x)
    check_fits(
        3 * rows * x.nbytes + 8 * for_qp,
        x.device,
        f"a step on the whole Jacobian of {rows:,} pieces and {len(x):,} parameters",
        'Use gram="auto", which takes it only if it is small, or gram="atoms", which never does.',
    )


@cache
def _has_scipy() -> bool:
    return importlib.util.find_spec("scipy") is not None


@cache
def _roundoff_of(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps


def _decay_term(decay: Tensor, x: Tensor) -> float:
    if x.dtype == torch.float64 or not has_float64(x.device):
        return float((decay * x).dot(x)) / 2
    # Summed in float64, or rounding would hide the last decreases from the line search.
    blocks = in_blocks(decay, x)
    return float(sum(block.double().square_().dot(rates.double()) for rates, block in blocks)) / 2
