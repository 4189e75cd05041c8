"""Tells batches from a fixed problem, by whether a step meets the pieces that the last one left.

last step    the same pieces                      other pieces
FULL         FULL                                 BATCHES, or FULL after a long or finished run
BATCHES      BATCHES, or FULL after a long run    BATCHES

While pieces have lately been repeated, minibatch steps must descend, as this may be a full batch.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace

from ..records import record

_SETTLED = 5  # This many steps on the same pieces mean that they are not one batch of many.
_LONG_RUN = 50  # That number rises toward this if the user takes as many steps on each batch.
_MARGIN = 2  # It stays this far above their habit.


class Regime(enum.Enum):
    #: One fixed problem.
    FULL = enum.auto()
    BATCHES = enum.auto()


class Handover(Exception):
    """Ends a step that belongs to the other regime, before it has changed anything."""

    def __init__(self, streak: Streak) -> None:
        self.streak = streak


@record("streak", "repeats patience")
@dataclass(frozen=True)
class Streak:
    #: How many steps in a row have met the pieces that the step before them left.
    repeats: int = 0
    #: How many make a long run.
    patience: int = _SETTLED

    def advance(self, same: bool, on_batches: bool) -> tuple[Regime, Streak]:
        """`on_batches` says whether the last step was a minibatch step."""
        if same:
            streak = Streak(self.repeats + 1, self.patience)
            return Regime.BATCHES if on_batches and not streak._is_long else Regime.FULL, streak
        habit = self.repeats + _MARGIN if self.repeats < _LONG_RUN else 0
        return Regime.FULL if self._is_long else Regime.BATCHES, Streak(
            0, max(self.patience, habit)
        )

    def finished(self) -> Streak:
        """A run that has ended by itself counts as long."""
        return (
            replace(self, repeats=max(self.repeats, _LONG_RUN + _MARGIN)) if self.repeats else self
        )

    @property
    def _is_long(self) -> bool:
        return self.repeats >= self.patience
