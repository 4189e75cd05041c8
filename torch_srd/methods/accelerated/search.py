"""The one search, Armijo's on ε, and the one watchdog around it. They know no model by name."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from ...models.base import MeritModel, Model, Trial
from ...models.direction import Direction
from ...problem.point import Point
from .evidence import Evidence

# On a smooth f, halving a step halves its shortfall. Keeping this much is a sign of a kink.
_KINK_SHORTFALL = 0.7
# f may rise for a while, as on the way from chance to good predictions, or as weights settle.
_MOST_MOVES = 25

_Model = TypeVar("_Model", bound=Model)
_State = TypeVar("_State")


class Search(Generic[_Model]):
    """Tries x − εHg. After a failure it lets the model learn, and shrinks ε if it cannot."""

    def __init__(self, model: _Model, evidence: Evidence) -> None:
        self.model, self.evidence = model, evidence
        #: The solves still allowed.
        self.allowance = math.inf
        self.has_shrunk = False
        #: Whether a shorter step failed as badly as a longer one, which a smooth f would not do.
        self.met_kink = False
        #: Within an allowance: the first trial with finite pieces that the last run turned down.
        self.first_failure: Trial | None = None

    @property
    def is_over(self) -> bool:
        return self.allowance <= 0 or self.evidence.within_tolerance

    def run(self, epsilon: float) -> Trial | None:
        """Return an acceptable trial, or None once the predicted decrease is lost in rounding."""
        model, self.first_failure = self.model, None
        shortfalls: list[float] = []
        for _ in range(model.most_trials):
            if (direction := self.propose(epsilon)) is None:
                break
            if not (predicted := model.predicted(direction)) > model.least_gain(self.evidence):
                if (relaxed := model.relaxed(direction.epsilon)) is None:
                    break
                epsilon = relaxed
                continue
            trial, epsilon = self.attempt(direction, predicted), direction.epsilon
            if math.isfinite(trial.merit):
                if trial.has_failed and self._learns_atom(trial):
                    continue
                if not (best := self._corrected(trial, predicted)).has_failed:
                    return best
                self._note_miss(trial, shortfalls)
                del best
                if model.refine(trial, len(shortfalls)):
                    continue
            elif (detour := self._detour(trial, predicted)) is not None:
                return detour
            epsilon, self.has_shrunk = model.shorter(trial), True
            # Its graph is as large as the next one's.
            del trial
        return None

    def propose(self, epsilon: float) -> Direction | None:
        """Solve the subproblem, and note its evidence. None means that there is no more to try."""
        if self.is_over or (direction := self.model.propose(epsilon)) is None:
            return None
        self.allowance -= 1
        evidence = self.evidence
        if (shown := self.model.as_evidence(direction, not evidence.directions)) is not None:
            evidence.note(shown)
        return None if evidence.within_tolerance else direction

    def attempt(self, direction: Direction, predicted: float) -> Trial:
        model = self.model
        end = model.point.along(direction.preconditioned, direction.epsilon)
        merit = model.merit(end, direction) if math.isfinite(end.value) else math.inf
        ratio = (model.merit(model.point, direction) - merit) / predicted
        return Trial(end, direction, merit, ratio)

    def _learns_atom(self, failed: Trial) -> bool:
        if self.allowance < math.inf:
            self.first_failure = self.first_failure or failed
        return self.model.learn_atom(failed)

    def _corrected(self, trial: Trial, predicted: float) -> Trial:
        """Return the best of a trial and its second-order corrections."""
        best, merits = trial, [trial.merit]
        while len(merits) <= self.model.most_corrections and math.isfinite(trial.merit):
            if (direction := self.model.correction(trial, merits)) is None:
                break
            trial = self.attempt(direction, predicted)
            merits.append(trial.merit)
            best = trial if trial.merit < best.merit else best
        return best

    def _detour(self, failed: Trial, predicted: float) -> Trial | None:
        """Go around the edge of a piece's domain, once a shorter step has not been enough."""
        if not self.has_shrunk or (direction := self.model.detour(failed)) is None:
            return None
        trial = self.attempt(direction, predicted)
        return None if trial.has_failed else trial

    def _note_miss(self, failed: Trial, shortfalls: list[float]) -> None:
        if shortfalls and 1 - failed.ratio > _KINK_SHORTFALL * shortfalls[-1]:
            self.met_kink = True
        shortfalls.append(1 - failed.ratio)


@dataclass(frozen=True)
class Moves(Generic[_State]):
    """Where some moves ended, the first one's direction, and the state after them."""

    #: None if they led to nothing that counts as a step.
    end: Point | None
    direction: Direction | None
    state: _State


def watchdog(
    evidence: Evidence,
    state: _State,
    model_at: Callable[[Point, _State], MeritModel[_State] | None],
    wanted: int = 1,
    must_descend: bool = True,
) -> Moves[_State]:
    """Make `wanted` moves, and more until f is lower (Chamberlain and others, 1982)."""
    point, first, lower = evidence.point, None, None
    for count in range(1, _MOST_MOVES + 1):
        if (model := model_at(point, state)) is None:
            break
        if (trial := Search(model, evidence).run(model.first_epsilon)) is not None:
            point, state, first = trial.point, model.carry(trial), first or trial.direction
            if point.value < evidence.point.value or not must_descend:
                lower = Moves(point, first, state)
                if count >= wanted:
                    break
        elif (again := model.carry_failure()) is not None:
            state = again
        else:
            break
        # Their vectors are as large as the next move's.
        del model, trial
    return lower or Moves(None, None, state)
