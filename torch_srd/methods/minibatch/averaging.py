"""Averaged iterates, as in Defazio and others' Schedule-Free method (2024).

The steps move a fast iterate z. Between steps the model holds the polynomial-decay average
x̄ ← x̄ + c (z − x̄), with c = (γ + 1)/(t + γ + 1), whose noise has averaged out. Gradients are taken
at y = x̄ + λ (z − x̄). Only y is stored, since z follows from it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from torch import Tensor

from ...autodiff.shards import is_sharded
from ...closure.ranks import Ranks
from ...foreach import buckets, copies, exchange, foreach, places_by_value
from ...interrupts import Interrupts
from ...records import record
from .variables import Variable, publish

_POWER = 8  # γ. The average is over about the last fifth of the run, and so forgets the start.
_LEAN = 0.4  # λ. Near x̄, the gradients and the losses are those of the model that the user gets.


def averaging_rate(count: int) -> float:
    return (_POWER + 1) / (count + _POWER + 1)


@record("average", "iterate count rate lean master")
@dataclass
class Average:
    #: y, unless it is x̄.
    iterate: Tensor | None = None
    count: int = 0
    #: The last step's c. It is below 1, so that the x̄ before it can be found again.
    rate: float = 0.0
    lean: float = 1.0
    #: x̄ in float32, if the parameter has too few digits for the steps to add up.
    master: Tensor | None = None

    def advanced(self, continued: bool, stays: bool, lean: float) -> Average:
        count = self.count * continued + 1
        return Average(None, count, 0.0 if stays else averaging_rate(count), lean)

    @property
    def response(self) -> float:
        """How far y moves at once, for each unit that z does."""
        return self.lean + (1 - self.lean) * self.rate if self.count else 1.0


def lean_of(variables: Sequence[Variable]) -> float:
    """Return λ. Under bounds it is 1, since the point that is clipped must be z."""
    return 1.0 if any(variable.bounds for variable in variables) else _LEAN


class Iterates:
    """Moves the parameters between x̄ and y. As a context, it restores them after an error."""

    def __init__(self, variables: list[Variable], interrupts: Interrupts) -> None:
        self._variables, self._interrupts = variables, interrupts
        self._entries = [variable.entries for variable in variables]
        #: x̄, while the parameters hold something else.
        self.held: list[Tensor] = []
        #: Whether each of those is an iterate's own buffer, whose contents are in the parameter.
        self._exchanged: list[bool] = []

    def __enter__(self) -> Iterates:
        return self

    def __exit__(self, *_: object) -> None:
        self.restore()

    def visit(self, iterates: Sequence[Tensor | None] = ()) -> None:
        """Go to y where it is given, and otherwise to x̄, inside the bounds."""
        self.restore()
        given = [*iterates, *[None] * (len(self._entries) - len(iterates))]
        # Clipping must not reach the stored iterate, which an error has to leave as it was.
        given = [
            z.clone() if z is not None and v.bounds else z for z, v in zip(given, self._variables)
        ]
        fresh = iter(copies([entries for entries, z in zip(self._entries, given) if z is None]))
        held = [next(fresh) if z is None else z for z in given]
        with self._interrupts.deferred():
            self.held, self._exchanged = held, [z is not None for z in given]
            self._exchange()
        publish(self._variables)

    def visit_previous(self, averages: Sequence[Average]) -> None:
        """Go to x̄ as it was before the last step: a mean of points that have all been evaluated."""
        self.visit()
        for entries, average in zip(self._entries, averages):
            if average.iterate is not None:
                entries.lerp_(average.iterate, -average.rate / (1 - average.rate) / average.lean)
        publish(self._variables)

    def take_from_first(self, ranks: Ranks, wanted: Sequence[bool]) -> None:
        for variable in compress(self._variables, [*wanted, *[True] * len(self._variables)]):
            if not is_sharded(variable.parameter):
                variable.entries.copy_(ranks.first(variable.entries.contiguous()))
                publish([variable])

    def restart(self, wanted: Sequence[bool]) -> None:
        """Start those averages again from where the parameters are."""
        foreach("copy_", *(list(compress(each, wanted)) for each in (self.held, self._entries)))

    def restore(self) -> None:
        if self.held:
            with self._interrupts.deferred():
                self._exchange()
                copied = [not exchanged for exchanged in self._exchanged]
                pair = (list(compress(each, copied)) for each in (self._entries, self.held))
                foreach("copy_", *pair)
                publish(self._variables, clipped=False)
                self.held = []

    def settle(self, averages: Sequence[Average]) -> list[Tensor]:
        """Take the moved y from the parameters, and leave the new x̄ in them. Return the new y.

        A tensor without an average, or with one of no iterates, stays where it is.
        """
        iterates, self.held = self.held, []
        weights = [
            (a.rate / a.lean, a.response / a.lean) if a.count else (1.0, 1.0) for a in averages
        ]
        weights += [(1.0, 1.0)] * (len(iterates) - len(weights))
        for (to_average, to_iterate), places in places_by_value(weights).items():
            entries, held = ([each[p] for p in places] for each in (self._entries, iterates))
            for bucket in buckets(entries):
                y, x = bucket.parts(entries), bucket.parts(held)
                moved = foreach("lerp", x, y, to_average)
                foreach("lerp_", x, y, to_iterate)
                foreach("copy_", y, list(moved))
        publish(self._variables)
        return iterates

    def _exchange(self) -> None:
        exchange(*(list(compress(each, self._exchanged)) for each in (self._entries, self.held)))
