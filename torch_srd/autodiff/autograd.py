"""Pieces with their graph: products with J from the layers where that pays, or else by autograd."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..limits import FEW_GROUPS, FEW_PIECES
from ..pieces.identity import ANONYMOUS, Identity
from ..pieces.layout import Layout
from ..tensors import to_array, to_tensor
from ..torch_internals import UNSUPPORTED
from .evaluation import Evaluation
from .passes import Passes, SecondOrder
from .reader.graph import Graph
from .reader.layers import LayerPass
from .reader.moments import Moments, Request
from .reader.residuals import ResidualReader
from .reader.sums import Sums

# Below this many multiplications for each number gathered, gathering costs more than it saves.
_WIDE = 40
# On fewer, reading the graph costs more than any saving.
_MANY_SAMPLES = 1000
_FEWEST_ROWS = 8  # A Jacobian with fewer rows is quicker by batched autograd.
_COSTLY = 4_000_000  # So is one with fewer multiplications.
_Result = TypeVar("_Result")


class GraphEvaluation(Evaluation):
    """Too few parameters for a network's methods have no `layers`. Only a costly J is read then.

    Pieces may share their `samples` ℓ, as a mean loss does with limits on its groups. If they are
    made from those alone, J = (∂c/∂ℓ) (∂ℓ/∂x). The first factor costs next to nothing, and the
    layers give the second in one pass.
    """

    def __init__(
        self,
        passes: Passes,
        layout: Layout,
        identity: Identity,
        reads_layers: bool,
        samples: Tensor | None = None,
    ) -> None:
        super().__init__(to_array(passes.pieces).copy(), layout, passes.pieces.dtype, identity)
        self._passes, self._traits, self._reads_layers = passes, passes.traits, reads_layers
        self._samples, self._shares_samples = samples, samples is not None
        self._is_narrow = passes.parameters.are_few
        self.breadth, self.collective = self._traits.breadth, self._traits.collective

    @cached_property
    def layers(self) -> int:  # type: ignore[override]
        if self._is_narrow:
            return 0
        if self._of_samples is not None:
            return self._of_samples.layers
        return sum(use.rule.is_matrix for use in self._graph.uses) if self._graph else 0

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self._passes.connected

    @property
    def allows_second_order(self) -> bool:  # type: ignore[override]
        return self._traits.twice_differentiable

    def gradients(self, weights: np.ndarray) -> Tensor:
        if self._is_narrow:
            return self._passes.gradients(weights)
        if self._shares_samples:
            return self._through_samples(weights)
        if (
            len(weights) == 1
            and not self._has_made_its_pass
            and not self._skipping_pays(weights[0])
        ):
            return self._passes.gradients(weights)
        # With few pieces, it is cheapest to mix their gradients.
        if len(weights) > 1 and len(self.values) <= FEW_PIECES and self._serves:
            return to_tensor(weights, jacobian := self.jacobian()) @ jacobian
        by_autograd = partial(self._passes.gradients, weights)
        return self._assemble(lambda found: found.gradients(weights), by_autograd)

    def jacobian(self) -> Tensor:
        count, passes = len(self.values), self._passes
        if self._is_narrow and not self._is_costly:
            return passes.jacobian()
        if count <= FEW_GROUPS and self._of_samples is not None:
            return self._through_samples(np.eye(count))
        is_many = count > FEW_GROUPS
        if is_many and not self.has_one_pass() and (rows := self._by_colours()) is not None:
            return rows
        if self._pass is not None and self._pass.ordinary and passes.is_tall:
            return passes.jacobian()
        return self._assemble(LayerPass.jacobian, passes.jacobian)

    def tensor_gradients(self, weights: np.ndarray) -> list[Tensor]:
        return self._passes.tensor_gradients(weights)

    def derivative(self, direction: Tensor) -> np.ndarray | None:
        return self._passes.derivative(direction)

    def second_order(self, weights: np.ndarray) -> SecondOrder | None:
        return self._passes.second_order(weights) if self.allows_second_order else None

    def has_one_pass(self) -> bool:
        if self._shares_samples:
            return self._of_samples is not None and self._of_samples.has_one_pass()
        return self._pass is not None and self._serves and not self._pass.ordinary

    def moments(self, request: Request) -> Moments | None:
        if self._of_samples is not None:
            weights = np.abs(self._on_samples(request.weights[None])[0])
            return self._of_samples.moments(
                Request(weights, np.zeros(len(weights)), request.probes)
            )
        found, request = self._pass, replace(request, portions=self.identity.portions)
        return None if found is None else self._read(lambda: found.moments(request))

    def residual_reader(self) -> ResidualReader | None:
        if not (self._reads_layers and self._traits.has_layers):
            return None
        self.restore()
        return ResidualReader(self._passes, self._passes.pieces, self.values, self.layout)

    def restore(self) -> None:
        self._passes.restore()

    def release(self) -> None:
        self._passes.release()
        self._samples = None
        for name in "_graph", "_pass", "_of_samples":
            vars(self).pop(name, None)

    # From the layers.

    @cached_property
    def _graph(self) -> Graph | None:
        passes = self._passes
        if not (self._reads_layers and passes.pieces.grad_fn and self._traits.has_layers):
            return None
        graph = self._read(lambda: Graph(passes.pieces, passes.parameters.tensors))
        return graph if graph and any(use.rule.is_matrix for use in graph.uses) else None

    @cached_property
    def _pass(self) -> LayerPass | None:
        if (graph := self._graph) is None:
            return None
        passes, plans = self._passes, self._traits.plans
        passes.counts.backward_passes += 1
        return self._read(lambda: LayerPass(passes.pieces, passes.parameters, graph, plans))

    @property
    def _has_made_its_pass(self) -> bool:
        return "_pass" in vars(self)

    @property
    def _serves(self) -> bool:
        return self._pass is not None and bool(self._pass.layers)

    @property
    def _is_costly(self) -> bool:
        rows, size = len(self.values), self._passes.parameters.size
        return (
            rows >= _FEWEST_ROWS
            and rows * self.breadth * size >= _COSTLY
            and not self._passes.is_tall
        )

    def _skipping_pays(self, weights: np.ndarray) -> bool:
        """Whether one gradient is quicker from only the samples that have weight."""
        if len(weights) < _MANY_SAMPLES:
            return False
        shapes = [tensor.shape for tensor in self._passes.parameters.tensors if tensor.ndim > 1]
        products = sum(shape.numel() for shape in shapes)
        features = sum(shape[0] + shape[1:].numel() for shape in shapes)
        return products >= _WIDE * features and int(np.count_nonzero(weights)) <= len(weights) / 2

    def _assemble(
        self,
        by_layers: Callable[[LayerPass], Sums],
        by_autograd: Callable[[list[int] | None], Tensor],
    ) -> Tensor:
        """Take from autograd only the parameters that the layers do not serve."""
        found = self._pass
        if found is None or not found.layers or not (sums := self._read(lambda: by_layers(found))):
            return by_autograd(None)
        if found.ordinary:
            sums.replace(found.ordinary, by_autograd(found.ordinary))
        self._passes.connected = self._passes.counts.by_layers = True
        return sums.matrix

    def _by_colours(self) -> Tensor | None:
        """Return J where pieces share their points, or come from the network's derivatives."""
        count, reader = len(self.values), self.residual_reader() if self.layers > 1 else None
        jacobian = reader.survey(np.zeros(count, bool)) if reader else None
        if reader is None or jacobian is None or jacobian.has_penalty or not reader.read(jacobian):
            return None
        self._passes.connected = True
        return jacobian.rows(np.arange(count), np.ones(count), count)

    def _read(self, work: Callable[[], _Result]) -> _Result | None:
        """Return None, and read no more layers, if the graph does not allow it."""
        self.restore()
        try:
            return work()
        except UNSUPPORTED:
            self._traits.has_layers = False
            return None

    # Through shared samples.

    @cached_property
    def _of_samples(self) -> GraphEvaluation | None:
        outer, samples = self._passes, self._samples
        if samples is None or not _all_pass_through(outer.pieces, samples):
            return None
        context = outer.x, outer.parameters, outer.traits, outer.counts, lambda: samples
        layout = Layout.of_samples(len(samples))
        return GraphEvaluation(Passes(samples, *context), layout, ANONYMOUS, reads_layers=True)

    def _through_samples(self, weights: np.ndarray) -> Tensor:
        inner = self._of_samples
        if inner is None or (len(weights) == 1 and not inner._has_made_its_pass):
            return self._passes.gradients(weights)
        rows = inner.gradients(self._on_samples(weights))
        self._passes.connected |= inner.connected
        return rows

    def _on_samples(self, weights: np.ndarray) -> np.ndarray:
        """Return y ∂c/∂ℓ for each row y."""
        pieces, samples = self._passes.pieces, self._samples
        assert samples is not None
        self.restore()
        rows = [
            torch.autograd.grad(pieces, samples, y, True)[0] for y in to_tensor(weights, pieces)
        ]
        return to_array(torch.stack(rows))


def _all_pass_through(pieces: Tensor, samples: Tensor) -> bool:
    """Whether the pieces depend on nothing but the samples."""
    edge, seen = (samples.grad_fn, samples.output_nr), set()
    stack = [(pieces.grad_fn, pieces.output_nr)]
    while stack:
        if (current := stack.pop()) == edge or current[0] is None or current in seen:
            continue
        if not current[0].next_functions:
            return False
        seen.add(current)
        stack.extend(current[0].next_functions)
    return samples.grad_fn is not None and pieces.grad_fn is not None
