"""The base class of every objective."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..pieces.layout import Layout, flatten_result
from ..qp.conic.sets import ConicSet
from ..tensors import to_array
from .adapter.family import Family
from .adapter.smoothing import Smoothed
from .adapter.weight_set import WeightSet


class Curvature(NamedTuple):
    """The matrix D − D Nᵀ (N D Nᵀ)⁻¹ N D, for D = diag(`slopes`) and N = `normals`."""

    slopes: np.ndarray
    normals: np.ndarray
    #: The total weight under each of these labels is held too.
    labels: np.ndarray | None = None


class Undefined(ValueError):
    """Raised by `value` where h has none. At a trial point it only shortens the step."""


class Objective:
    """A convex function h of the pieces c: h(c) = max over y in Y of y·c − p(y).

    A subclass defines `value`, `maximiser` or both, and the missing one is derived. Both receive
    the pieces as one flat float64 tensor on the CPU.

    An objective is callable on anything that a closure may return, and differentiable.
    """

    _convex = True
    #: Whether an objective that is not convex has convex kinks, where a minimum may lie.
    _has_valleys = False
    #: Whether it is a risk over samples, which makes no sense for one averaged loss.
    _over_samples = False
    #: The relative error of `value`, if above rounding.
    _roundoff = 0.0
    #: Whether `_smoothed` leaves no kink that matters among many pieces.
    _smoothable = False
    #: Whether it is smooth nearly everywhere, with a second derivative from `_curvature`.
    _curved = False
    #: Whether it is the largest eigenvalue of its pieces as a matrix.
    _semidefinite = False
    _penalises_constraints = False
    #: Whether it has kinks where pieces are zero, which `_at_zero` finds.
    _makes_zeros = False
    #: For each setting, what checks a new value and returns it.
    _checks: ClassVar[dict[str, Callable[[Any], Any]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "value" in vars(cls) and "_value_of" not in vars(cls):
            cls._value_of = Objective._value_of  # type: ignore[method-assign]
        if "maximiser" in vars(cls) and "_maximiser_of" not in vars(cls):
            cls._maximiser_of = Objective._maximiser_of  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "penalty" and "strength" in self._checks and not callable(value):
            raise AttributeError(
                "penalty is the name of a method. To change the argument of that name, assign to "
                f"`strength`, as in objective.strength = {value!r}."
            )
        if name not in self._checks:
            return super().__setattr__(name, value)
        super().__setattr__(name, self._checks[name](value))
        return self._forget()

    def value(self, pieces: Tensor) -> Tensor:
        """Return h(pieces), 0-d. The default is y·c − p(y) at the maximiser."""
        if type(self).maximiser is Objective.maximiser:
            raise NotImplementedError(f"{type(self).__name__} must define value or maximiser.")
        weights = self.maximiser(pieces).to(pieces)
        return weights @ pieces - (self.penalty(weights) or 0.0)

    def maximiser(self, pieces: Tensor) -> Tensor:
        """Return a y that attains the maximum: a subgradient of h. The default is by autograd."""
        with torch.enable_grad():
            pieces = pieces.detach().requires_grad_()
            return torch.autograd.grad(self.value(pieces), pieces)[0]

    def penalty(self, weights: Tensor) -> float | None:
        """Return p(weights), or None if unknown.

        A subclass with `maximiser` alone needs it unless p = 0. Otherwise it is optional: without
        it, the reported gap is an upper bound.
        """
        return None

    def __call__(self, pieces: Tensor | Sequence[Tensor]) -> Tensor:
        bound, flat, plain = self._prepare(pieces)
        if plain.isnan().any():
            return flat.sum()
        bound._check(plain)
        value = torch.as_tensor(bound.value(plain)).to(flat)
        if not flat.requires_grad:
            return value
        # By Danskin's theorem the gradient is the maximiser; the added term is zero.
        weights = bound.maximiser(plain).to(flat)
        finite = torch.where(flat.isfinite(), flat, 0.0)
        return value + (weights * (finite - finite.detach())).sum()

    def __repr__(self) -> str:
        settings: dict[str, Any] = vars(self)
        shown = (f"{k}={v!r}" for k, v in settings.items() if k[0] != "_" and v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _value_of(self, pieces: np.ndarray) -> float:
        """`value` for an array. Beside its own `value`, a class may spare it the way by torch."""
        return float(self.value(torch.from_numpy(pieces)))

    def _maximiser_of(self, pieces: np.ndarray) -> np.ndarray:
        """The same for `maximiser`."""
        return to_array(self.maximiser(torch.from_numpy(pieces)))

    def _signature(self) -> object:
        """Return something hashable that changes when the user changes a setting."""
        settings = vars(self).items()
        return id(self), *(_key(v) for k, v in settings if k[0] != "_" or type(v) in (int, float))

    def _forget(self) -> None:
        """Drop whatever was worked out from the settings."""

    def _prepare(self, pieces: object) -> tuple[Objective, Tensor, Tensor]:
        """Return the bound objective, the flat pieces, and those as `value` takes them."""
        flat, layout = flatten_result(pieces)
        if not len(flat):
            raise ValueError(
                f"{self!r} was given no pieces: the tensor is empty, or all its weights are zero."
            )
        if layout.constrained:
            raise TypeError(f"{self!r} takes the pieces alone, and not a Constrained.")
        return self._bound(layout), flat, flat.detach().to("cpu", torch.float64)

    def _check(self, pieces: Tensor) -> None:
        """Refuse pieces that show a mistake in the closure."""

    def _bind(self, layout: Layout) -> Objective:
        """Check the closure's shapes, and return the objective of their concatenation."""
        return self

    def _bound(self, layout: Layout) -> Objective:
        """The same, with the layout's sample weights."""
        if layout.metadata_bytes is None or np.ptp(counts := layout.piece_metadata[:, 0]) == 0:
            return self._bind(layout)
        counts = counts / counts.max()
        return self._weighted(counts / counts.sum())

    def _weighted(self, probabilities: np.ndarray) -> Objective:
        """Return the objective for pieces with these probabilities, which differ."""
        raise ValueError(
            f"{self!r} can take a mask, but no other sample weights. Multiply the pieces by them, "
            "or use Mean, CVaR, a named spectrum or a divergence."
        )

    def _weight_set(self, count: int) -> WeightSet | None:
        """Return Y if it is a polytope and p = 0, so that the subproblem is a QP."""
        return None

    def _conic_set(self, count: int) -> ConicSet | None:
        """Return Y if bounds, sums and balls describe it, and p = 0."""
        weight_set = self._weight_set(count)
        return weight_set.as_conic() if weight_set else None

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Round the kinks off over `width`. The default is for an h whose kinks are slight."""
        tensor = torch.from_numpy(pieces)
        return float(self.value(tensor)), self.maximiser(tensor).numpy(), np.zeros(len(pieces))

    def _curvature(self, pieces: np.ndarray, weights: np.ndarray) -> Curvature | None:
        """Return the second derivative where the maximiser is `weights`, or None at a kink."""
        return None

    def _outer_set(self, count: int) -> WeightSet | None:
        """Return a polytope around Y, if p = 0. At a kink, Y's own edge does not bind."""
        return self._weight_set(count)

    def _contains(self, weights: np.ndarray) -> bool:
        """Whether a point of the outer set is in Y."""
        return True

    def _at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        """Return which pieces are at such a kink, by their weights or within `slack`."""
        return np.zeros(len(pieces), bool)

    def _across_ties(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        """At a downward kink, return weights that mix all its sides. Otherwise keep `weights`."""
        return weights

    def _parts(self, count: int) -> list[tuple[Objective, int]]:
        """Return the terms of a sum, each with its number of pieces."""
        return [(self, count)]

    def _family(self, pieces: Tensor, room: int) -> Family | None:
        """Return the subproblem of an objective that is not convex, in about `room` rows."""
        return None

    def _convexified(self, pieces: Tensor) -> Objective:
        """Return a convex objective that agrees with this one at `pieces` to first order."""
        if self._convex:
            return self
        weights = self.maximiser(pieces).to(pieces)
        return _Affine(weights, float(weights @ pieces - self.value(pieces)))


def is_at_zero(norms: np.ndarray, weight_norms: np.ndarray, slack: float) -> np.ndarray:
    """Away from zero a norm's weights have length 1, but for a solver's error."""
    return (norms <= slack) | (weight_norms < 1 - 1e-3)


def _key(setting: Any) -> object:
    if isinstance(setting, Tensor):
        return id(setting), setting._version
    if isinstance(setting, np.ndarray):
        return setting.tobytes()
    try:
        hash(setting)
    except TypeError:
        return id(setting)
    return setting


class SupportObjective(Objective):
    """An objective with p = 0."""

    def penalty(self, weights: Tensor) -> float:
        return 0.0


class _Affine(Objective):
    def __init__(self, weights: Tensor, penalty: float) -> None:
        self._weights, self._penalty = weights, penalty

    def maximiser(self, pieces: Tensor) -> Tensor:
        return self._weights

    def penalty(self, weights: Tensor) -> float:
        return self._penalty
