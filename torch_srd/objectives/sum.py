"""A sum of objectives, each over its own pieces."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..pieces.layout import Layout, NoPieces
from .base import Objective, check_objective
from .extremes import Largest, RowMaxima
from .norm import Norm, RowNorms
from .separable import Average, Magnitudes, PositiveParts
from .terms.base import Combination, Term
from .terms.composite import Composite

# A few terms cost little, and on their own they suit more of the methods.
_FEW_TERMS = 3
#: The kind of term that can stand for a run of each kind.
_JOINS_INTO: dict[type, type] = {
    Norm: RowNorms,
    RowNorms: RowNorms,
    Largest: RowMaxima,
    RowMaxima: RowMaxima,
    Average: Combination,
    Combination: Combination,
    Magnitudes: Magnitudes,
    PositiveParts: PositiveParts,
}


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

    def _takes_level(self) -> bool:
        return all(term._takes_level() for term in self.terms)

    def _summands(self, layout: Layout) -> list[tuple[Objective, Layout]]:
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
        return list(zip(self.terms, parts))

    def _bind(self, layout: Layout) -> Term:
        terms = [objective._bind(part) for objective, part in self._summands(layout)]
        return Composite(list(_joined(terms)))


def _joined(terms: Sequence[Term]) -> Iterator[Term]:
    """Turn each long run of like terms into one term."""
    kind_of = lambda term: None if term.overrides else _JOINS_INTO.get(type(term))
    for kind, group in itertools.groupby(terms, kind_of):
        run = list(group)
        if kind is None or len(run) <= _FEW_TERMS:
            yield from run
        elif kind is Combination:
            yield kind(np.concatenate([term.maximiser(np.zeros(term.size)) for term in run]))
        elif kind in (Magnitudes, PositiveParts):
            yield kind(sum(term.size for term in run))
        else:
            rows = [getattr(term, "starts_row", np.arange(term.size) == 0) for term in run]
            yield kind(np.concatenate(rows))
