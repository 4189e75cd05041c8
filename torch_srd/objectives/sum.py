"""A sum of objectives, each over its own pieces."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..pieces.layout import Layout, NoPieces
from ..qp.conic.sets import ConicSet
from .adapter.family import Family
from .adapter.smoothing import Smoothed
from .adapter.weight_set import WeightSet
from .base import Objective
from .batching import batched
from .separable import Mean


def check_objective(objective: object) -> Objective:
    if isinstance(objective, Objective):
        return objective
    if isinstance(objective, type) and issubclass(objective, Objective):
        name = objective.__name__
        raise TypeError(f"objective must be an instance: write {name}(...), not {name}.")
    raise TypeError(
        f"objective must be an Objective such as Max() or CVaR(0.1), got {objective!r}. "
        "For a function of your own, subclass Objective."
    )


class Sum(Objective):
    """h₁(c¹) + h₂(c²) + …, where the closure returns one tensor or list for each term.

    To weight a term, scale its pieces: `Sum(Mean(), L1())` on `(losses, 0.01 * weight)`.
    """

    def __init__(self, *terms: Objective) -> None:
        if not terms:
            raise ValueError("Sum needs at least one term, as in Sum(Mean(), L1()).")
        nested = (t.terms if isinstance(t, Sum) else (check_objective(t),) for t in terms)
        self.terms: tuple[Objective, ...] = tuple(itertools.chain.from_iterable(nested))

    def __repr__(self) -> str:
        return f"Sum({', '.join(map(repr, self.terms))})"

    def _signature(self) -> object:
        # Thousands of terms are often one object.
        distinct = {id(term): term for term in self.terms}.values()
        return tuple(map(id, self.terms)), *(term._signature() for term in distinct)

    def _bound(self, layout: Layout) -> Objective:
        parts = layout.split(len(self.terms))
        if len(parts) != len(self.terms):
            raise ValueError(
                f"{self!r} has {len(self.terms)} terms, but the closure returned "
                f"{len(parts)} tensor(s). Return one tensor for each term, or one list."
            )
        sizes = [sum(part.sizes) for part in parts]
        if 0 in sizes:
            raise NoPieces(
                f"the tensor for term {sizes.index(0)} of {self!r} is empty, or has no weight.",
                partly=True,
            )
        bound = [term._bound(part) for term, part in zip(self.terms, parts)]
        blocks = Blocks(*zip(*batched(list(zip(bound, sizes)))))
        blocks.given_sizes = sizes
        return blocks


class Blocks(Objective):
    """A sum over consecutive blocks of one flat vector."""

    def __init__(self, terms: Sequence[Objective], sizes: Sequence[int]) -> None:
        self.terms, self.sizes = list(terms), list(sizes)
        #: The sizes of the user's terms, before like ones were joined.
        self.given_sizes = self.sizes
        self._convex = all(term._convex for term in terms)
        self._has_valleys = any(term._has_valleys for term in terms)
        self._smoothable = all(term._smoothable for term in terms)
        self._makes_zeros = any(term._makes_zeros for term in terms)
        self._roundoff = max(term._roundoff for term in terms)

    def _split(self, flat: Tensor) -> zip[tuple[Objective, Tensor]]:
        return zip(self.terms, flat.split_with_sizes(self.sizes))

    def value(self, pieces: Tensor) -> Tensor:
        total = sum(float(term.value(block)) for term, block in self._split(pieces))
        return torch.scalar_tensor(total, dtype=torch.float64)

    def _value_of(self, pieces: np.ndarray) -> float:
        ends = zip(self.terms, self.sizes, itertools.accumulate(self.sizes))
        return sum(term._value_of(pieces[end - size : end]) for term, size, end in ends)

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.cat([term.maximiser(block) for term, block in self._split(pieces)])

    def penalty(self, weights: Tensor) -> float | None:
        parts = [term.penalty(block) for term, block in self._split(weights)]
        known = [float(part) for part in parts if part is not None]
        return sum(known) if len(known) == len(parts) else None

    def _weight_set(self, count: int) -> WeightSet | None:
        sets = [term._weight_set(size) for term, size in zip(self.terms, self.sizes)]
        known = [each for each in sets if each is not None]
        return WeightSet.product(known) if len(known) == len(sets) else None

    def _conic_set(self, count: int) -> ConicSet | None:
        sets = [term._conic_set(size) for term, size in zip(self.terms, self.sizes)]
        known, starts = [s for s in sets if s is not None], [0, *itertools.accumulate(self.sizes)]
        return ConicSet.product(known, starts) if len(known) == len(sets) else None

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        blocks = zip(self.terms, np.split(pieces, np.cumsum(self.sizes[:-1])))
        values, weights, curvatures = zip(*(term._smoothed(block, width) for term, block in blocks))
        return sum(values), np.concatenate(weights), np.concatenate(curvatures)

    def _at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        blocks = (np.split(each, np.cumsum(self.sizes[:-1])) for each in (pieces, weights))
        return np.concatenate([t._at_zero(c, y, slack) for t, c, y in zip(self.terms, *blocks)])

    def _parts(self, count: int) -> list[tuple[Objective, int]]:
        return [part for term, size in zip(self.terms, self.sizes) for part in term._parts(size)]

    def _check(self, pieces: Tensor) -> None:
        for term, block in self._split(pieces):
            term._check(block)

    def _family(self, pieces: Tensor, room: int) -> Family | None:
        """One term's family carries over if the other terms are smooth."""
        kinked = [i for i, term in enumerate(self.terms) if type(term) is not Mean]
        if len(kinked) != 1:
            return None
        start = sum(self.sizes[: kinked[0]])
        block = slice(start, start + self.sizes[kinked[0]])
        family = self.terms[kinked[0]]._family(pieces[block], room)
        if family is None:
            return None
        basis = np.zeros((len(family.basis), len(pieces)))
        basis[0] = self.maximiser(pieces).numpy()
        basis[:, block] = family.basis
        return Family(basis, family.solve)

    def _convexified(self, pieces: Tensor) -> Objective:
        terms = [term._convexified(block) for term, block in self._split(pieces)]
        return self if terms == self.terms else Blocks(terms, self.sizes)


class PlusLast(Blocks):
    """An objective plus one last piece. It is `Blocks` with less work in each call."""

    def __init__(self, objective: Objective, count: int) -> None:
        super().__init__([objective, Mean()], [count, 1])

    def _smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        value, weights, curvatures = self.terms[0]._smoothed(pieces[:-1], width)
        return value + pieces[-1], np.append(weights, 1.0), np.append(curvatures, 0.0)

    def maximiser(self, pieces: Tensor) -> Tensor:
        return torch.constant_pad_nd(self.terms[0].maximiser(pieces[:-1]), (0, 1), 1.0)
