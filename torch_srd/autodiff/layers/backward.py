"""Runs the one backward pass, finds its rows' owners, and checks the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ... import torch_internals as internals
from ...tensors import to_floats, to_tensor
from ..parameters import FlatParameters
from .moments import Moments, Request, measure
from .owners import LAYOUTS, NOBODY, agrees, assemble, codes, digit_count, read_digits
from .sweep import Rows, Sums, add_weighted
from .uses import Graph, Use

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
    ) -> list[Tensor]:
        """Return B for these uses, followed by the gradients of `tensors`."""
        uses = [self._graph.uses[place] for place in places]
        if not uses:
            return []
        found = torch.autograd.grad(
            self._pieces,
            [*(use.edge for use in uses), *tensors],  # type: ignore[arg-type]
            to_tensor(weights, self._pieces),
            retain_graph=True,
            allow_unused=True,
        )
        return [*(output_rows(use, b) for use, b in zip(uses, found)), *found[len(uses) :]]

    def _read(self, places: list[int], digit: int) -> list[np.ndarray | None]:
        coded = self._backward(places, codes(len(self._pieces), digit))
        return [read_digits(self._plain[place], b) for place, b in zip(places, coded)]

    def _identify(self, first: dict[int, np.ndarray | None]) -> dict[int, np.ndarray | None]:
        """Return the owners of rows whose first digits are known."""
        count, owners = len(self._pieces), {}
        for place, read in first.items():
            follows = None if read is None else _following(np.arange(count), read)
            owners[place] = follows and follows[1]
        rest = [
            place for place, read in first.items() if read is not None and owners[place] is None
        ]
        later = [self._read(rest, digit) for digit in range(1, digit_count(count))]
        for place, *reads in zip(rest, *later):
            owners[place] = assemble([first[place], *reads], count)
        return owners

    def _owners_by_layout(self) -> dict[int, np.ndarray] | None:
        """Read the owners at the top of the graph, which is cheap and follows any new labels."""
        layouts, uses = self._plan.layouts, self._graph.uses
        if layouts is None:
            return None
        top = [place for place in self._places if uses[place].under is None]
        found = self._identify(dict(zip(top, self._read(top, 0))))
        owners = {
            place: row_owners for place, row_owners in found.items() if row_owners is not None
        }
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
        first = {p: read_digits(self._plain[p], b) for p, b in zip(places, found)}
        expected = self._parameters.rows(found[len(places) :], 1)[0]
        del found
        owners = self._identify({p: first[p] for p in places if uses[p].under is None})
        layouts = {}
        for place in places:
            anchor, read = owners.get(uses[place].under), first[place]  # type: ignore[arg-type]
            follows = None if anchor is None or read is None else _following(anchor, read)
            if follows:
                layouts[place], owners[place] = follows
        owners |= self._identify({p: first[p] for p in places if p not in owners})
        known = {
            place: row_owners for place, row_owners in owners.items() if row_owners is not None
        }
        for place in set(places) - set(known):
            plan.ordinary |= uses[place].parameters
        plan.ordinary |= self._mismatched(self._layers(known), weights, expected)
        needed = [p for p in places if not uses[p].parameters <= plan.ordinary]
        steady = all(uses[p].under is None or p in layouts for p in needed)
        plan.layouts = layouts if steady else None
        return known

    def _mismatched(self, layers: list[Rows], weights: np.ndarray, expected: Tensor) -> set[int]:
        sums, sizes = Sums(self._parameters, 1), self._parameters.sizes
        add_weighted(sums, 0, layers, weights)
        roundoff = max((torch.finfo(layer.outputs.dtype).eps for layer in layers), default=0.0)
        errors, scales = (
            torch.stack(
                [
                    torch.linalg.vector_norm(part)
                    for part in vector.div_(weights.max()).split_with_sizes(sizes)
                ]
            )
            for vector in (sums.matrix[0].sub_(expected), expected)
        )
        # A gradient can cancel to rounding, as that of attention's key bias does.
        roundoff = max(roundoff, self._parameters.roundoff)
        fits = errors <= roundoff**0.5 * scales + 10 * roundoff * scales.max()
        return {place for place, good in enumerate(fits.tolist()) if not good}


def output_rows(use: Use, gradient: Tensor | None) -> Tensor:
    if gradient is None:
        form = internals.form_of(use.rule.node)
        gradient = torch.zeros(tuple(form.shape), dtype=form.dtype, device=form.device)
    return use.rule.rows(gradient)


def _following(samples: np.ndarray, read: np.ndarray) -> tuple[int, np.ndarray] | None:
    """Return the layout that spreads the samples' owners over rows with these first digits."""
    if len(read) % len(samples) == 0:
        for number, spread in enumerate(LAYOUTS):
            if agrees(owners := spread(samples, len(read) // len(samples)), read):
                return number, owners
    return None


def _negligible(rows: Tensor, index: np.ndarray) -> bool:
    return bool(rows[torch.from_numpy(index)].abs().max() <= 1e-9 * rows.abs().max())


def _all_zero(tensors: Sequence[Tensor]) -> list[int]:
    used = to_floats(*(tensor.any().to(tensors[0].device) for tensor in tensors))
    return [place for place, nonzero in enumerate(used) if not nonzero]
