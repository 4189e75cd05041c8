"""The residuals behind the pieces: a piece is one itself, or a weighted sum of squares of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ... import torch_internals as internals
from ...tensors import to_array, to_tensor
from ..engine import backward
from .owners import NOBODY, find_owners
from .rules import readable


@dataclass(frozen=True)
class Square:
    """A node that squares a residual."""

    node: Any

    @staticmethod
    def at(node: Any) -> Square | None:
        name, inputs = node.name(), node.next_functions
        squares = (
            name == internals.MSE_LOSS
            or (name == internals.POW and internals.saved(node, "exponent") == 2)
            or (name == internals.MUL and inputs[0] == inputs[1])
        )
        return Square(node) if squares else None

    @property
    def _is_difference(self) -> bool:
        return bool(self.node.name() == internals.MSE_LOSS)

    @property
    def residual(self) -> Tensor:
        saved = internals.saved(self.node, "input").detach()
        # An empty term is harmless.
        saved = readable(saved) if saved.numel() else saved
        return (
            saved - internals.saved(self.node, "target").detach() if self._is_difference else saved
        )

    def per_entry(self, gradient: Tensor | None, like: Tensor) -> Tensor:
        """Spread the gradient of the node's result over the squares in it."""
        if gradient is None:
            return torch.zeros_like(like).flatten()
        averages = (
            self._is_difference
            and internals.saved(self.node, "reduction") == internals.MEAN_REDUCTION
        )
        return (gradient / like.numel() if averages else gradient).expand(like.shape).flatten()

    def seeded(self, seed: Tensor) -> list[tuple[GradientEdge, Tensor]]:
        """Return where a backward pass from the residual starts."""
        seeds = (seed, -seed) if self._is_difference else (seed,)
        inputs = zip(self.node.next_functions, seeds)
        return [(GradientEdge(*edge), each) for edge, each in inputs if edge[0] is not None]


def squares_under(pieces: Tensor) -> list[Square]:
    """Return the squares that the pieces depend on linearly, in an order that calls share."""
    found, stack, seen = [], [pieces.grad_fn], set()
    while stack:
        if (node := stack.pop()) is None or node in seen:
            continue
        seen.add(node)
        if square := Square.at(node):
            found.append(square)
        elif _is_linear(node):
            stack.extend(child for child, _ in reversed(node.next_functions))
    return found


def _is_linear(node: Any) -> bool:
    name, varying = node.name(), [child is not None for child, _ in node.next_functions]
    if internals.DIVISION.match(name):
        return not any(varying[1:])
    return bool(
        internals.LINEAR.match(name) or (internals.BILINEAR.match(name) and sum(varying) == 1)
    )


@dataclass(frozen=True)
class Residuals:
    """How the pieces are made from the residuals r. Those that are squared come first.

    Piece i is r itself, or Σ `factors`ⱼ rⱼ² over the j that it owns, plus a constant or a penalty.
    """

    #: The places of the squares that count among all that `squares_under` finds.
    places: tuple[int, ...]
    #: The shape of each of those.
    shapes: tuple[tuple[int, ...], ...]
    #: The piece that each residual belongs to, and the factor of its square.
    owners: np.ndarray
    factors: np.ndarray

    @staticmethod
    def find(
        pieces: Tensor, squared: np.ndarray, is_penalty: Callable[[Any], bool]
    ) -> Residuals | None:
        """Return None unless the pieces marked `squared` are sums of squares."""
        plain = np.flatnonzero(~squared)
        if not squared.any():
            return Residuals((), (), plain, np.zeros(0))
        if not (squares := squares_under(pieces)):
            return None
        factors = _slopes(pieces, squares, squared)
        counts = (each.any() and not is_penalty(s.node) for each, s in zip(factors, squares))
        places = tuple(place for place, each in enumerate(counts) if each)
        if not places:
            return None
        squares, joined = [squares[p] for p in places], torch.cat([factors[p] for p in places])
        slopes = lambda coded: [torch.cat(_slopes(pieces, squares, squared * coded))]
        if (found := find_owners(slopes, [joined], len(pieces))) is None:
            return None
        (owners,) = found
        if joined.min() < 0 or not np.isin(np.flatnonzero(squared), owners).all():
            return None
        shapes = tuple(tuple(square.residual.shape) for square in squares)
        owners = np.where(owners == NOBODY, owners.max(), owners)
        return Residuals(places, shapes, np.concatenate([owners, plain]), to_array(joined))

    @property
    def plain(self) -> np.ndarray:
        """The pieces that are residuals themselves."""
        return self.owners[len(self.factors) :]

    def values(self, pieces: Tensor, piece_values: np.ndarray) -> np.ndarray | None:
        """Return r from any call's graph, unless that has another form."""
        found = squares_under(pieces) if self.places else []
        parts = [found[place].residual for place in self.places if place < len(found)]
        if tuple(tuple(part.shape) for part in parts) != self.shapes:
            return None
        return np.concatenate([*(to_array(p).ravel() for p in parts), piece_values[self.plain]])

    def backward(
        self, pieces: Tensor, seeds: Tensor, inputs: Sequence[Any], create_graph: bool = False
    ) -> Sequence[Tensor | None]:
        """Return the gradients of `seeds` · r."""
        found = squares_under(pieces) if self.places else []
        *parts, rest = seeds.split([*map(math.prod, self.shapes), len(self.plain)])
        starts: list[tuple[Any, Tensor]] = []
        for place, shape, part in zip(self.places, self.shapes, parts):
            starts += found[place].seeded(part.view(shape))
        if len(rest):
            index = torch.from_numpy(self.plain).to(pieces.device)
            starts.append((pieces, rest.new_zeros(len(pieces)).index_copy(0, index, rest)))
        roots, gradients = zip(*starts)
        return backward(roots, inputs, gradients, create_graph)


def _slopes(pieces: Tensor, squares: Sequence[Square], weights: np.ndarray) -> list[Tensor]:
    """Return the slope of `weights` · c in each square."""
    edges = [GradientEdge(square.node, 0) for square in squares]
    seeds = to_tensor(weights.astype(np.float64), pieces)
    found = backward([pieces], edges, [seeds])
    return [
        square.per_entry(each, square.residual).to(pieces.device)
        for square, each in zip(squares, found)
    ]
