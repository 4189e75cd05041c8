"""Jacobian products from the layers where they pass the check, and by autograd elsewhere."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ... import torch_internals as internals
from ...limits import FEW_GROUPS, FEW_PIECES
from ...tensors import to_tensor
from ..autograd import AutogradEvaluation
from ..residuals.reader import ResidualReader
from .backward import LayerPass
from .moments import Moments, Request
from .sweep import Sums, add_pools, add_weighted, pooled
from .uses import Graph

# Below this many multiplications for each number gathered, gathering costs more than it saves.
_WIDE = 40
# On fewer, reading the graph costs more than any saving.
_MANY_SAMPLES = 1000
_FEWEST_ROWS = 8  # A Jacobian with fewer rows is quicker by batched autograd.
_COSTLY = 4_000_000  # So is one with fewer multiplications.
_Result = TypeVar("_Result")


class LayeredEvaluation(AutogradEvaluation):
    _GRAPH = (*AutogradEvaluation._GRAPH, "_graph", "_pass")

    @cached_property
    def layers(self) -> int:  # type: ignore[override]
        return sum(use.rule.is_matrix for use in self._graph.uses) if self._graph else 0

    @property
    def has_made_its_pass(self) -> bool:
        return "_pass" in vars(self)

    def gradients(self, weights: np.ndarray) -> Tensor:
        if len(weights) == 1 and not self.has_made_its_pass and not self._skipping_pays(weights[0]):
            return super().gradients(weights)
        # With few pieces, it is cheapest to mix their gradients.
        if len(weights) > 1 and len(self.values) <= FEW_PIECES and self._serves:
            return to_tensor(weights, self._x) @ self.jacobian()

        def fill(sums: Sums, found: LayerPass) -> None:
            if len(weights) > 1 and (parts := pooled(weights)):
                # Each sample then enters one product, and not one for each row.
                pools, scales, mixes = parts
                of_pools = Sums(self._parameters, mixes.shape[1])
                add_pools(of_pools, found.layers, pools, scales)
                torch.mm(to_tensor(mixes, sums.matrix), of_pools.matrix, out=sums.matrix)
                return
            for row, row_weights in enumerate(weights):
                add_weighted(sums, row, found.layers, row_weights)

        return self._assemble(
            len(weights), lambda a, b: to_tensor(weights[a:b], self._pieces), fill
        )

    def jacobian(self) -> Tensor:
        count = len(self.values)
        if (
            count > FEW_GROUPS
            and not self.has_one_pass()
            and (rows := self._by_colours()) is not None
        ):
            return rows
        if not self._serves or (self._pass and self._pass.ordinary and self._is_tall):
            return super().jacobian()
        fill = lambda sums, found: add_pools(sums, found.layers, np.arange(count))
        return self._assemble(count, self._unit_rows, fill)

    def has_one_pass(self) -> bool:
        return self._pass is not None and self._serves and not self._pass.ordinary

    def moments(self, request: Request) -> Moments | None:
        found, request = self._pass, replace(request, portions=self.identity.portions)
        return None if found is None else self._guarded(lambda: found.moments(request))

    def residual_reader(self) -> ResidualReader | None:
        if not self._traits.has_layers:
            return None
        self.restore()
        context = self._parameters, self._counts, self._traits.residual_plans
        return ResidualReader(self._pieces, self.values, self.layout, *context)

    def restore(self) -> None:
        self._parameters.write(self._x)

    def _by_colours(self) -> Tensor | None:
        """Return J where pieces share their points, or come from the network's derivatives."""
        count, reader = len(self.values), self.residual_reader() if self.layers > 1 else None
        jacobian = reader.survey(np.zeros(count, bool)) if reader else None
        if reader is None or jacobian is None or not reader.read(jacobian):
            return None
        self.connected = True
        return jacobian.rows(np.arange(count), np.ones(count), count)

    def _skipping_pays(self, weights: np.ndarray) -> bool:
        """Whether one gradient is quicker from only the samples that have weight."""
        if len(weights) < _MANY_SAMPLES:
            return False
        shapes = [tensor.shape for tensor in self._parameters.tensors if tensor.ndim > 1]
        products = sum(shape.numel() for shape in shapes)
        features = sum(shape[0] + shape[1:].numel() for shape in shapes)
        return products >= _WIDE * features and int(np.count_nonzero(weights)) <= len(weights) / 2

    @property
    def _serves(self) -> bool:
        return self._pass is not None and bool(self._pass.layers)

    def _assemble(
        self,
        count: int,
        weights: Callable[[int, int], Tensor],
        fill: Callable[[Sums, LayerPass], None],
    ) -> Tensor:
        if (found := self._pass) is None or not found.layers:
            return self._rows(count, weights)
        sums = Sums(self._parameters, count)
        if not self._guarded(lambda: fill(sums, found) or True):  # type: ignore[func-returns-value]
            return self._rows(count, weights)
        if found.ordinary:
            sums.replace(found.ordinary, self._rows(count, weights, found.ordinary))
        self.connected = self._counts.by_layers = True
        return sums.matrix

    @cached_property
    def _graph(self) -> Graph | None:
        if not (self._pieces.grad_fn and self._traits.has_layers):
            return None
        graph = self._guarded(lambda: Graph(self._pieces, self._parameters.tensors))
        return graph if graph and any(use.rule.is_matrix for use in graph.uses) else None

    @cached_property
    def _pass(self) -> LayerPass | None:
        if (graph := self._graph) is None:
            return None
        self._counts.backward_passes += 1
        plans = self._traits.plans
        return self._guarded(lambda: LayerPass(self._pieces, self._parameters, graph, plans))

    def _guarded(self, work: Callable[[], _Result]) -> _Result | None:
        """Another PyTorch may name things otherwise. A real fault comes up again in autograd."""
        self.restore()
        try:
            return work()
        except (internals.UnsupportedGraph, IndexError, RuntimeError, TypeError, ValueError):
            self._traits.has_layers = False
            return None


class NarrowEvaluation(LayeredEvaluation):
    """Too few parameters for a network's methods. Only a costly Jacobian is read from the graph."""

    layers = 0
    gradients = AutogradEvaluation.gradients

    def jacobian(self) -> Tensor:
        rows, size = len(self.values), self._parameters.size
        costly = (
            not self._is_tall and rows >= _FEWEST_ROWS and rows * self.breadth * size >= _COSTLY
        )
        return super().jacobian() if costly else AutogradEvaluation.jacobian(self)
