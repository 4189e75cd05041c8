"""Nonlinear programs, written as minimax problems by an exact penalty.

The names are those of Lukšan and Vlček's collection.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .problem import SLSQP, Constants, Problem, point


def penalised(cost: Tensor, constraints: Tensor, weight: float = 10.0) -> Tensor:
    """Return the pieces of cost + weight · max(0, constraints).

    The penalty is exact once the weight exceeds the sum of the Lagrange multipliers.
    """
    return cost + weight * F.pad(constraints, (1, 0))


def ql() -> Problem:
    """A quadratic cost under linear constraints."""
    data = Constants([[4, 1], [1, 2]], [4, 6])

    def pieces(x: Tensor) -> Tensor:
        normals, bounds = data.like(x)
        return penalised(x @ x, bounds - normals @ x)

    return Problem("ql", pieces, point(-1, 5), 7.2, minimiser=point(1.2, 2.4))


def lq() -> Problem:
    """A linear cost on the unit disc."""

    def pieces(x: Tensor) -> Tensor:
        return penalised(-x.sum(), (x @ x - 1)[None], weight=1)

    corner = math.sqrt(0.5)
    return Problem("lq", pieces, point(-0.5, -0.5), -2 * corner, minimiser=point(corner, corner))


def mifflin1() -> Problem:
    """Mifflin's problem: the start lies on a steep, curved ridge."""

    def pieces(x: Tensor) -> Tensor:
        return penalised(-x[0], (x @ x - 1)[None], weight=20)

    return Problem("mifflin1", pieces, point(0.8, 0.6), -1.0, minimiser=point(1, 0))


def rosen_suzuki() -> Problem:
    """Rosen and Suzuki's program: a quadratic cost under three quadratic constraints."""
    data = Constants(
        [[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]],
        [[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]],
        [0, -8, -10, -5],
    )

    def pieces(x: Tensor) -> Tensor:
        quadratic, linear, constant = data.like(x)
        values = (quadratic * x + linear) @ x + constant
        return penalised(values[0], values[1:])

    return Problem("rosen_suzuki", pieces, point(0, 0, 0, 0), -44.0, minimiser=point(0, 1, 2, -1))


def wong1() -> Problem:
    """Wong's first program, number 100 in Hock and Schittkowski's collection."""

    def pieces(x: Tensor) -> Tensor:
        x1, x2, x3, x4, x5, x6, x7 = x
        cost = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
        cost = cost + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7
        constraints = [
            2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
            7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
            23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
            4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
        ]
        return penalised(cost, torch.stack(constraints))

    return Problem("wong1", pieces, point(1, 2, 0, 4, 0, 1, 1), 680.6300573744, source=SLSQP)


def wong2() -> Problem:
    """Wong's second program, number 113 in Hock and Schittkowski's collection."""
    data = Constants([1, 1, 1, 4, 1, 2, 5, 7, 2, 1], [7, 8, 10, 5, 3, 1, 0, 11, 10, 7])

    def pieces(x: Tensor) -> Tensor:
        weights, centre = data.like(x)
        x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
        cost = weights @ (x - centre).square() + x1 * x2 - 68
        constraints = [
            3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
            5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
            0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
            x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
            4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
            10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
            -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
            -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        ]
        return penalised(cost, torch.stack(constraints))

    return Problem(
        "wong2", pieces, point(2, 3, 5, 5, 1, 2, 7, 3, 6, 10), 24.30620906818, source=SLSQP
    )


PROGRAMS = [ql(), lq(), mifflin1(), rosen_suzuki(), wong1(), wong2()]
