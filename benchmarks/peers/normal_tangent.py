"""Normal tangent descent, by Davis and Jiang (arXiv 2205.00064)."""

import itertools
import math

import numpy as np

from ..problems import Problem
from .scalar import Oracle

_DECREASE = 1 / 8
# Radii below 2⁻⁵⁰ are lost to rounding.
_MAX_GRID = 50
_SCALE_FLOOR = 1e-6


def ntdescent(problem: Problem, seed: int = 0, trust_region: bool = False) -> None:
    """Run NTDescent. Step k tries k radii, and refines its direction up to 2k times on each.

    ``trust_region`` skips radii that are large next to the direction's length, as the authors do
    by default. Without it, the calls on Chebyshev-Rosenbrock at n = 3 match Li and Cui's Table 1.
    With it, they are over ten times as many.
    """
    oracle, x, rng = Oracle(problem), problem.start.numpy(), np.random.default_rng(seed)
    value, gradient = oracle.value_and_gradient(x)
    floor = _SCALE_FLOOR * _norm(gradient)
    for budget in itertools.count(1):
        if not 0 < _norm(gradient) < math.inf:
            return
        scale = max(_norm(gradient), floor) if trust_region else 0.0
        point = _line_search(oracle, rng, x, value, gradient, scale, budget)
        if point is not x:
            x = point
            value, gradient = oracle.value_and_gradient(x)


def _line_search(
    oracle: Oracle,
    rng: np.random.Generator,
    x: np.ndarray,
    value: float,
    g: np.ndarray,
    scale: float,
    budget: int,
) -> np.ndarray:
    """Return the best of x and one trial point for each radius, from the smallest up to 1/2."""
    best, lowest = x, value
    for exponent in range(-min(budget, _MAX_GRID), 0):
        radius = 2.0**exponent
        refined = _refine(oracle, rng, x, value, g, radius, radius * scale, budget)
        if refined is None:
            break
        g, point, trial = refined
        if trial < lowest:
            best, lowest = point, trial
    return best


def _refine(
    oracle: Oracle,
    rng: np.random.Generator,
    x: np.ndarray,
    value: float,
    g: np.ndarray,
    radius: float,
    shortest: float,
    budget: int,
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Run TDescent and then NDescent on g, until a step of ``radius`` along −g descends enough.

    Return g, the trial point and its value, or None once g is no longer than ``shortest``. Since
    g only shrinks, the trust region then rules out this radius and every larger one.
    """
    for attempt in itertools.count():
        norm = _norm(g)
        if not norm > shortest:
            return None
        step = -radius / norm * g
        point = x + step
        # The two routines differ only in where they take the next subgradient: TDescent at the
        # trial point, and NDescent anywhere on the way there.
        tangent = attempt < budget
        trial, backward = oracle.evaluate(point) if tangent else (oracle.value(point), None)
        if value - trial > _DECREASE * radius * norm or attempt == 2 * budget:
            break
        other = backward() if tangent else oracle.gradient(x + rng.random() * step)
        g = _shortest_between(g, other)
    return g, point, trial


def _shortest_between(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    difference = b - a
    square = difference.dot(difference)
    if not 0 < square < math.inf:
        return a
    return a + min(max(-a.dot(difference) / square, 0.0), 1.0) * difference


def _norm(vector: np.ndarray) -> float:
    return math.sqrt(vector.dot(vector))
