"""The pieces' gradients from one backward pass, with what earlier graphs of its form have shown."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import torch_internals as internals
from ...tensors import to_floats, to_tensor
from ..engine import backward
from ..parameters import FlatParameters
from .check import mismatched
from .graph import Graph
from .moments import Moments, Request, measure
from .owners import LAYOUTS, NOBODY, codes, find_owners, following, read_digits
from .sums import Rows, Sums, add_pools, add_weighted, pooled

# A graph is checked at its first use, and again each time that its uses have grown by this factor.
_RECHECK = 8
_MOST_PLANS = 64  # A graph that changes its form at every call must not fill the memory.


@dataclass
class Plan:
    """What the last check found about graphs of one form."""

    #: The parameters that are left to ordinary autograd.
    ordinary: set[int] = field(default_factory=set)
    #: For each use under a matrix layer, how its rows follow that layer's. Without them, the
    #: owners are read at every layer, for the price of a second pass.
    layouts: dict[int, int] | None = None
    uses: int = 0
    next_check: int = 0
    #: The parameters that were all zero. Such a gate can hide that samples interact.
    shut: list[int] = field(default_factory=list)


class LayerPass:
    """`layers` holds the rows of every use that passed, and `ordinary` the other parameters."""

    def __init__(
        self, pieces: Tensor, parameters: FlatParameters, graph: Graph, plans: dict[int, Plan]
    ) -> None:
        self._pieces, self._parameters, self._graph = pieces, parameters, graph
        if len(plans) > _MOST_PLANS:
            plans.clear()
        self._plan = plan = plans.setdefault(graph.signature, Plan(set(graph.loose)))
        self._places = [p for p, u in enumerate(graph.uses) if not u.parameters <= plan.ordinary]
        self._plain = dict(zip(self._places, self._backward(self._places, np.ones(len(pieces)))))
        due = plan.uses >= plan.next_check or any(parameters.tensors[p].any() for p in plan.shut)
        owners = None if due else self._owners_by_layout()
        if owners is None:
            owners = self._check()
            plan.next_check = _RECHECK * (plan.uses + 1)
            plan.shut = _all_zero(parameters.tensors)
        plan.uses += 1
        self.ordinary = sorted(plan.ordinary)
        self.layers, self._owners = self._layers(owners), owners

    def gradients(self, weights: np.ndarray) -> Sums:
        """Return the layers' part of Jᵀy, for each row y."""
        sums = Sums(self._parameters, len(weights))
        if len(weights) > 1 and (parts := pooled(weights)):
            # Each sample then enters one product, and not one for each row.
            pools, scales, mixes = parts
            of_pools = Sums(self._parameters, mixes.shape[1])
            add_pools(of_pools, self.layers, pools, scales)
            torch.mm(to_tensor(mixes, sums.matrix), of_pools.matrix, out=sums.matrix)
        else:
            for row, row_weights in enumerate(weights):
                add_weighted(sums, row, self.layers, row_weights)
        return sums

    def jacobian(self) -> Sums:
        sums = Sums(self._parameters, len(self._pieces))
        add_pools(sums, self.layers, np.arange(len(self._pieces)))
        return sums

    def moments(self, request: Request) -> Moments:
        """A metric needs no exact owners, so the layers that failed the check count too."""
        uses, plain = self._graph.uses, dict(self._plain)
        missing = [place for place in range(len(uses)) if place not in plain]
        plain |= zip(missing, self._backward(missing, np.ones(len(self._pieces))))
        needed = {
            place for place, use in enumerate(uses) if not use.parameters <= self._plan.ordinary
        }
        rows = [
            Rows(use, plain[p], self._owners[p] if p in needed else np.full(len(plain[p]), NOBODY))
            for p, use in enumerate(uses)
        ]
        layers = []
        for layer in rows:
            top = layer if layer.use.under is None else rows[layer.use.under]
            each, left = divmod(len(layer.outputs), len(top.outputs))
            # Without a matrix layer to go by, its rows are not known to be samples.
            if top.use.rule.is_matrix and each and not left:
                tiled = np.array_equal(layer.owners, np.tile(top.owners, each))
                layers.append(
                    (layer, top, int(tiled and not (layer.owners == top.owners[0]).all()))
                )
        return measure(layers, request, Sums(self._parameters, 1))

    def _layers(self, owners: dict[int, np.ndarray]) -> list[Rows]:
        uses, ordinary = self._graph.uses, self._plan.ordinary
        needed = (place for place in owners if not uses[place].parameters <= ordinary)
        return [Rows(uses[place], self._plain[place], owners[place]) for place in sorted(needed)]

    def _backward(
        self, places: Sequence[int], weights: np.ndarray, tensors: Sequence[Tensor] = ()
    ) -> list[Any]:
        """Return B for these uses, followed by the gradients of `tensors`."""
        uses = [self._graph.uses[place] for place in places]
        if not uses:
            return []
        seed = to_tensor(weights, self._pieces)
        found = backward([self._pieces], [*(use.edge for use in uses), *tensors], [seed])
        rows = [use.output_rows(b) for use, b in zip(uses, found)]
        if any(b.device != self._parameters.device for b in rows):
            raise internals.UnsupportedGraph("a layer is not on the device of the flat vector.")
        return [*rows, *found[len(uses) :]]

    def _first_digits(self, places: list[int], coded: Sequence[Tensor]) -> dict[int, np.ndarray]:
        """Leave out the uses in which some row is shared."""
        read = ((place, read_digits(self._plain[place], b)) for place, b in zip(places, coded))
        return {place: digits for place, digits in read if digits is not None}

    def _identify(self, first: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """Return the owners of rows whose first digits are known, where they have any."""
        count, owners = len(self._pieces), {}
        for place, read in first.items():
            if follows := following(np.arange(count), read):
                owners[place] = follows[1]
        rest = [place for place in first if place not in owners]
        plain, known = [self._plain[p] for p in rest], [first[p] for p in rest]
        found = find_owners(partial(self._backward, rest), plain, count, known)
        return owners | dict(zip(rest, found or ()))

    def _owners_by_layout(self) -> dict[int, np.ndarray] | None:
        """Read the owners at the top of the graph, which is cheap and follows any new labels."""
        layouts, uses = self._plan.layouts, self._graph.uses
        if layouts is None:
            return None
        top = [place for place in self._places if uses[place].under is None]
        coded = self._backward(top, codes(len(self._pieces), 0))
        owners = self._identify(self._first_digits(top, coded))
        del coded
        if len(owners) < len(top):
            return None
        shared: dict[tuple[int, int, int], np.ndarray] = {}
        for place in set(self._places) - set(top):
            anchor, rows = uses[place].under, self._plain[place]
            if anchor not in owners or len(rows) % len(owners[anchor]):
                return None
            key = anchor, layouts[place], len(rows) // len(owners[anchor])
            if key not in shared:
                shared[key] = LAYOUTS[key[1]](owners[anchor], key[2])
            owners[place] = shared[key]
            if len(idle := np.flatnonzero(shared[key] == NOBODY)) and not _negligible(rows, idle):
                return None
        return owners

    def _check(self) -> dict[int, np.ndarray]:
        """Read the owners at every layer, and compare the gradients with ordinary autograd's."""
        uses, plan, places = self._graph.uses, self._plan, self._places
        if not places:
            return {}
        weights = codes(len(self._pieces), 0)
        found = self._backward(places, weights, self._parameters.tensors)
        first = self._first_digits(places, found)
        expected = self._parameters.rows(found[len(places) :], 1)[0]
        del found
        owners = self._identify({p: read for p, read in first.items() if uses[p].under is None})
        layouts = {}
        for place, read in first.items():
            if (top := uses[place].under) in owners and (follows := following(owners[top], read)):
                layouts[place], owners[place] = follows
        # A top layer that is left out here has failed already.
        under = {p: read for p, read in first.items() if uses[p].under is not None}
        owners |= self._identify({p: read for p, read in under.items() if p not in owners})
        for place in set(places) - set(owners):
            plan.ordinary |= uses[place].parameters
        plan.ordinary |= self._mismatched(self._layers(owners), weights, expected)
        needed = [p for p in places if not uses[p].parameters <= plan.ordinary]
        steady = all(uses[p].under is None or p in layouts for p in needed)
        plan.layouts = layouts if steady else None
        return owners

    def _mismatched(self, layers: list[Rows], weights: np.ndarray, expected: Tensor) -> set[int]:
        sums, parameters = Sums(self._parameters, 1), self._parameters
        add_weighted(sums, 0, layers, weights)
        roundoff = max([parameters.roundoff, *(torch.finfo(e.outputs.dtype).eps for e in layers)])
        # The squares of coded gradients could overflow.
        found, expected = (vector.div_(weights.max()) for vector in (sums.matrix[0], expected))
        return mismatched(found, expected, parameters.sizes, roundoff)


def _negligible(rows: Tensor, index: np.ndarray) -> bool:
    return bool(rows[torch.from_numpy(index)].abs().max() <= 1e-9 * rows.abs().max())


def _all_zero(tensors: Sequence[Tensor]) -> list[int]:
    used = to_floats(*(tensor.any().to(tensors[0].device) for tensor in tensors))
    return [place for place, nonzero in enumerate(used) if not nonzero]
