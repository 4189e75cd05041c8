"""An objective as a sum of terms, each either curved or polyhedral."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..base import Objective
from ..norm import L2, RowNorms
from ..sum import PlusLast
from .conic import ConicTerms
from .exact_penalty import LimitPenalty
from .weight_set import WeightSet

_LEAST_SIZE = 1e-3  # A loss below this fraction of the mean would make its row rule the metric.
# An L1 or hinge penalty has no curvature, and the QP sees its kinks.
_KINKS = 1e-3


class Terms:
    def __init__(self, objective: Objective, count: int) -> None:
        self.parts: list[tuple[Objective, slice, WeightSet | None]] = []
        start = 0
        for term, size in objective._parts(count):
            self.parts.append((term, slice(start, start + size), term._weight_set(size)))
            start += size
        penalised = sum(term._penalises_constraints for term, _, _ in self.parts)
        self._appended = isinstance(objective, PlusLast) + penalised
        self._curved = [
            (term, block) for term, block, weight_set in self.parts if weight_set is None
        ]
        #: Whether some are curved, and all the others polyhedral.
        self.are_curved = bool(self._curved) and all(term._curved for term, _ in self._curved)

    @cached_property
    def conic(self) -> ConicTerms | None:
        return ConicTerms.of(self.parts)

    @cached_property
    def need_cones(self) -> bool:
        """Whether a minimum is likely to be at kinks that no polytope describes."""
        norms = sum(isinstance(term, L2) for term, _ in self._curved)
        return bool(self._curved) and (norms > 1 or not self.are_curved) and self.conic is not None

    @cached_property
    def smooth(self) -> list[tuple[Objective, slice]]:
        """The terms that are neither polyhedral nor among the cones."""
        return [(t, b) for t, b in self._curved if t._conic_set(b.stop - b.start) is None]

    @cached_property
    def norms(self) -> list[tuple[Objective, slice]]:
        """The terms, or those inside limits, that hold pieces at zero."""
        return [(term, block) for term, block, _ in self.parts if term._makes_zeros]

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        """Return which pieces such a term holds there, if f is within `slack` of its least."""
        held = np.zeros(len(pieces), bool)
        for term, block in self.norms:
            held[block] = term._at_zero(pieces[block], weights[block], slack)
        return held

    @property
    def are_linear(self) -> bool:
        return all(
            not weight_set.polytope.movable.any()
            if weight_set
            else term._over_samples and _is_single(block)
            for term, block, weight_set in self.parts
        )

    @cached_property
    def eigenvalue(self) -> slice | None:
        """The pieces of a largest eigenvalue, if all other terms are linear."""
        alone = len(self._curved) == 1 and self._curved[0][0]._semidefinite and self.kinks is None
        return self._curved[0][1] if alone else None

    @cached_property
    def are_residuals(self) -> bool:
        """Whether all count their pieces with either sign, as norms do."""
        sets = (term._outer_set(block.stop - block.start) for term, block, _ in self.parts)
        return all(
            weight_set and (weight_set.sign is not None or weight_set.polytope.lower.min() < 0)
            for weight_set in sets
        )

    @cached_property
    def kinks(self) -> tuple[np.ndarray, WeightSet] | None:
        """The pieces of the polyhedral terms that are not linear, and their weights' set."""
        parts = [
            (b, weight_set)
            for _, b, weight_set in self.parts
            if weight_set and weight_set.polytope.movable.any()
        ]
        if not parts:
            return None
        index = np.concatenate([np.arange(block.start, block.stop) for block, _ in parts])
        return index, WeightSet.product([weight_set for _, weight_set in parts])

    @cached_property
    def outer_set(self) -> WeightSet | None:
        sets = [term._outer_set(block.stop - block.start) for term, block, _ in self.parts]
        known = [each for each in sets if each is not None]
        return WeightSet.product(known) if len(known) == len(sets) else None

    def contain(self, weights: np.ndarray) -> bool:
        return all(term._contains(weights[block]) for term, block in self._curved)

    def hessian(
        self, pieces: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        """Return `rows`ᵀ ∇²h `rows` for the curved terms, or None if one is at a kink."""
        total = np.zeros((rows.shape[1],) * 2)
        for term, block in self.smooth if self.need_cones else self._curved:
            if (curvature := term._curvature(pieces[block], weights[block])) is None:
                return None
            slopes, normals, labels = curvature
            roots, half = np.sqrt(slopes), rows[block]
            if labels is not None:
                sums = np.zeros((labels.max() + 1, half.shape[1]))
                np.add.at(sums, labels, half * slopes[:, None])
                half = half - (sums / np.bincount(labels, slopes).clip(1e-300)[:, None])[labels]
            half = half * roots[:, None]
            # Projecting first keeps the sum positive semidefinite. The normals become orthonormal.
            done: list[np.ndarray] = []
            for normal in normals * roots:
                for unit in done:
                    normal = normal - (normal @ unit) * unit
                if (length := float(np.sqrt(normal @ normal))) > 0:
                    done.append(normal / length)
                    half -= np.outer(done[-1], done[-1] @ half)
            total += half.T @ half
        return total

    def stiffness(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Guess each piece's curvature, as a multiple of its gradient's square.

        The guess is exact for a mean of squares, and otherwise gives steps of the right size.
        """
        result, sizes = np.empty(len(pieces)), np.abs(pieces)
        for term, block, weight_set in self.parts:
            weight = float(np.abs(weights[block]).mean()) or 1.0
            typical = float(sizes[block].mean()) or float(sizes.mean()) or 1.0
            linear = weight_set is not None and not weight_set.polytope.movable.any()
            if isinstance(term, LimitPenalty):
                result[block] = np.append(_stiffness_inside(term, pieces[block][:-1]), 0.0)
            elif term._penalises_constraints:
                result[block] = 0
            elif (linear or term._over_samples) and pieces[block].min() >= 0:
                result[block] = weight / 2 / pieces[block].clip(_LEAST_SIZE * typical)
            else:
                result[block] = (
                    (_KINKS if self._is_penalty(term, weight_set) else 1.0) * weight / 2 / typical
                )
        return result

    @property
    def informative(self) -> int:
        """The number of pieces outside penalties, whose gradients tell of the curvature."""
        parts = (part for part in self.parts if not part[0]._penalises_constraints)
        return sum(
            b.stop - b.start
            for term, b, weight_set in parts
            if not self._is_penalty(term, weight_set)
        )

    def _is_penalty(self, term: Objective, weight_set: WeightSet | None) -> bool:
        kinked_box = (
            weight_set is not None
            and not weight_set.polytope.sums
            and weight_set.polytope.movable.any()
        )
        return (
            bool(kinked_box or isinstance(term, RowNorms)) and len(self.parts) - self._appended > 1
        )

    def across_ties(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        parts = (term._across_ties(pieces[b], weights[b], slack) for term, b, _ in self.parts)
        return np.concatenate(list(parts))


def _stiffness_inside(limit: LimitPenalty, pieces: np.ndarray) -> np.ndarray:
    """A limit's pieces may be all that shows the inputs' scales."""
    inner = limit.inner
    stiffness = Terms(inner, len(pieces)).stiffness(pieces, inner._maximiser_of(pieces))
    return stiffness * limit.height * (_KINKS if inner._makes_zeros else 1.0)


def _is_single(block: slice) -> bool:
    return block.stop - block.start == 1
