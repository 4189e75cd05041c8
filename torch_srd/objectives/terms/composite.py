"""A sum of terms over consecutive pieces. It is all that the layers above know of h."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...pieces.layout import Exposed, Layout
from ...qp import WeightSet
from ...qp.conic.solver import ConicProblem, LinearSystem
from ...tensors import FLOAT64_EPS
from ..base import Objective
from ..extremes import Max, Smallest
from ..norm import Norm, RowNorms
from ..separable import Mean
from ..tail import TailMean
from .base import Combination, Family, Smoothed, Term, Undefined
from .penalties import Decay, LimitPenalty, penalty_terms
from .reweighting import Reweighting, can_reweight

_ROUNDING = 4 * FLOAT64_EPS
_LEAST_SIZE = 1e-3  # A loss below this fraction of the mean would make its row rule the metric.
_KINKS = 1e-3  # An L1 or hinge penalty has no curvature, and the QP sees its kinks.
_MOST_BOUND = 32  # Batches differ in how many groups they hold, so several bindings are kept.
_MOST_PIECES_KEPT = 10_000  # Larger ones would hold too much memory.
#: A term, and the place of its pieces.
Block = tuple[Term, slice]


class Composite(Term):
    """The user's own terms, then the constraints' penalties, and last the weight decay.

    Args:
        terms: in the order of their pieces. A `Composite` among them stands for its own terms.
        origin: the user's objective and the layout of its pieces, if a `Binder` has bound them.
        penalty_parameters: each constraint's ρ.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        origin: tuple[Objective, Layout] | None = None,
        penalty_parameters: np.ndarray | None = None,
    ) -> None:
        super().__init__(0)
        self.blocks: list[Block] = []
        for each in terms:
            for term in [t for t, _ in each.blocks] if isinstance(each, Composite) else [each]:
                self.blocks.append((term, slice(self.size, self.size + term.size)))
                self.size += term.size
        self._origin = origin
        self.penalty_parameters = np.zeros(0) if penalty_parameters is None else penalty_parameters
        self.convex = all(term.convex for term in terms)
        self.has_valleys = any(term.has_valleys for term in terms)
        self.smoothable = all(term.smoothable for term in terms)
        self.makes_zeros = any(term.makes_zeros for term in terms)
        self.roundoff = max(term.roundoff for term in terms)

    # What a term does, block by block.

    def value(self, pieces: np.ndarray) -> float:
        total = 0.0
        for term, block in self.blocks:
            total += term.value(pieces[block])
        return total

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        if len(self.blocks) == 1:
            weights = self.blocks[0][0].maximiser(pieces)
        else:
            weights = np.concatenate([term.maximiser(pieces[block]) for term, block in self.blocks])
        # Only a step needs finite weights. A plain call passes on what infinite pieces give.
        if self._origin is not None and not np.isfinite(weights).all():
            raise ValueError(
                f"the maximiser of {self._origin[0]!r} must be {len(pieces)} finite weights, one "
                f"for each piece; got {np.sum(~np.isfinite(weights))} that are not finite."
            )
        return weights

    def penalty(self, weights: np.ndarray) -> float | None:
        total = 0.0
        for term, block in self.blocks:
            if (part := term.penalty(weights[block])) is None:
                return None
            total += part
        return total

    @cached_property
    def feasible_set(self) -> WeightSet | None:
        return _product([term.feasible_set for term, _ in self.blocks])

    @cached_property
    def polytope(self) -> WeightSet | None:
        return _product([term.polytope for term, _ in self.blocks])

    def check(self, pieces: np.ndarray) -> None:
        for term, block in self.blocks:
            term.check(pieces[block])

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        if len(self.blocks) == 1:
            return self.blocks[0][0].smoothed(pieces, width)
        parts = (term.smoothed(pieces[block], width) for term, block in self.blocks)
        values, weights, curvatures = zip(*parts)
        return sum(values), np.concatenate(weights), np.concatenate(curvatures)

    def at_zero(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return np.concatenate([t.at_zero(pieces[b], weights[b], slack) for t, b in self.blocks])

    def across_ties(self, pieces: np.ndarray, weights: np.ndarray, slack: float) -> np.ndarray:
        return np.concatenate([t.across_ties(pieces[b], weights[b], slack) for t, b in self.blocks])

    def family(self, pieces: np.ndarray, room: int) -> Family | None:
        """One term's family carries over if the other terms are linear."""
        if self.convex:
            return None
        (term, block), *others = (b for b in self.blocks if not isinstance(b[0], Combination))
        family = None if others else term.family(pieces[block], room)
        if family is None or len(self.blocks) == 1:
            return family
        basis = np.zeros((len(family.basis), len(pieces)))
        basis[0] = self.maximiser(pieces)
        basis[:, block] = family.basis
        return Family(basis, family.solve)

    def convexified(self, pieces: np.ndarray) -> Composite:
        if self.convex:
            return self
        terms = [term.convexified(pieces[block]) for term, block in self.blocks]
        return Composite(terms, self._origin, self.penalty_parameters)

    # What a step needs beside that.

    def value_or_infinity(self, pieces: np.ndarray) -> float:
        if np.count_nonzero(np.isfinite(pieces)) < len(pieces):
            return math.inf
        try:
            value = self.value(pieces)
        except Undefined:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def penalty_of_maximiser(self, weights: np.ndarray, pieces: np.ndarray, value: float) -> float:
        """Return p(y) for the maximiser y at `pieces`, where h is `value`. It is never too low.

        At huge pieces y·c − h(c) is mostly rounding. If that came out low, the plane y·c − p would
        pass above h everywhere else, and certify points that are not stationary.
        """
        measured, known = float(weights @ pieces) - value, self.penalty(weights)
        if known is not None:
            return max(measured, known)
        return measured + _ROUNDING * float(np.abs(weights) @ np.abs(pieces))

    def penalised(
        self, penalty_parameters: np.ndarray, equal: np.ndarray, limits: Sequence[Exposed] = ()
    ) -> Composite:
        """Return the sum with these constraints in place of its own. `equal` marks equalities."""
        own = [term for term, _ in self._own]
        penalties = penalty_terms(penalty_parameters, equal, limits)
        decay = [term for term, _ in self.blocks[-1:] if isinstance(term, Decay)]
        return Composite([*own, *penalties, *decay], self._origin, penalty_parameters)

    def upper_model(self, pieces: np.ndarray) -> Composite:
        """Replace each `Min` by its lowest piece, which is never below it and is convex."""
        if all(term.convex or isinstance(term, Smallest) for term, _ in self.blocks):
            return self.convexified(pieces)
        return self

    # Of the user's own objective, without constraints or decay.

    @cached_property
    def _own(self) -> list[Block]:
        return [(t, b) for t, b in self.blocks if not (t.penalises_constraints or type(t) is Decay)]

    def own_value(self, pieces: np.ndarray) -> float:
        return sum(term.value(pieces[block]) for term, block in self._own)

    @property
    def is_max(self) -> bool:
        """Whether it is the plain maximum."""
        return self._origin is not None and type(self._origin[0]) is Max

    @property
    def is_tail(self) -> bool:
        """Whether it is the mean of the worst samples."""
        tail = self._origin is not None and isinstance(self._origin[0], TailMean)
        return tail and not self.blocks[0][0].curved

    @cached_property
    def sample_terms(self) -> list[slice]:
        """The pieces of each summand that takes sample weights as probabilities."""
        assert self._origin is not None
        (given, layout), found, start = self._origin, [], 0
        for summand, part in given._summands(layout):
            stop = start + sum(part.sizes)
            if summand._over_samples or isinstance(summand, Mean):
                found.append(slice(start, stop))
            start = stop
        return found

    def maximiser_over_groups(
        self, losses: np.ndarray, probabilities: np.ndarray | None
    ) -> np.ndarray:
        """Return its weights for any number of pieces."""
        assert self._origin is not None
        layout = Layout.of_samples(len(losses), probabilities)
        return self._origin[0]._bind(layout).maximiser(losses)

    @cached_property
    def reweighting(self) -> Reweighting:
        """The same objective as weights on squares, if it `is_reweightable`."""
        return Reweighting(self._own)

    @cached_property
    def is_reweightable(self) -> bool:
        return all(can_reweight(term) for term, _ in self._own)

    # The kinds of its terms, which say how to solve a subproblem.

    @cached_property
    def is_linear(self) -> bool:
        """Whether Y is a single point."""
        return all(
            term.polytope.is_point if term.polytope else term.over_samples and term.size == 1
            for term, _ in self.blocks
        )

    @cached_property
    def is_curved(self) -> bool:
        """Whether some terms are curved, and all the others polyhedral."""
        return bool(self._beyond_qp) and all(term.curved for term, _ in self._beyond_qp)

    @cached_property
    def has_smooth_terms(self) -> bool:
        """Whether a term has no `feasible_set`, so that no conic problem can hold it."""
        return any(term.feasible_set is None for term, _ in self._beyond_qp)

    @cached_property
    def needs_cones(self) -> bool:
        """Whether a minimum is likely to be at kinks that no polytope describes."""
        norms = sum(isinstance(term, Norm) for term, _ in self._beyond_qp)
        kinked = bool(self._beyond_qp) and (norms > 1 or not self.is_curved)
        return kinked and self.conic_set is not None

    @cached_property
    def counts_both_signs(self) -> bool:
        """Whether all terms take their pieces as residuals, as norms do."""
        sets = (None if isinstance(t, LimitPenalty) else t.feasible_set for t, _ in self.blocks)
        return all(each and (each.image is not None or each.lower.min() < 0) for each in sets)

    @cached_property
    def eigenvalue(self) -> slice | None:
        """The pieces of a largest eigenvalue, if all other terms are linear."""
        if len(self._beyond_qp) != 1:
            return None
        term, block = self._beyond_qp[0]
        return block if term.semidefinite and self.kinks is None else None

    @cached_property
    def kinks(self) -> tuple[np.ndarray, WeightSet] | None:
        """The pieces of the polyhedral terms that are not linear, and their weights' set."""
        blocks = [(t, b) for t, b in self._nonlinear if t.polytope]
        polytope = _product([term.polytope for term, _ in blocks])
        return None if polytope is None else (_pieces(blocks), polytope)

    @cached_property
    def unkinked(self) -> Composite:
        """The sum without the terms in `kinks`."""
        is_kinked = lambda term: term.polytope and not term.polytope.is_point
        terms = [Combination(np.zeros(t.size)) if is_kinked(t) else t for t, _ in self.blocks]
        return Composite(terms, self._origin)

    @cached_property
    def kink_count(self) -> int:
        """The variables of `conic_set`, or 0 unless it holds every term that is not linear."""
        sets = [term.feasible_set for term, _ in self._nonlinear]
        return sum(len(each.lower) for each in sets if each) if all(sets) else 0

    @cached_property
    def _beyond_qp(self) -> list[Block]:
        return [(term, block) for term, block in self.blocks if term.polytope is None]

    @cached_property
    def _nonlinear(self) -> list[Block]:
        return [(t, b) for t, b in self.blocks if not (t.polytope and t.polytope.is_point)]

    # The interior-point method's view.

    @cached_property
    def conic_set(self) -> WeightSet | None:
        """The kinked terms' weights, with the linear terms' as `fixed`, if the rest are curved."""
        if not all(term.feasible_set or term.curved for term, _ in self._nonlinear):
            return None
        if (product := _product([term.feasible_set for term, _ in self._conic])) is None:
            return None
        fixed = np.zeros(self.size)
        for term, block in self.blocks:
            if (polytope := term.polytope) and polytope.is_point:
                fixed[block] = polytope.weights(polytope.centre)
        return product.among(fixed, _pieces(self._conic))

    def conic_problem(
        self, system: LinearSystem, pieces: np.ndarray, slope: np.ndarray
    ) -> ConicProblem:
        weights = self.conic_set
        assert weights is not None
        return ConicProblem(weights, self.conic_value, system, weights.lift(pieces), slope)

    def conic_value(self, lifted: np.ndarray) -> float:
        """Return the value of the kinked terms, from a number for each variable of `conic_set`."""
        weights, pieces = self.conic_set, np.zeros(self.size)
        assert weights is not None
        pieces[weights.index] = weights.sign * lifted
        return sum(term.value(pieces[block]) for term, block in self._conic)

    @cached_property
    def usual_sizes(self) -> np.ndarray:
        """A size for each such variable. A constraint's range tells nothing of its multiplier."""
        weights = self.conic_set
        assert weights is not None
        is_own = weights.index < self._own[-1][1].stop
        return weights.sizes(weights.interior) * is_own

    @cached_property
    def _conic(self) -> list[Block]:
        return [(term, block) for term, block in self._nonlinear if term.feasible_set]

    # Curvature.

    def hessian(
        self, pieces: np.ndarray, weights: np.ndarray, rows: np.ndarray
    ) -> np.ndarray | None:
        """Return `rows`ᵀ ∇²h `rows` for the curved terms, or None if one is at a kink."""
        total = np.zeros((rows.shape[1],) * 2)
        for term, block in self._beyond_qp:
            if self.needs_cones and term.feasible_set:
                continue
            if (curvature := term.curvature(pieces[block], weights[block])) is None:
                return None
            total += curvature.between(rows[block])
        return total

    def stiffness(self, pieces: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Guess each piece's curvature, as a multiple of its gradient's square.

        The guess is exact for a mean of squares, and otherwise gives steps of the right size.
        """
        result, sizes = np.empty(len(pieces)), np.abs(pieces)
        for term, block in self.blocks:
            weight = float(np.abs(weights[block]).mean()) or 1.0
            typical = float(sizes[block].mean()) or float(sizes.mean()) or 1.0
            linear = term.polytope is not None and term.polytope.is_point
            if isinstance(term, LimitPenalty):
                result[block] = np.append(_stiffness_inside(term, pieces[block][:-1]), 0.0)
            elif term.penalises_constraints:
                result[block] = 0
            elif (linear or term.over_samples) and pieces[block].min() >= 0:
                result[block] = weight / 2 / pieces[block].clip(_LEAST_SIZE * typical)
            else:
                scale = _KINKS if self._is_regulariser(term) else 1.0
                result[block] = scale * weight / 2 / typical
        return result

    @cached_property
    def informative(self) -> int:
        """The number of pieces outside penalties, whose gradients tell of the curvature."""
        terms = (term for term, _ in self.blocks if not term.penalises_constraints)
        return sum(term.size for term in terms if not self._is_regulariser(term))

    def _is_regulariser(self, term: Term) -> bool:
        """Whether it is a kinked penalty beside another of the user's terms."""
        box = term.polytope is not None and not (term.polytope.sums or term.polytope.is_point)
        return len(self._own) > 1 and (box or isinstance(term, RowNorms))


def _product(sets: Sequence[WeightSet | None]) -> WeightSet | None:
    """Return None if there are no sets, or one is missing."""
    known = [each for each in sets if each is not None]
    return WeightSet.product(known) if 0 < len(known) == len(sets) else None


def _pieces(blocks: Sequence[Block]) -> np.ndarray:
    return np.concatenate([np.arange(block.start, block.stop) for _, block in blocks])


def _stiffness_inside(limit: LimitPenalty, pieces: np.ndarray) -> np.ndarray:
    """A limit's pieces may be all that shows the inputs' scales."""
    inner = limit.inner
    stiffness = Composite([inner]).stiffness(pieces, inner.maximiser(pieces))
    return stiffness * limit.height * (_KINKS if inner.makes_zeros else 1.0)


class Binder:
    """Binds the user's objective to the closure's result, again only when either has changed."""

    def __init__(self) -> None:
        self._known: dict[object, Composite] = {}

    def bind(self, objective: Objective, layout: Layout, decay: bool) -> Composite:
        """With `decay` there is one more piece, the last. Constraints have no penalty yet."""
        key = layout, decay, objective._signature()
        if key not in self._known:
            own_layout = layout.without_constraints
            own = objective._bind(own_layout)
            if not self._known:
                _warn_of_averaged_losses(objective, own_layout)
            if len(self._known) >= _MOST_BOUND or own.size > _MOST_PIECES_KEPT:
                self._known.clear()
            equal = np.repeat([False, True], layout.constraints)
            parameters = np.zeros(len(equal))
            terms = [own, *penalty_terms(parameters, equal, ()), *([Decay()] if decay else [])]
            self._known[key] = Composite(terms, (objective, own_layout), parameters)
        return self._known[key]


def _warn_of_averaged_losses(objective: Objective, layout: Layout) -> None:
    for summand, part in objective._summands(layout):
        if summand._over_samples and part.shapes == ((),):
            warnings.warn(
                f"{summand!r} was given one scalar loss, and so just minimises it. Return a loss "
                'for each sample: use reduction="none".',
                stacklevel=2,
            )
