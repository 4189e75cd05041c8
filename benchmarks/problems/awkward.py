"""Problems that each hold one trap for an optimizer. Every optimum has a closed form."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torch_srd import L1, CVaR, MaxAbs, Mean, Sum

from .classics import cb3
from .problem import Constants, Problem, point

Pieces = Callable[[Tensor], Tensor]


def affine(slopes: ArrayLike, intercepts: ArrayLike = 0.0) -> Pieces:
    """Return the pieces ``slopes @ x + intercepts``."""
    data = Constants(slopes, intercepts)

    def pieces(x: Tensor) -> Tensor:
        matrix, offset = data.like(x)
        return matrix @ x + offset

    return pieces


def squared_distances(centres: ArrayLike) -> Pieces:
    """Return the pieces whose largest is the squared radius of a ball around ``centres``."""
    data = Constants(centres)

    def pieces(x: Tensor) -> Tensor:
        (points,) = data.like(x)
        return (x - points).square().sum(1)

    return pieces


def circle(count: int) -> np.ndarray:
    """Return ``count`` evenly spaced points of the unit circle."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def substituted(name: str, problem: Problem, matrix: np.ndarray) -> Problem:
    """Return ``problem`` with ``matrix @ x`` in place of its variables."""
    change, inverse = affine(matrix), torch.from_numpy(np.linalg.inv(matrix))
    return replace(
        problem,
        name=name,
        pieces=lambda x: problem.pieces(change(x)),
        start=inverse @ problem.start,
        minimiser=inverse @ problem.minimiser,
    )


def hard_values() -> list[Problem]:
    """Values that overflow, leave their domain, or dwarf their own changes."""

    def overflow(x: Tensor) -> Tensor:
        # A unit step in any direction overflows, in float64 too.
        return torch.exp(2000 * triangle(x))

    def logarithm(x: Tensor) -> Tensor:
        return torch.cat([-x.log(), x.sum()[None] - 0.03 + math.log(100)])

    def square_root(x: Tensor) -> Tensor:
        return torch.cat([-x.sqrt(), 10 * x.sum()[None] - 0.3])

    def huge(x: Tensor) -> Tensor:
        return torch.exp(triangle(x))

    triangle, base = affine(circle(3)), cb3()
    origin = point(0, 0)
    return [
        Problem("overflow", overflow, point(0.002, 0.001), 1.0, minimiser=origin),
        Problem(
            "log_domain",
            logarithm,
            point(5, 0.001, 2),
            math.log(100),
            minimiser=point(0.01, 0.01, 0.01),
        ),
        Problem("sqrt_domain", square_root, point(4, 0.001), -0.1, minimiser=point(0.01, 0.01)),
        Problem("huge_start", huge, point(math.log(1e30), 1), 1.0, minimiser=origin),
        replace(base, name="large_offset", pieces=lambda x: base.pieces(x) + 1e6, optimum=1e6 + 2),
    ]


def bad_scaling() -> list[Problem]:
    """Variables whose scales lie 1e4 apart, along the axes and across them."""
    scales, rotation = np.diag([1e2, 1e-2]), np.array([[0.8, -0.6], [0.6, 0.8]])
    corner = np.array([1.0, 2.0])
    faces = affine(circle(3), 1 - circle(3) @ corner)
    linear = Problem("pyramid", faces, point(4, -3), 1.0, minimiser=point(*corner))
    curved = replace(cb3(), start=point(2, 3))
    return [
        substituted("scaled_curved", curved, scales),
        substituted("scaled_linear", linear, scales),
        substituted("rotated_curved", curved, scales @ rotation),
        substituted("rotated_linear", linear, scales @ rotation),
    ]


def degenerate_gradients() -> list[Problem]:
    """Gram matrices that are singular, and minimisers that are not isolated."""

    def opposite(x: Tensor) -> Tensor:
        residual = x @ x - 1
        return torch.stack([residual, -residual])

    def zero_gradient(x: Tensor) -> Tensor:
        # The first piece is active at the start, and at its own minimum there.
        return torch.stack([x @ x + 1, 2 - x.sum()])

    base, origin = cb3(), point(0, 0)
    # The example of Hiriart-Urruty and Lemaréchal on which steepest descent stops at the origin.
    five = affine([[0, 0], [2, 3], [-2, 3], [5, 2], [-5, 2]], [-100, 0, 0, 0, 0])
    plateau = affine([[0, 0], [1, 1], [1, -1], [-1, 0]], [10, 0, 0, 0])
    trough = squared_distances([[1], [-1]])
    root = (math.sqrt(3) - 1) / 2
    return [
        Problem("five_pieces", five, point(9, -3), -100.0, minimiser=point(0, -50)),
        replace(base, name="duplicate_gradients", pieces=lambda x: base.pieces(x).repeat(4)),
        Problem("zero_gradient", zero_gradient, origin, 2 - 2 * root, minimiser=point(root, root)),
        Problem("opposite_gradients", opposite, point(2, 1), 0.0, minimiser=point(1, 0)),
        Problem("constant_maximum", plateau, point(1, 2), 10.0, minimiser=origin),
        Problem("many_pieces", squared_distances(circle(500)), point(3, -2), 1.0, minimiser=origin),
        Problem(
            "flat_minimum",
            lambda x: trough(x.sum()),
            point(3, -1, 2),
            1.0,
            minimiser=point(0, 0, 0),
        ),
        Problem(
            "unused_variable",
            lambda x: base.pieces(x[:2]),
            point(2, 2, 7),
            2.0,
            minimiser=point(1, 1, 7),
        ),
    ]


def single_pieces() -> list[Problem]:
    """Smooth functions, returned as a 0-d tensor."""
    data = Constants(np.geomspace(1, 1e3, 10))

    def quadratic(x: Tensor) -> Tensor:
        (curvatures,) = data.like(x)
        return curvatures @ (x - 1).square() + 1

    def rosenbrock(x: Tensor) -> Tensor:
        a, b = x
        return 100 * (b - a**2) ** 2 + (1 - a) ** 2

    def powell(x: Tensor) -> Tensor:
        # Powell's quartic has a singular Hessian at its minimiser.
        a, b, c, d = x
        return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4

    return [
        Problem("quadratic", quadratic, point(*[0] * 10), 1.0, minimiser=point(*[1] * 10)),
        Problem("rosenbrock", rosenbrock, point(-1.2, 1), 0.0, minimiser=point(1, 1)),
        Problem("singular_quartic", powell, point(3, -1, 0, 1), 0.0, minimiser=point(0, 0, 0, 0)),
    ]


def extreme_distances() -> list[Problem]:
    """Starts and minimisers that leave a relative tolerance without a sensible scale."""
    base, origin = cb3(), point(0, 0)
    far = np.array([6e3, -8e3])
    distances = squared_distances(far + circle(3))
    return [
        Problem("zero_at_zero", affine(circle(5)), point(3, -2), 0.0, minimiser=origin),
        Problem(
            "far_minimiser", lambda x: (distances(x) + 3).sqrt(), origin, 2.0, minimiser=point(*far)
        ),
        replace(base, name="start_at_optimum", start=point(1, 1)),
        replace(base, name="start_near_optimum", start=point(1 + 6e-8, 1 - 8e-8)),
    ]


def other_objectives() -> list[Problem]:
    """Objectives other than the maximum."""

    def equations(x: Tensor) -> Tensor:
        a, b = x
        return torch.stack([10 * (b - a**2), 1 - a])

    def lasso(x: Tensor) -> tuple[Tensor, Tensor]:
        return 2 * residuals(x).square(), x

    # Each coordinate is fitted to five numbers: the median under L1, the midrange under MaxAbs.
    locations = affine(np.repeat(np.eye(2), 5, axis=0), [-1, -2, -3, -7, -20, 4, 1, 0, -2, -9])
    residuals = affine(np.eye(4), [-3, 2, -0.5, 0])
    # The worst 2.5 are the first two points and half of the third, whose centroid is (1, 0).
    uneven = squared_distances(np.vstack([[[-11, 0], [10.5, 0], [6, 0]], circle(7)]))
    rings = squared_distances(np.vstack([3 * circle(5), circle(15)]))
    start, origin = point(4, -3), point(0, 0)
    return [
        Problem("l1_median", locations, start, 40.0, L1(), minimiser=point(3, 0)),
        Problem("l1_equations", equations, point(-1.2, 1), 0.0, L1(), minimiser=point(1, 1)),
        Problem("max_abs_midrange", locations, start, 9.5, MaxAbs(), minimiser=point(10.5, 0)),
        Problem("cvar_whole", rings, start, 5.0, CVaR(0.5), minimiser=origin),
        Problem("cvar_fractional_tie", rings, start, 4.2, CVaR(0.625), minimiser=origin),
        Problem("cvar_fractional", uneven, start, 98.7, CVaR(0.25), minimiser=point(1, 0)),
        Problem("mean", rings, start, 3.0, Mean(), minimiser=origin),
        Problem(
            "lasso",
            lasso,
            point(1, 1, 1, 1),
            4.125,
            Sum(Mean(), L1()),
            minimiser=point(2, -1, 0, 0),
        ),
    ]


AWKWARD: list[Problem] = [
    *hard_values(),
    *bad_scaling(),
    *degenerate_gradients(),
    *single_pieces(),
    *extreme_distances(),
    *other_objectives(),
]
