"""The base class of every objective."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..pieces.layout import Layout, flatten_result
from .weight_set import WeightSet


class Objective:
    """A convex function h of the pieces c: h(c) = max over y in Y of y·c − p(y).

    A subclass defines `value`, `maximiser` or both, and the missing one is derived. Both receive
    the pieces as one flat float64 tensor on the CPU.

    An objective is callable on anything that a closure may return, and differentiable.
    """

    _convex = True

    def value(self, pieces: Tensor) -> Tensor:
        """Return h(pieces), 0-d. The default is y·c − p(y) at the maximiser."""
        if type(self).maximiser is Objective.maximiser:
            raise NotImplementedError(f"{type(self).__name__} must define value or maximiser.")
        weights = self.maximiser(pieces)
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
        flat, layout = flatten_result(pieces)
        if not len(flat):
            raise ValueError(f"{self!r} was given no pieces: the tensor is empty.")
        bound = self._bind(layout)
        plain = flat.detach().to("cpu", torch.float64)
        if plain.isnan().any():
            return flat.sum()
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

    def _bind(self, layout: Layout) -> Objective:
        """Check the closure's shapes, and return the objective of their concatenation."""
        return self

    def _weight_set(self, count: int) -> WeightSet | None:
        """Return Y if it is a polytope and p = 0, so that the subproblem is a QP."""
        return None

    def _majorant(self, pieces: Tensor) -> Objective:
        """Return a convex objective that lies above this one and touches it at `pieces`."""
        return self


class PolyhedralObjective(Objective):
    """An objective with p = 0."""

    def penalty(self, weights: Tensor) -> float:
        return 0.0
