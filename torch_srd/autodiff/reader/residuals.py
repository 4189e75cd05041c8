"""The Jacobian of a network's residuals, kept as the layers' factors until rows are wanted.

A closure that differentiates the network uses each weight many times, and each use has one row a
point. So one backward pass for each colour still gives the whole Jacobian.
"""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...pieces.layout import Layout
from ...tensors import patternless, to_array, to_tensor
from ...torch_internals import UNSUPPORTED, UnsupportedGraph
from ..engine import backward, batched_gradients
from ..parameters import FlatParameters
from ..passes import Passes
from .check import mismatched
from .graph import Graph, Operand
from .owners import NOBODY, Colour, colours
from .products import Products, factors_of
from .rules import readable
from .squares import Residuals

# An entry outside the layers, such as an equation's unknown coefficient, costs a pass of its own.
_MOST_LOOSE_ENTRIES = 32
# An operand with more entries has one size for all, which so many mixes of them measure.
_MOST_SIZED_ENTRIES = 64
_SIZE_PROBES = 4
# Points that are drawn anew may change in number, and each plan holds their owners.
_MOST_PLANS = 8


class ResidualJacobian:
    def __init__(
        self,
        pieces: Tensor,
        graph: Graph,
        residuals: Residuals,
        values: np.ndarray,
        parameters: FlatParameters,
    ) -> None:
        self._pieces, self._graph, self.residuals = pieces, graph, residuals
        #: The residuals themselves.
        self.values, self._parameters = values, parameters
        #: Under a parameter's place, or under an operand that is made from parameters.
        self._products: list[tuple[int | Operand, Products]] = []

    @property
    def signature(self) -> int:
        return self._graph.signature

    @property
    def has_few_loose_entries(self) -> bool:
        return sum(self._parameters.sizes[p] for p in self._graph.loose) <= _MOST_LOOSE_ENTRIES

    @property
    def has_penalty(self) -> bool:
        """Whether some terms come from the weights alone. The rows leave those out."""
        return bool(self._graph.penalties)

    @property
    def differentiates(self) -> bool:
        """Whether the closure takes derivatives of the network: some weight is used both ways."""
        uses = (use for use in self._graph.uses if use.rule.is_matrix)
        ways = {(use.weight.parameters, use.stores_inputs_first) for use in uses if use.weight}
        return len(ways) > len({parameters for parameters, _ in ways})

    def find_colours(self, shapes: Sequence[tuple[int, ...]]) -> list[Colour] | None:
        """`shapes` are those of the pieces that are residuals themselves."""
        return colours(self._output_gradients, (*self.residuals.shapes, *shapes))

    def read(self, found: Sequence[Colour]) -> bool:
        """Make one pass for each colour. Return False if they were found for other points."""
        self._products = []
        for colour in found:
            gradients = self._output_gradients(colour.members.astype(np.float64))
            if list(map(len, gradients)) != list(map(len, colour.owners)):
                return False
            self._products += self._products_of(gradients, colour)
        return True

    def _products_of(
        self, gradients: Sequence[Tensor], colour: Colour
    ) -> Iterator[tuple[int | Operand, Products]]:
        """All the uses of one weight on the same points make one product."""
        sides: dict[tuple[Any, ...], list[tuple[Tensor, Tensor, np.ndarray]]] = defaultdict(list)
        for use, b, owners in zip(self._graph.uses, gradients, colour.owners):
            for operand, left, right in factors_of(use, b) if owners.max() != NOBODY else ():
                is_direct = operand.index is not None and (
                    use.rule.is_matrix or not operand.transposed
                )
                if is_direct and operand.transposed:
                    left, right = right, left
                target = operand.index if is_direct else operand
                sides[target, id(owners), left.shape[2]].append((left, right, owners))
        for (target, *_), uses in sides.items():
            lefts, rights, owners_of_uses = zip(*uses)
            left, right = torch.cat(lefts, 1), torch.cat(rights, 1)
            if left.dtype != right.dtype:
                raise UnsupportedGraph("a layer mixes precisions, as under autocast.")
            yield target, Products(left, right, owners_of_uses[0])

    @cached_property
    def sizes(self) -> np.ndarray:
        """About the length of each row."""
        total = np.zeros(len(self.residuals.owners) + 1)
        for _, products in self._products:
            total += np.bincount(products.owners + 1, products.squared_sizes, len(total))
        return np.sqrt(total[1:] + sum(np.square(c).sum(axis=1) for c in self._loose.values()))

    def sensitivities(self, sizes: Tensor) -> np.ndarray:
        """Return about √Σⱼ (Jᵢⱼ `sizes`ⱼ)²: how far each residual moves if the parameters do so.

        The uses of one weight count as if they were orthogonal. It costs about one pass.
        """
        parts = sizes.split_with_sizes(self._parameters.sizes)
        total = np.zeros(len(self.residuals.owners) + 1)
        for target, products in self._products:
            own = parts[target] if isinstance(target, int) else self._operand_sizes(target, parts)
            total += np.bincount(products.owners + 1, products.squared_changes(own), len(total))
        for place, columns in self._loose.items():
            total[1:] += np.square(columns * to_array(parts[place])).sum(axis=1)
        return np.sqrt(total[1:])

    def _operand_sizes(self, operand: Operand, sizes: Sequence[Tensor]) -> Tensor:
        """Return how far each entry of an operand moves if its parameters do so by `sizes`."""
        count = operand.shape.numel()
        few = count <= _MOST_SIZED_ENTRIES
        mixes = (
            np.eye(count) if few else np.random.default_rng(0).normal(size=(_SIZE_PROBES, count))
        )
        squares = np.zeros(len(mixes))
        for place, rows in self._pulled_back(operand, to_tensor(mixes, sizes[0])):
            squares += np.square(
                to_array(rows).reshape(len(mixes), -1) * to_array(sizes[place])
            ).sum(1)
        each = squares if few else np.full(count, squares.mean() / count)
        return to_tensor(np.sqrt(each), sizes[0])

    def rows(self, pools: np.ndarray, scales: np.ndarray, count: int) -> Tensor:
        """Return `count` rows: each residual's gradient times its scale, added to its pool's."""
        parameters = self._parameters
        matrix = torch.zeros(
            count, parameters.size, dtype=parameters.dtype, device=parameters.device
        )
        columns, derived = matrix.split_with_sizes(parameters.sizes, dim=1), {}
        for target, products in self._products:
            if isinstance(target, Operand) and target not in derived:
                derived[target] = matrix.new_zeros(count, target.shape.numel())
            products.add_to(
                columns[target] if isinstance(target, int) else derived[target], pools, scales
            )
        for operand, rows in derived.items():
            for place, part in self._pulled_back(operand, rows):
                columns[place].add_(part.reshape(count, -1))
        for place, loose in self._loose.items():
            pooled = np.zeros((count + 1, loose.shape[1]))
            np.add.at(pooled, pools, loose * scales[:, None])
            columns[place].copy_(to_tensor(pooled[:-1], matrix))
        return matrix

    def pooled_by_input(self, numbers: Tensor) -> Tensor:
        """Replace each entry's number by the mean over the weights that take the same input."""
        uses = [use for use in self._graph.uses if use.rule.is_matrix and use.weight]
        # The network's own use of a weight comes after those in its derivatives, or has the bias.
        uses.sort(key=lambda use: use.bias is not None)
        axes = {use.weight.index: int(use.stores_inputs_first) for use in uses if use.weight}
        parts = list(numbers.split_with_sizes(self._parameters.sizes))
        for place, tensor in enumerate(self._parameters.tensors):
            if place not in self._graph.loose and not (place in axes and tensor.ndim == 1):
                part, axis = parts[place].view(tensor.shape or 1), axes.get(place, 0)
                parts[place] = part.mean(min(axis, part.ndim - 1), True).expand_as(part).flatten()
        return torch.cat(parts)

    def gradient(self, weights: np.ndarray) -> Tensor:
        """Return Jᵀy."""
        return self.rows(np.zeros(len(weights), int), weights, 1)[0]

    def penalty_gradient(self, weights: np.ndarray) -> Tensor:
        """Return what those terms add to the gradient of `weights` · c."""
        edges, parameters = list(dict.fromkeys(self._graph.penalties)), self._parameters
        seeds = backward([self._pieces], edges, [to_tensor(weights, self._pieces)])
        reached = [(edge, seed) for edge, seed in zip(edges, seeds) if seed is not None]
        found = backward([e for e, _ in reached], parameters.tensors, [s for _, s in reached])
        return parameters.rows(found, 1)[0]

    def is_right(self) -> bool:
        """Compare Jᵀy with ordinary autograd's."""
        parameters, residuals = self._parameters, self.residuals
        weights = patternless(len(self._pieces))
        found = backward([self._pieces], parameters.tensors, [to_tensor(weights, self._pieces)])
        scales, squared = weights[residuals.owners], len(residuals.factors)
        scales[:squared] *= 2 * residuals.factors * self.values[:squared]
        gradient, expected = self.gradient(scales), parameters.rows(found, 1)[0]
        if self.has_penalty:
            gradient += self.penalty_gradient(weights)
        roundoff = max(parameters.roundoff, torch.finfo(self._pieces.dtype).eps)
        terms = float(np.linalg.norm(scales * self.sizes))
        return not mismatched(gradient, expected, [parameters.size], roundoff, terms)

    def _output_gradients(self, seeds: np.ndarray) -> list[Tensor]:
        uses, pieces = self._graph.uses, self._pieces
        found = self.residuals.backward(pieces, to_tensor(seeds, pieces), [u.edge for u in uses])
        return [use.output_rows(b) for use, b in zip(uses, found)]

    def _pulled_back(self, operand: Operand, rows: Tensor) -> list[tuple[int, Tensor]]:
        places = sorted(operand.parameters)
        tensors = [self._parameters.tensors[place] for place in places]
        with warnings.catch_warnings():
            # vmap warns where it has to loop over an operator.
            warnings.simplefilter("ignore")
            found = batched_gradients(operand.edge, tensors, operand.as_seeds(rows, len(rows)))
        return [(place, part) for place, part in zip(places, found) if part is not None]

    @cached_property
    def _loose(self) -> dict[int, np.ndarray]:
        """The columns of the parameters outside the layers. Jᵀv is linear in v, and gives them."""
        if not (places := sorted(self._graph.loose)):
            return {}
        seeds = self._pieces.new_ones(len(self.residuals.owners), requires_grad=True)
        tensors, columns = [self._parameters.tensors[place] for place in places], {}
        with torch.enable_grad():
            found = self.residuals.backward(self._pieces, seeds, tensors, create_graph=True)
            for place, gradient in zip(places, found):
                if gradient is not None and gradient.numel():
                    each = [_column(entry, seeds) for entry in readable(gradient).flatten()]
                    columns[place] = to_array(torch.stack(each, dim=1))
        return columns


def _column(entry: Tensor, seeds: Tensor) -> Tensor:
    (column,) = backward([entry], [seeds], [torch.ones_like(entry)])
    if column is None:
        raise UnsupportedGraph("a backward function leaves the graph.")
    return column


@dataclass(frozen=True)
class ResidualReader:
    """Reads an evaluation's residuals, with whatever earlier graphs of its form have shown."""

    passes: Passes
    pieces: Tensor
    values: np.ndarray
    layout: Layout

    def residuals(self, residuals: Residuals) -> np.ndarray | None:
        """Return this evaluation's residuals, unless its graph has another form."""
        try:
            return residuals.values(self.pieces, self.values)
        except UNSUPPORTED:
            return None

    def survey(self, squared: np.ndarray) -> ResidualJacobian | None:
        """Return the Jacobian before any pass through the layers, if there are residuals."""
        parameters = self.passes.parameters
        try:
            graph = Graph(self.pieces, parameters.tensors, derivatives=True)
            residuals = Residuals.find(self.pieces, squared, graph.is_of_weights)
            if residuals is None or (values := self.residuals(residuals)) is None:
                return None
        except UNSUPPORTED:
            return None
        jacobian = ResidualJacobian(self.pieces, graph, residuals, values, parameters)
        return jacobian if graph.uses else None

    def read(self, jacobian: ResidualJacobian) -> bool:
        """Make the passes, and return whether the result agrees with autograd."""
        if not jacobian.has_few_loose_entries:
            return False
        plans = self.passes.traits.residual_plans
        key = jacobian.signature, len(jacobian.values)
        if key in plans and (plans[key] is None or self._agrees(jacobian, plans[key])):
            return plans[key] is not None
        try:
            found = jacobian.find_colours(self._plain_shapes(jacobian.residuals))
        except UNSUPPORTED:
            found = None
        if len(plans) >= _MOST_PLANS:
            plans.clear()
        plans[key] = found if found is not None and self._agrees(jacobian, found) else None
        return plans[key] is not None

    def _agrees(self, jacobian: ResidualJacobian, found: list[Colour]) -> bool:
        try:
            if not (jacobian.read(found) and jacobian.is_right()):
                return False
        except UNSUPPORTED:
            return False
        self.passes.counts.backward_passes += len(found)
        self.passes.counts.by_layers = True
        return True

    def _plain_shapes(self, residuals: Residuals) -> list[tuple[int, ...]]:
        starts = np.cumsum([0, *self.layout.sizes[:-1]])
        shapes = [s for s, start in zip(self.layout.shapes, starts) if start in residuals.plain]
        whole = sum(map(math.prod, shapes)) == len(residuals.plain)
        return shapes if whole else [(len(residuals.plain),)]
