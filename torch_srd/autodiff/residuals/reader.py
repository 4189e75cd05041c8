"""Reads an evaluation's residuals, with whatever earlier graphs of its form have shown."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ... import torch_internals as internals
from ...pieces.layout import Layout
from ..counts import Counts
from ..parameters import FlatParameters
from .colouring import Colour
from .jacobian import ResidualGraph, ResidualJacobian
from .squares import Residuals

_MOST_PLANS = (
    8  # Points that are drawn anew may change in number, and each plan holds their owners.
)
# Another PyTorch may name things otherwise, and a layer may have no rule under vmap.
_UNREADABLE = (
    internals.UnsupportedGraph,
    AttributeError,
    IndexError,
    RuntimeError,
    TypeError,
    ValueError,
)


@dataclass(frozen=True)
class ResidualReader:
    pieces: Tensor
    values: np.ndarray
    layout: Layout
    parameters: FlatParameters
    counts: Counts
    #: The colours for each form of graph, or None if it has no such Jacobian.
    plans: dict[object, list[Colour] | None]

    def residuals(self, residuals: Residuals) -> np.ndarray | None:
        try:
            return residuals.values(self.pieces, self.values)
        except _UNREADABLE:
            return None

    def survey(self, squared: np.ndarray) -> ResidualJacobian | None:
        """Return the Jacobian before any pass through the layers, if there are residuals."""
        try:
            residuals = Residuals.find(self.pieces, squared)
            if residuals is None or (values := self.residuals(residuals)) is None:
                return None
            graph = ResidualGraph(self.pieces, self.parameters.tensors)
        except _UNREADABLE:
            return None
        jacobian = ResidualJacobian(self.pieces, graph, residuals, values, self.parameters)
        return jacobian if graph.uses and jacobian.has_few_loose_entries else None

    def read(self, jacobian: ResidualJacobian) -> bool:
        """Make the passes, and return whether the result agrees with autograd."""
        key = jacobian.signature, len(jacobian.values)
        if key in self.plans and (
            self.plans[key] is None or self._passes(jacobian, self.plans[key])
        ):
            return self.plans[key] is not None
        try:
            found = jacobian.find_colours(self._plain_shapes(jacobian.residuals))
        except _UNREADABLE:
            found = None
        if len(self.plans) >= _MOST_PLANS:
            self.plans.clear()
        self.plans[key] = found if self._passes(jacobian, found) else None
        return self.plans[key] is not None

    def _passes(self, jacobian: ResidualJacobian, found: list[Colour] | None) -> bool:
        if found is None:
            return False
        try:
            jacobian.read(found)
            if not jacobian.is_right():
                return False
        except _UNREADABLE:
            return False
        self.counts.backward_passes += len(found)
        self.counts.by_layers = True
        return True

    def _plain_shapes(self, residuals: Residuals) -> list[tuple[int, ...]]:
        starts = np.cumsum([0, *self.layout.sizes[:-1]])
        shapes = [s for s, start in zip(self.layout.shapes, starts) if start in residuals.plain]
        whole = sum(map(math.prod, shapes)) == len(residuals.plain)
        return shapes if whole else [(len(residuals.plain),)]
