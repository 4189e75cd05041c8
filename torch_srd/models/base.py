"""What the search asks of every model. The defaults are those of a model that cannot learn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, Protocol, TypeVar

from ..problem.point import Point
from .direction import Direction

FAIR_RATIO = 0.01  # Armijo's constant: this fraction of the predicted decrease accepts a step.
GOOD_RATIO = 0.5  # This fraction lengthens the next. It is what Newton's step gains on a parabola.
NEAR_ROUNDING = 10  # A gain in another merit than f must be this many roundings to be read.
NEWEST_PROGRESS = 0.3  # The progress of moves is a mean over about three.
_LEAST_SHRINK = 0.5  # Backtracking's usual safeguards on the parabola's minimum.
_MOST_SHRINK = 0.1

_State = TypeVar("_State", covariant=True)


@dataclass(frozen=True)
class Trial:
    point: Point
    direction: Direction
    #: It is infinite where the pieces are not finite.
    merit: float
    #: The merit's decrease over the predicted one.
    ratio: float

    @property
    def has_failed(self) -> bool:
        return not self.ratio >= FAIR_RATIO


class Rounding(Protocol):
    """How finely f is known where the step began."""

    #: The smallest decrease of f that can be told from rounding.
    resolution: float

    @property
    def slack(self) -> float:
        """How far f may be above its least value nearby, when a search can do no more."""


class Model:
    """A convex model of f, or of a merit that stands for f, around a point."""

    point: Point
    most_trials: ClassVar[int]
    most_corrections: ClassVar[int] = 0

    def propose(self, epsilon: float) -> Direction | None:
        """Solve the subproblem. The direction may have a smaller ε, if this one has no solution."""
        raise NotImplementedError

    def as_evidence(self, direction: Direction, is_first: bool) -> Direction | None:
        """Return what the verdict may learn from a proposal: all its gradients are from here."""
        return None

    def merit(self, point: Point, direction: Direction) -> float:
        """Return what a step must lower. The pieces are finite at `point`."""
        return point.value

    def predicted(self, direction: Direction) -> float:
        return direction.predicted

    def least_gain(self, rounding: Rounding) -> float:
        """Return the predicted decrease at which the search ends."""
        return rounding.resolution

    def relaxed(self, epsilon: float) -> float | None:
        """Drop any damping or momentum that holds the step back, and return the ε to go on from."""
        return None

    def learn_atom(self, failed: Trial) -> bool:
        """Learn weights that the model lacked. Return whether to try the same ε again."""
        return False

    def correction(self, latest: Trial, merits: Sequence[float]) -> Direction | None:
        """Return a second-order correction, if one is worth a call. `merits` are those so far."""
        return None

    def refine(self, failed: Trial, misses: int) -> bool:
        """Learn from the last of `misses` failures that no correction mended, as `learn_atom`."""
        return False

    def detour(self, failed: Trial) -> Direction | None:
        """Return another direction for the same ε, after a trial where pieces were not finite."""
        return None

    def shorter(self, failed: Trial) -> float:
        """Return the ε that a parabola through the failed trial suggests."""
        factor = min(max(0.5 / (1 - failed.ratio), _MOST_SHRINK), _LEAST_SHRINK)
        return failed.direction.epsilon * factor


class MeritModel(Model, Generic[_State]):
    """A model whose merit is not f. Its accepted trial is a move, and the watchdog makes those."""

    first_epsilon: float

    def carry(self, accepted: Trial) -> _State:
        """Return what the next move's model should know."""
        raise NotImplementedError

    def carry_failure(self) -> _State | None:
        """The same after a search that found nothing, if another from here could fare better."""
        return None
