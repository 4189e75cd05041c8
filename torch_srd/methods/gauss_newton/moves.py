"""One Gauss-Newton move: Levenberg and Marquardt's search on the damping."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...limits import DENSE_MATRIX, STACKED_GRADIENTS
from ...models.gauss_newton import GaussNewton, SumOfSquares, Trial
from ...problem.point import Point
from ..accelerated.search import FAIR_RATIO
from ..outcome import Settings
from .linearisation import Linearisation
from .state import GaussNewtonState

_LOWER = 2.5  # The damping is divided by this after a move that is accepted,
_RAISE = 4.0  # and multiplied by this after one that is not.
_LEAST_DAMPING = 1e-18  # Less is lost in the Gram matrix's rounding.
_MOST_TRIALS = 40  # So many rises take any step below rounding.
_MOMENTUM = 0.7  # The damping first pulls toward this fraction of the last move.
_NEWEST_PROGRESS = 0.3  # The progress is a mean over about three moves.
_OVERSAMPLING = 3  # The sketch's rows for each direction that stands above the damping.
_GROWTH = 1.5  # Their factor when that is not enough.


@dataclass(frozen=True)
class Move:
    #: None if nothing could be gained.
    end: Point | None
    state: GaussNewtonState


def move_from(here: Linearisation, state: GaussNewtonState, settings: Settings) -> Move:
    start, squares, resolution = here.start, here.merit.squares, here.resolution
    kept = ~squares.one_sided | (squares.excess(here.residuals) > 0)
    most = min(DENSE_MATRIX, STACKED_GRADIENTS // len(here.point.x))
    damping, rows, model = state.damping, min(state.rows, most), None
    centre = None if state.shift is None else _MOMENTUM * state.shift
    for _ in range(_MOST_TRIALS if resolution < start.merit else 0):
        model = model or GaussNewton(
            start, here.jacobian, squares, kept, rows, state.moves, settings.lr_scales
        )
        if (step := model.solve(damping / settings.rate, centre)) is None:
            damping *= _RAISE
        elif not (predicted := model.predicted(step)) > resolution:
            if centre is None:
                break
            centre = None
        elif rows < most and model.is_aliased(step):
            rows, model = min(int(_GROWTH * rows), most), None
        elif start.merit - (best := model.corrected(step)).merit >= FAIR_RATIO * predicted:
            rows = max(rows, int(_OVERSAMPLING * model.degrees_of_freedom()))
            damping = max(damping / _LOWER, _LEAST_DAMPING)
            return _ending(here, best, replace(state, damping=damping, rows=rows))
        elif (broken := _broken(squares, best) & ~kept).any():
            kept, model = kept | broken, None
        else:
            damping, centre = damping * _RAISE, None
    return _ending(here, None, state)


def _broken(squares: SumOfSquares, trial: Trial) -> np.ndarray:
    """Return the inequalities that count at a trial."""
    if trial.residuals is None:
        return np.zeros(len(squares.weights), bool)
    return squares.one_sided & (squares.excess(trial.residuals) > 0)


def _ending(here: Linearisation, end: Trial | None, state: GaussNewtonState) -> Move:
    residuals = (end or here.start).residuals
    assert residuals is not None
    gain = 1 - end.merit / here.start.merit if end else 0.0
    state = replace(
        state,
        progress=state.progress + _NEWEST_PROGRESS * (gain - state.progress),
        moves=state.moves + 1,
        multipliers=here.merit.multipliers(residuals, len(here.point.evaluation.equal)),
        shift=end.point.x - here.point.x if end else None,
    )
    return Move(end.point if end else None, state)
