"""The base class of every objective, and how it binds to a `Term`."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from .. import torch_internals as internals
from ..pieces.layout import Layout, flatten_result
from ..tensors import as_tensor, converted, host_by_default, to_array
from .terms.base import Term

_METHODS = "value", "maximiser", "penalty"


class Objective:
    """A convex function h of the pieces c: h(c) = max over y in Y of y·c − p(y).

    A subclass defines `value`, `maximiser` or both, and the missing one is derived. Both receive
    the pieces as one flat float64 tensor on the CPU.

    An objective is callable on anything that a closure may return, and differentiable.
    """

    #: Whether it is a risk over samples, which makes no sense for one averaged loss.
    _over_samples = False
    #: For each setting, what checks a new value and returns it.
    _checks: ClassVar[dict[str, Callable[[Any], Any]]] = {}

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
        weights = converted(self.maximiser(pieces), pieces)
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

    def __call__(self, pieces: Tensor | Sequence[Tensor] | Mapping[Any, Tensor]) -> Tensor:
        with host_by_default():
            return _value_with_gradient(*bind_to_result(self, pieces))

    def __repr__(self) -> str:
        settings: dict[str, Any] = vars(self)
        shown = (f"{k}={v!r}" for k, v in settings.items() if k[0] != "_" and v is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def _signature(self) -> object:
        """Return something hashable that changes when the user changes a setting."""
        settings = vars(self).items()
        return id(self), *(_key(v) for k, v in settings if k[0] != "_" or type(v) in (int, float))

    def _takes_level(self) -> bool:
        """Whether a constant added to every piece is known to leave the minimiser alone."""
        return False

    def _forget(self) -> None:
        """Drop whatever was worked out from the settings."""

    def _summands(self, layout: Layout) -> list[tuple[Objective, Layout]]:
        """Return the objectives that this one adds up, each with its part of the layout."""
        return [(self, layout)]

    def _bind(self, layout: Layout) -> Term:
        """Check the closure's shapes and sample weights, and return h on their concatenation."""
        if _probabilities(layout) is not None:
            raise _no_sample_weights(self)
        return _overridden(Term(sum(layout.sizes)), self, _METHODS)


class BuiltIn(Objective):
    """An objective whose formulas are in a `Term`, which its public methods call.

    A class may give `value` in torch too, so that it keeps its device and all its derivatives.
    """

    #: Whether the term depends on the shapes of the closure's result, and not just on its size.
    _reads_shapes = False
    #: Whether a constant added to every piece only adds a constant, as under any risk over samples.
    _is_translation_equivariant = False
    #: In a copy that is bound to shapes or sample weights, which flat pieces do not tell: its term.
    _bound_term: Term | None = None

    def value(self, pieces: Tensor) -> Tensor:
        with host_by_default():
            return _scalar(self._term_for(pieces).value(to_array(pieces).ravel()))

    def maximiser(self, pieces: Tensor) -> Tensor:
        with host_by_default():
            weights = self._term_for(pieces).maximiser(_numbers(pieces).ravel())
        return converted(torch.from_numpy(weights).view(pieces.shape), pieces)

    def penalty(self, weights: Tensor) -> float | None:
        with host_by_default():
            return self._term_for(weights).penalty(_numbers(weights).ravel())

    def _term(self, layout: Layout) -> Term:
        """Return the term for pieces that all count alike."""
        raise NotImplementedError

    def _weighted_term(self, probabilities: np.ndarray) -> Term:
        """Return the term for pieces with these probabilities, which differ."""
        raise _no_sample_weights(self)

    def _term_for(self, pieces: Tensor) -> Term:
        return self._bound_term or self._term(Layout((tuple(pieces.shape),)))

    def _bind(self, layout: Layout) -> Term:
        probabilities = _probabilities(layout)
        term = self._term(layout) if probabilities is None else self._weighted_term(probabilities)
        if not (replaced := self._replaced_methods()):
            return term
        objective = self
        if probabilities is not None or self._reads_shapes:
            # So an override's call of `super()` reaches the term.
            objective = copy.copy(self)
            objective._bound_term = term
        return _overridden(copy.copy(term), objective, replaced)

    def _replaced_methods(self) -> list[str]:
        own = next(kind for kind in type(self).__mro__ if "_term" in vars(kind))
        return [
            name
            for name in _METHODS
            if name in vars(self) or getattr(type(self), name) is not getattr(own, name)
        ]

    def _takes_level(self) -> bool:
        known = self._over_samples or self._is_translation_equivariant
        return known and not self._replaced_methods()


def _value_with_gradient(term: Term, flat: Tensor) -> Tensor:
    values = _numbers(flat)
    if np.isnan(values).any():
        return flat.sum()
    term.check(values)
    # Infinite pieces give an infinite value or NaN, as they do in torch, with no warning.
    with np.errstate(all="ignore"):
        if users_value := term.overrides.get("value"):
            # It may have a graph to parameters of its own.
            value = converted(as_tensor(users_value(torch.from_numpy(values))), flat)
        else:
            value = converted(_scalar(term.value(values)), flat)
        if not flat.requires_grad:
            return value
        weights = converted(torch.from_numpy(term.maximiser(values)), flat)
    # By Danskin's theorem the gradient is the maximiser; the added term is zero.
    finite = torch.where(flat.isfinite(), flat, 0.0)
    return value + (weights * (finite - finite.detach())).sum()


def _overridden(term: Term, objective: Objective, names: Sequence[str]) -> Term:
    """Make `term` call these methods of `objective`, which take tensors, in place of its own."""

    def value(pieces: np.ndarray) -> float:
        return float(objective.value(torch.from_numpy(pieces)))

    def maximiser(pieces: np.ndarray) -> np.ndarray:
        weights = objective.maximiser(torch.from_numpy(pieces))
        if weights.shape != pieces.shape:
            raise ValueError(
                f"the maximiser of {objective!r} must be {len(pieces)} finite weights, one for "
                f"each piece; got shape {tuple(weights.shape)}."
            )
        return _numbers(weights).copy()

    def penalty(weights: np.ndarray) -> float | None:
        found = objective.penalty(torch.from_numpy(weights))
        return None if found is None else float(found)

    term.overrides = {name: getattr(objective, name) for name in names}
    for method in value, maximiser, penalty:
        if method.__name__ in names:
            setattr(term, method.__name__, method)
    return term


def bind_to_result(objective: Objective, pieces: object) -> tuple[Term, Tensor]:
    """Return the term for what a closure may return, and the flat pieces with their graph."""
    flat, layout = flatten_result(pieces)
    if not len(flat):
        raise ValueError(
            f"{objective!r} was given no pieces: the tensor is empty, or all its weights are zero."
        )
    if layout.constrained:
        raise TypeError(f"{objective!r} takes the pieces alone, and not a Constrained.")
    with host_by_default():
        return objective._bind(layout), flat


def takes_level(objective: Objective) -> bool:
    return objective._takes_level()


def check_objective(objective: object) -> Objective:
    if isinstance(objective, Objective):
        return objective
    if isinstance(objective, type) and issubclass(objective, Objective):
        name = objective.__name__
        raise TypeError(f"objective must be an instance: write {name}(...), not {name}.")
    raise TypeError(
        f"objective must be an Objective such as Max() or CVaR(0.1), got {objective!r}. "
        "For a function of your own, subclass Objective."
    )


def _scalar(value: float) -> Tensor:
    return torch.scalar_tensor(value, dtype=torch.float64, device="cpu")


def _numbers(tensor: Tensor) -> np.ndarray:
    """`to_array`, also under `torch.func.grad`, whose tensors have no storage to read."""
    try:
        return to_array(tensor)
    except RuntimeError:
        return _Unwrapped.apply(tensor.detach())


class _Unwrapped(torch.autograd.Function):
    """The transforms of `torch.func` hand a `Function` the plain tensor."""

    @staticmethod
    def forward(tensor: Tensor) -> np.ndarray:
        return to_array(tensor)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """There is nothing to differentiate."""


def _probabilities(layout: Layout) -> np.ndarray | None:
    """Return the sample weights with a sum of 1, if they differ."""
    if not layout.is_weighted or np.ptp(counts := layout.sample_weights) == 0:
        return None
    counts = counts / counts.max()
    return counts / counts.sum()


def _no_sample_weights(objective: Objective) -> ValueError:
    return ValueError(
        f"{objective!r} can take a mask, but no other sample weights. Multiply the pieces by them, "
        "or use Mean, CVaR, a named spectrum or a divergence."
    )


def _key(setting: Any) -> object:
    if isinstance(setting, Tensor):
        return id(setting), internals.version(setting)
    if isinstance(setting, np.ndarray):
        return setting.tobytes()
    try:
        hash(setting)
    except TypeError:
        return id(setting)
    return setting
