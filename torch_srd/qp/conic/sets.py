"""A set of weights, described by bounds, sums and balls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..polytope import Polytope

NONE = -1


@dataclass(frozen=True)
class ConicSet:
    """Variable j adds `sign[j]` times itself to the weight of piece `index[j]`.

    It lies between `lower` and `upper`, which may be infinite. Those with one label in `sums` add
    up to 1, and those with one in `balls` have a norm of at most 1. A label is its group's first
    variable. All of this is in units of the variable `heads[j]`, where there is one.
    """

    index: np.ndarray
    sign: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    #: A point inside.
    centre: np.ndarray
    sums: np.ndarray
    balls: np.ndarray
    heads: np.ndarray

    @staticmethod
    def box(lower: np.ndarray, upper: np.ndarray, centre: np.ndarray) -> ConicSet:
        places, none = np.arange(len(lower)), np.full(len(lower), NONE)
        return ConicSet(places, np.ones(len(lower)), lower, upper, centre, none, none, none)

    @staticmethod
    def of_polytope(polytope: Polytope) -> ConicSet | None:
        """Return None unless it is a box, or all its variables sum to 1."""
        fixed = ~polytope.movable
        lower, upper = (
            np.where(fixed, polytope.centre, b) for b in (polytope.lower, polytope.upper)
        )
        box = ConicSet.box(lower, upper, polytope.centre)
        if not polytope.sums or fixed.all():
            return box
        whole = polytope.sums == ((0, len(lower), 1.0),)
        return replace(box, sums=np.zeros(len(lower), int)) if whole else None

    @staticmethod
    def simplices(starts_group: np.ndarray) -> ConicSet:
        labels = _first_members(starts_group)
        centre = 1 / np.bincount(labels)[labels]
        alone = centre == 1
        box = ConicSet.box(1.0 * alone, np.where(alone, 1.0, np.inf), centre)
        return replace(box, sums=np.where(alone, NONE, labels))

    @staticmethod
    def unit_balls(starts_group: np.ndarray) -> ConicSet:
        far = np.full(len(starts_group), np.inf)
        box = ConicSet.box(-far, far, np.zeros(len(far)))
        return replace(box, balls=_first_members(starts_group))

    @staticmethod
    def product(sets: Sequence[ConicSet], first_pieces: Sequence[int]) -> ConicSet:
        starts = np.cumsum([0, *(len(each.index) for each in sets)])
        moved = [each._moved(*offsets) for each, *offsets in zip(sets, first_pieces, starts)]
        return ConicSet(*map(np.concatenate, zip(*(vars(each).values() for each in moved))))

    def cone(self, height: float) -> ConicSet:
        """Return the (λy, λ) with y in this set and 0 ≤ λ ≤ `height`. λ weighs one more piece."""
        heads = np.full(len(self.index), len(self.index))
        scaled = replace(self, heads=heads, centre=self.centre * height / 2)
        head = ConicSet.box(np.zeros(1), np.array([height]), np.array([height / 2]))
        return ConicSet.product([scaled, head], [0, self.index.max() + 1])

    def _moved(self, piece: int, variable: int) -> ConicSet:
        sums, balls, heads = (
            np.where(labels == NONE, NONE, labels + variable)
            for labels in (self.sums, self.balls, self.heads)
        )
        return replace(self, index=self.index + piece, sums=sums, balls=balls, heads=heads)


def _first_members(starts_group: np.ndarray) -> np.ndarray:
    return np.flatnonzero(starts_group)[starts_group.cumsum() - 1]
