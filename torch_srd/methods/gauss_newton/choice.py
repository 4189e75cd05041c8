"""When a network's residuals get Gauss-Newton steps.

They do at once under `L2`, under equalities, and where the closure differentiates the network. Any
other fit may be to noisy data, on which the layer-wise moves are about three times quicker. It
waits until its residuals show that there is little noise.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...autodiff.layers.owners import NOBODY
from ...limits import GAUSS_NEWTON, PREDICTED_RESIDUALS
from ...problem.point import Point
from ...tensors import to_array
from ..outcome import Settings
from .linearisation import can_read, surveyed
from .state import GaussNewtonState

# A look at the residuals costs a few passes, so it is taken after these steps, and then ever again
# after as many as the last.
_LOOKS = (12, 30)
# There is little noise if the residuals are down to this fraction of the first ones,
_FITTED = 0.01
_PREDICTED = 0.15  # or if each can be predicted from the others to this fraction of their spread.
_MEDIAN_OF_NORMAL = 0.6745  # The median magnitude of normal noise, over its spread.
_REGULARISED = 0.1  # Where the weight decay is this fraction of f, an exact fit is not the aim.
_SAMPLE = 300  # So many residuals are enough to tell.
_DAMPINGS = (1e-7, 1e-10, 1e-13)  # Of the trace. The best one counts.


def first_state(start: Point, settings: Settings) -> GaussNewtonState | None:
    """Return None unless the pieces are a network's residuals, or their squares."""
    evaluation, objective = start.evaluation, start.objective
    if not (can_take(start, settings) and evaluation.layers > 1):
        return None
    if (jacobian := surveyed(start)) is None:
        return None
    at_once = jacobian.differentiates or evaluation.equal.any() or not objective.smoothable
    return GaussNewtonState(spread=None if at_once else float(jacobian.values.std()))


def can_take(start: Point, settings: Settings) -> bool:
    fits = len(start.x) <= GAUSS_NEWTON and start.box is None and settings.gram == "auto"
    return fits and not start.evaluation.layout.limits and start.objective.reweighting.applies


def after_waiting(start: Point, state: GaussNewtonState) -> GaussNewtonState:
    """Count one more of the other steps, or begin."""
    assert state.spread is not None
    due = state.waited in _LOOKS or (state.waited and state.waited % _LOOKS[-1] == 0)
    if due and _has_little_noise(start, state.spread):
        return GaussNewtonState()
    return replace(state, waited=state.waited + 1)


def _has_little_noise(point: Point, first_spread: float) -> bool:
    decay = point.values[len(point.evaluation.values) :].sum()
    if decay > _REGULARISED * point.value or (jacobian := surveyed(point)) is None:
        return False
    values = jacobian.values
    if values.std() <= _FITTED * first_spread:
        return True
    if len(values) > PREDICTED_RESIDUALS or not can_read(point, jacobian):
        return False
    chosen = np.sort(np.random.default_rng(0).permutation(len(values))[:_SAMPLE])
    pools = np.full(len(values), NOBODY)
    pools[chosen] = np.arange(len(chosen))
    rows = to_array(jacobian.rows(pools, np.ones(len(values)), len(chosen)))
    return _leave_one_out(rows @ rows.T, values[chosen]) <= _PREDICTED * values[chosen].std()


def _leave_one_out(gram: np.ndarray, residuals: np.ndarray) -> float:
    """Return how well a Gauss-Newton step for all the other residuals would cancel each one."""
    spectrum, basis = np.linalg.eigh(gram)
    errors = []
    for damping in _DAMPINGS:
        inverse = 1 / (spectrum.clip(0) + damping * spectrum.sum() + 1e-300)
        errors.append(basis @ (inverse * (residuals @ basis)) / (basis**2 @ inverse))
    # The few points at the edge are extrapolated, so the median counts.
    return float(np.median(np.abs(errors), axis=1).min() / _MEDIAN_OF_NORMAL)
