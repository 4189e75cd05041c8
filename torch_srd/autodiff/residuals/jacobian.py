"""The residuals' Jacobian at one point, kept as the layers' factors until rows are wanted."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import torch_internals as internals
from ...tensors import patternless, to_array, to_tensor
from ..layers.backward import output_rows
from ..layers.owners import NOBODY
from ..layers.rules import Rule
from ..layers.uses import Graph, Operand
from ..parameters import FlatParameters
from .colouring import Colour, colours
from .products import LeftProduct, Products, factors_of, untransposed
from .squares import Residuals

# An entry outside the layers, such as an equation's unknown coefficient, costs a pass of its own.
_MOST_LOOSE_ENTRIES = 32
# An operand with more entries has one size for all, which so many mixes of them measure.
_MOST_SIZED_ENTRIES = 64
_SIZE_PROBES = 4


class ResidualGraph(Graph):
    def _rules(self, node: Any, name: str) -> list[Rule]:
        rules = super()._rules(node, name)
        return [*rules, LeftProduct(node)] if name == internals.MM else rules


class ResidualJacobian:
    def __init__(
        self,
        pieces: Tensor,
        graph: ResidualGraph,
        residuals: Residuals,
        values: np.ndarray,
        parameters: FlatParameters,
    ) -> None:
        self._pieces, self._graph, self.residuals = pieces, graph, residuals
        #: The residuals themselves.
        self.values, self._parameters = values, parameters
        self._places = {id(tensor): place for place, tensor in enumerate(parameters.tensors)}
        #: Under a parameter's place, or under an operand that is made from parameters.
        self._products: list[tuple[int | Operand, Products]] = []

    @property
    def signature(self) -> int:
        return self._graph.signature

    @property
    def has_few_loose_entries(self) -> bool:
        return sum(self._parameters.sizes[p] for p in self._graph.loose) <= _MOST_LOOSE_ENTRIES

    @property
    def differentiates(self) -> bool:
        """Whether the closure takes derivatives of the network: some weight is used both ways."""
        weights = (use.weight for use in self._graph.uses if use.weight and use.rule.is_matrix)
        ways = {(weight.parameters, untransposed(weight)[1]) for weight in weights}
        return len(ways) > len({parameters for parameters, _ in ways})

    def find_colours(self, shapes: Sequence[tuple[int, ...]]) -> list[Colour] | None:
        """`shapes` are those of the pieces that are residuals themselves."""
        return colours(self._output_gradients, (*self.residuals.shapes, *shapes))

    def read(self, found: Sequence[Colour]) -> None:
        """Make one pass for each colour."""
        self._products = []
        for colour in found:
            sides: dict[tuple[Any, ...], list[tuple[Tensor, Tensor, np.ndarray]]] = defaultdict(
                list
            )
            gradients = self._output_gradients(colour.members.astype(np.float64))
            for use, b, owners in zip(self._graph.uses, gradients, colour.owners):
                if len(b) != len(owners):
                    raise IndexError("the graph has other points than its plan")
                for operand, left, right in factors_of(use, b) if owners.max() != NOBODY else ():
                    tensor, transposed = untransposed(operand)
                    target = self._places.get(id(tensor), operand)
                    if transposed and isinstance(target, int) and use.rule.is_matrix:
                        left, right = right, left
                    elif transposed:
                        target = operand
                    sides[target, id(owners), left.shape[2]].append((left, right, owners))
            for (target, *_), uses in sides.items():
                lefts, rights, owners_of_uses = zip(*uses)
                products = Products(torch.cat(lefts, 1), torch.cat(rights, 1), owners_of_uses[0])
                self._products.append((target, products))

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
        count = _form(operand).numel()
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
                derived[target] = matrix.new_zeros(count, _form(target).shape.numel())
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

    def gradient(self, weights: np.ndarray) -> Tensor:
        """Return Jᵀy."""
        return self.rows(np.zeros(len(weights), int), weights, 1)[0]

    def is_right(self) -> bool:
        """Compare Jᵀy with ordinary autograd's."""
        parameters, residuals = self._parameters, self.residuals
        weights = patternless(len(self._pieces))
        found = torch.autograd.grad(
            self._pieces,
            parameters.tensors,
            to_tensor(weights, self._pieces),
            True,
            allow_unused=True,
        )
        scales, squared = weights[residuals.owners], len(residuals.factors)
        scales[:squared] *= 2 * residuals.factors * self.values[:squared]
        error = self.gradient(scales) - parameters.rows(found, 1)[0]
        roundoff = max(parameters.roundoff, torch.finfo(self._pieces.dtype).eps)
        # The gradient may have cancelled, so the yardstick is its terms.
        return float(error.norm()) <= roundoff**0.5 * float(np.linalg.norm(scales * self.sizes))

    def _output_gradients(self, seeds: np.ndarray) -> list[Tensor]:
        uses, pieces = self._graph.uses, self._pieces
        found = self.residuals.backward(pieces, to_tensor(seeds, pieces), [u.edge for u in uses])
        return [output_rows(use, b) for use, b in zip(uses, found)]

    def _pulled_back(self, operand: Operand, rows: Tensor) -> list[tuple[int, Tensor]]:
        places, form = sorted(operand.parameters), _form(operand)
        tensors = [self._parameters.tensors[place] for place in places]
        pull = lambda row: torch.autograd.grad([operand.edge], tensors, [row], retain_graph=True)
        with warnings.catch_warnings():
            # vmap warns where it has to loop over an operator.
            warnings.simplefilter("ignore")
            return list(zip(places, torch.vmap(pull)(rows.view(-1, *form.shape).to(form.dtype))))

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
                    each = [
                        torch.autograd.grad(g, seeds, retain_graph=True)[0]
                        for g in gradient.flatten()
                    ]
                    columns[place] = to_array(torch.stack(each, dim=1))
        return columns


def _form(operand: Operand) -> Tensor:
    """Return a tensor without data, with the operand's shape and dtype."""
    metadata = internals.form_of(*operand.edge[:2])
    return torch.empty(tuple(metadata.shape), dtype=metadata.dtype, device="meta")
