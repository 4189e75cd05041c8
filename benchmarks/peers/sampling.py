"""Gradient sampling, by Burke, Lewis and Overton (2005)."""

import numpy as np

from torch_srd.qp import DenseGram, WeightSet, solve_qp

from ..problems import Problem
from .scalar import Oracle

_ARMIJO = 1e-6
_MAX_BACKTRACKS = 50
_SHRINK = 0.1
_SMALLEST_RADIUS = 1e-15


def gradient_sampling(
    problem: Problem, seed: int = 0, samples: int | None = None, radius: float = 0.1
) -> None:
    """Descend along the shortest convex combination of the gradients at x and at nearby points.

    Each step draws ``samples`` points, 2n by default, from a ball. Its ``radius`` shrinks when the
    combination is no longer than the radius, or the search fails.
    """
    oracle, x, rng = Oracle(problem), problem.start.numpy(), np.random.default_rng(seed)
    samples = 2 * len(x) if samples is None else samples
    simplex, zeros = WeightSet.simplex(samples + 1), np.zeros(samples + 1)
    value, gradient = oracle.value_and_gradient(x)
    while radius >= _SMALLEST_RADIUS:
        nearby = x + radius * _unit_ball(rng, samples, len(x))
        bundle = np.array([gradient, *map(oracle.gradient, nearby)])
        gram = bundle @ bundle.T
        if not np.isfinite(gram).all():
            return
        shortest = solve_qp(DenseGram(gram), zeros, 1.0, simplex) @ bundle
        norm = np.linalg.norm(shortest)
        point = _backtrack(oracle, x, value, -shortest / norm, norm) if norm > radius else None
        if point is None:
            radius *= _SHRINK
        else:
            x = point
            value, gradient = oracle.value_and_gradient(x)


def _unit_ball(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    normal = rng.standard_normal((count, n))
    lengths = rng.random(count) ** (1 / n)
    return normal * (lengths / np.linalg.norm(normal, axis=1))[:, None]


def _backtrack(
    oracle: Oracle, x: np.ndarray, value: float, direction: np.ndarray, rate: float
) -> np.ndarray | None:
    for halvings in range(_MAX_BACKTRACKS):
        step = 0.5**halvings
        point = x + step * direction
        if oracle.value(point) < value - _ARMIJO * step * rate:
            return point
    return None
