"""All that the layers above know of an objective. Only this folder calls its private hooks."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ...pieces.layout import Exposed, Layout
from ...tensors import FLOAT64_EPS, to_array
from ..base import Objective, Undefined
from ..extremes import Max, Min
from ..separable import Mean
from ..sum import Blocks, PlusLast, Sum
from ..tail import TailMean
from .exact_penalty import penalty_terms
from .family import Family
from .reweighting import Reweighting
from .smoothing import Smoothed
from .terms import Terms

_ROUNDING = 4 * FLOAT64_EPS
_MOST_BOUND = 32  # Batches differ in how many groups they hold, so several structures are kept.
_MOST_PIECES_KEPT = 10_000  # Larger ones would hold too much memory.


class Structure:
    """An objective h bound to `count` pieces, which come and go as float64 arrays.

    `given` is the objective as the user gave it.
    """

    def __init__(
        self,
        bound: Objective,
        count: int,
        given: Objective | None = None,
        decay: bool = False,
        constraints: tuple[np.ndarray, np.ndarray, Sequence[Exposed]] | None = None,
    ) -> None:
        """`constraints` has their ρ, which are equalities, and the limits. The decay is last."""
        self._unpenalised, self._given, objective = (
            (bound, count, given, decay),
            given or bound,
            bound,
        )
        self._constraints = constraints
        self.penalty_parameters = np.zeros(0) if constraints is None else constraints[0]
        if constraints is not None and len(self.penalty_parameters):
            objective = Blocks(*zip((bound, count), *penalty_terms(*constraints)))
            count += len(self.penalty_parameters)
        if decay:
            objective, count = PlusLast(objective, count), count + 1
        self._objective = objective
        #: Whether the user's objective is the plain maximum.
        self.is_max = type(given) is Max
        #: Whether it is the mean of the worst samples.
        self.is_tail = isinstance(given, TailMean) and not bound._curved
        self.convex = objective._convex
        #: Whether an h that is not convex has convex kinks, where a minimum may lie.
        self.has_valleys = objective._has_valleys
        #: The relative error of a value, if above rounding.
        self.roundoff = objective._roundoff
        self.smoothable = objective._smoothable
        #: Y, if it is a polytope and p = 0.
        self.weight_set = objective._weight_set(count)
        self.terms = Terms(objective, count)
        #: Whether Y is a single point.
        self.is_linear = self.terms.are_linear

    def penalised(
        self, penalty_parameters: np.ndarray, equal: np.ndarray, limits: Sequence[Exposed] = ()
    ) -> Structure:
        return Structure(*self._unpenalised, (penalty_parameters, equal, limits))

    @cached_property
    def reweighting(self) -> Reweighting:
        """The user's own objective, without constraints or decay, as weights on squares."""
        return Reweighting(Terms(*self._unpenalised[:2]).parts)

    def upper_model(self, pieces: np.ndarray) -> Structure:
        """Replace each `Min` by its lowest piece, which is never below it and is convex."""
        bound, count, given, decay = self._unpenalised
        if self.convex or not all(t._convex or type(t) is Min for t, _ in bound._parts(count)):
            return self
        convex = bound._convexified(torch.from_numpy(pieces[:count]))
        return Structure(convex, count, given, decay, self._constraints)

    def value(self, pieces: np.ndarray) -> float:
        return self._objective._value_of(pieces)

    def value_or_infinity(self, pieces: np.ndarray) -> float:
        if np.count_nonzero(np.isfinite(pieces)) < len(pieces):
            return math.inf
        try:
            value = self.value(pieces)
        except Undefined:
            return math.inf
        return value if math.isfinite(value) else math.inf

    def maximiser(self, pieces: np.ndarray) -> np.ndarray:
        weights = self._objective._maximiser_of(pieces)
        if weights.shape != pieces.shape or not np.isfinite(weights).all():
            raise ValueError(
                f"the maximiser of {self._objective!r} must be {len(pieces)} finite weights, one "
                f"for each piece; got shape {weights.shape} with "
                f"{np.sum(~np.isfinite(weights))} not finite."
            )
        return weights

    def maximiser_over_groups(
        self, losses: np.ndarray, probabilities: np.ndarray | None
    ) -> np.ndarray:
        """Return the user's own objective's weights, for any number of pieces."""
        metadata_bytes = (
            None
            if probabilities is None
            else np.c_[probabilities, np.arange(len(losses)) == 0].tobytes()
        )
        bound = self._given._bound(Layout((losses.shape,), metadata_bytes=metadata_bytes))
        return to_array(bound.maximiser(torch.from_numpy(losses)))

    @property
    def sample_terms(self) -> list[slice]:
        """The pieces of each term that takes sample weights as probabilities."""
        bound, count = self._unpenalised[:2]
        terms = self._given.terms if isinstance(self._given, Sum) else [self._given]
        sizes = bound.given_sizes if isinstance(bound, Blocks) else [count]
        return [
            slice(end - size, end)
            for term, size, end in zip(terms, sizes, itertools.accumulate(sizes))
            if term._over_samples or isinstance(term, Mean)
        ]

    def penalty(self, weights: np.ndarray) -> float | None:
        """Return p(weights), or None if the objective does not know it."""
        if self.weight_set is not None:
            return 0.0
        penalty = self._objective.penalty(torch.from_numpy(weights))
        return None if penalty is None else float(penalty)

    def penalty_of_maximiser(self, weights: np.ndarray, pieces: np.ndarray, value: float) -> float:
        """Return p(y) for the maximiser y at `pieces`, where h is `value`. It is never too low.

        At huge pieces y·c − h(c) is mostly rounding. If that came out low, the plane y·c − p would
        pass above h everywhere else, and certify points that are not stationary.
        """
        measured, known = float(weights @ pieces) - value, self.penalty(weights)
        if known is not None:
            return max(measured, known)
        return measured + _ROUNDING * float(np.abs(weights) @ np.abs(pieces))

    def smoothed(self, pieces: np.ndarray, width: float) -> Smoothed:
        """Return the value, weights and curvatures of h with its kinks rounded off over `width`."""
        return self._objective._smoothed(pieces, width)

    def check(self, pieces: np.ndarray) -> None:
        """Refuse pieces that show a mistake in the closure."""
        self._objective._check(torch.from_numpy(pieces))

    def family(self, pieces: np.ndarray, room: int) -> Family | None:
        """Return the subproblem of an h that solves it itself, in about `room` rows."""
        return self._objective._family(torch.from_numpy(pieces), room)

    def convexified(self, pieces: np.ndarray) -> Structure:
        """Return a convex h that agrees with this one at `pieces` to first order."""
        if self.convex:
            return self
        return Structure(self._objective._convexified(torch.from_numpy(pieces)), len(pieces))


class Binder:
    """Binds the user's objective to the closure's result, again only when either has changed."""

    def __init__(self) -> None:
        self._known: dict[object, Structure] = {}

    def bind(self, objective: Objective, layout: Layout, decay: bool) -> Structure:
        """With `decay` there is one more piece, the last, whose weight is always 1.

        Constraints have no penalty yet.
        """
        key = layout, decay, objective._signature()
        if key not in self._known:
            bound, count = (
                objective._bound(layout.without_constraints),
                sum(layout.without_constraints.sizes),
            )
            if not self._known:
                _warn_of_averaged_losses(objective, layout.without_constraints)
            equal = np.repeat([False, True], layout.constraints)
            if len(self._known) >= _MOST_BOUND or count > _MOST_PIECES_KEPT:
                self._known.clear()
            self._known[key] = Structure(
                bound, count, objective, decay, (np.zeros(len(equal)), equal, ())
            )
        return self._known[key]


def _warn_of_averaged_losses(objective: Objective, layout: Layout) -> None:
    terms = objective.terms if isinstance(objective, Sum) else (objective,)
    for term, part in zip(terms, layout.split(len(terms)) if len(terms) > 1 else [layout]):
        if term._over_samples and part.shapes == ((),):
            warnings.warn(
                f"{term!r} was given one scalar loss, and so just minimises it. Return a loss for "
                'each sample: use reduction="none".',
                stacklevel=2,
            )
