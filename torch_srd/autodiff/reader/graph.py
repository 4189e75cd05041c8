"""Finds the layers in an autograd graph: each use of a weight or a bias."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ... import torch_internals as internals
from ...tensors import children_first
from .rules import BROADCASTS, RULES, Embedding, LeftProduct, Rule, VectorProduct, readable


@dataclass(frozen=True)
class Operand:
    """A weight or bias: a parameter, or something small that is made from parameters alone."""

    edge: GradientEdge
    #: The places, among the optimizer's tensors, of those that it is made from.
    parameters: frozenset[int]
    #: The one that it is, if it is one but for its shape and dtype, and whether transposed.
    index: int | None
    transposed: bool

    @property
    def shape(self) -> torch.Size:
        return torch.Size(internals.form_of(*self.edge[:2]).shape)

    def as_seeds(self, gradients: Tensor, *leading: int) -> Tensor:
        """Return its gradients in the form that a backward pass from it starts with."""
        return gradients.reshape((*leading, *self.shape)).to(
            internals.form_of(*self.edge[:2]).dtype
        )


@dataclass(frozen=True)
class Use:
    rule: Rule
    weight: Operand | None
    bias: Operand | None
    #: The matrix layer nearest to the pieces on the way here, as its place among the uses.
    under: int | None

    @property
    def edge(self) -> GradientEdge:
        return GradientEdge(self.rule.node, 0)

    def output_rows(self, gradient: Tensor | None) -> Tensor:
        """Return B, from the gradient that a backward pass found at `edge`."""
        if gradient is None:
            form = internals.form_of(self.rule.node)
            gradient = torch.zeros(tuple(form.shape), dtype=form.dtype, device=form.device)
        return self.rule.rows(readable(gradient))

    @property
    def stores_inputs_first(self) -> bool:
        """As in `x @ weight`, where `nn.Linear` has the outputs first."""
        if isinstance(self.rule, VectorProduct) or not self.rule.is_matrix:
            return False
        return self.rule.inputs_first != bool(self.weight and self.weight.transposed)

    @property
    def parameters(self) -> frozenset[int]:
        return frozenset().union(*(o.parameters for o in (self.weight, self.bias) if o))


class Graph:
    """The uses of parameters that lead to `pieces`.

    With `derivatives`, it also knows the forms that layers take in a network's own derivatives:
    the weight on the left, and transposed again and again. And it sets penalties apart.
    """

    def __init__(
        self, pieces: Tensor, tensors: Sequence[Tensor], derivatives: bool = False
    ) -> None:
        if pieces.grad_fn is None:
            raise internals.UnsupportedGraph("the pieces were not computed from anything.")
        self._derivatives = derivatives
        self._places = {id(tensor): place for place, tensor in enumerate(tensors)}
        #: For each node made from parameters alone: which, and how many entries those hold.
        self._made_from: dict[Any, tuple[frozenset[int], int]] = {}
        self.uses: list[Use] = []
        #: The parameters that some node without a rule takes.
        self.loose: set[int] = set()
        #: Terms beside the network's output that are made from its layers' parameters alone.
        self.penalties: list[GradientEdge] = []
        nodes = list(children_first(pieces.grad_fn))
        for node, _, children in nodes:
            self._classify(node, children)
        products = (c for _, name, c in nodes if derivatives and RULES.get(name, Rule).is_matrix)
        operands = (self._made_from.get(child) for children in products for child in children)
        self._in_layers = frozenset().union(*(each[0] for each in operands if each))
        self._descend(nodes[::-1])
        #: Equal for graphs that differ only in their data.
        self.signature = hash((*(name for _, name, _ in nodes), *(u.parameters for u in self.uses)))

    def is_of_weights(self, node: Any) -> bool:
        """Whether it is made from parameters alone, and some of those belong to matrix layers."""
        return node in self._made_from and not self._in_layers.isdisjoint(self._made_from[node][0])

    def _classify(self, node: Any, children: list[Any]) -> None:
        if not children:
            place = self._places.get(id(leaf := internals.parameter_of(node)))
            found = () if place is None else (place,)
            self._made_from[node] = (
                frozenset(found),
                leaf.numel() if found and leaf is not None else 0,
            )
        elif all(child in self._made_from for child in children):
            if RULES.get(node.name(), Embedding) is not Embedding:
                return
            sets, sizes = zip(*(self._made_from[child] for child in children))
            # What outgrows its parameters has a dimension for the samples.
            if max(internals.result_sizes(node), default=inf) <= sum(sizes):
                self._made_from[node] = frozenset().union(*sets), sum(sizes)

    def _descend(self, nodes: list[tuple[Any, str, list[Any]]]) -> None:
        """Follow the samples down from the pieces. `nodes` has parents before their children."""
        under: dict[Any, int | None] = {nodes[0][0]: None}
        in_operands: set[Any] = set()
        for node, name, children in nodes:
            if node in in_operands:
                in_operands.update(children)
            if node not in under:
                continue
            if not children:
                self.loose |= self._made_from[node][0]
                continue
            if self._in_layers and under[node] is None and self._joins_penalty(node, name):
                edges = [edge for edge in node.next_functions if self.is_of_weights(edge[0])]
                self.penalties += [GradientEdge(*edge) for edge in edges]
                under |= {c: None for c in children if not (self.is_of_weights(c) or c in under)}
                continue
            # A use inside another's operand would be counted twice.
            use = None if node in in_operands else self._use(node, name, under[node])
            above, taken = under[node], set()
            if use is not None:
                above = len(self.uses) if above is None and use.rule.is_matrix else above
                taken = {
                    p for p, o in [(use.rule.weight, use.weight), (use.rule.bias, use.bias)] if o
                }
                self.uses.append(use)
            for position, (child, _) in enumerate(node.next_functions):
                if position in taken:
                    in_operands.add(child)
                elif child is not None and under.get(child) is None:
                    under[child] = above

    def _joins_penalty(self, node: Any, name: str) -> bool:
        beside = node not in self._made_from and bool(internals.JOINS.match(name))
        return beside and any(self.is_of_weights(child) for child, _ in node.next_functions)

    def _rules(self, node: Any, name: str) -> list[Rule]:
        rules: list[Rule] = [RULES[name](node)] if name in RULES else []
        if name in BROADCASTS:
            places = (
                p for p, (child, _) in enumerate(node.next_functions) if child in self._made_from
            )
            rules = [BROADCASTS[name](node, place) for place in places]
        return [*rules, LeftProduct(node)] if self._derivatives and name == internals.MM else rules

    def _use(self, node: Any, name: str, under: int | None) -> Use | None:
        for rule in self._rules(node, name):
            weight, bias = self._operand(node, rule.weight), self._operand(node, rule.bias)
            if (weight or bias) and rule.applies():
                return Use(rule, weight, bias, under)
        return None

    def _operand(self, node: Any, position: int | None) -> Operand | None:
        if position is None:
            return None
        child, output = node.next_functions[position]
        if child not in self._made_from or not self._made_from[child][0]:
            return None
        leaf, transposed = child, False
        while self._transposes(leaf, is_first=leaf is child):
            leaf, transposed = leaf.next_functions[0][0], not transposed
        while leaf.name() in internals.RESHAPES:
            leaf = leaf.next_functions[0][0]
        index = self._places.get(id(internals.parameter_of(leaf)))
        return Operand(GradientEdge(child, output), self._made_from[child][0], index, transposed)

    def _transposes(self, node: Any, is_first: bool) -> bool:
        if (name := node.name()) == internals.TRANSPOSE:
            return is_first or self._derivatives
        permutes = self._derivatives and name == internals.PERMUTE
        return permutes and tuple(internals.saved(node, "axes")) == (1, 0)
