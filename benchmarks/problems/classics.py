"""Classic minimax problems.

Most go by the names they have in Lukšan and Vlček, "Test Problems for Nonsmooth Unconstrained and
Linearly Constrained Optimization". The optima were computed for the functions as stated here.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_srd import MaxAbs

from .problem import SLSQP, Constants, Problem, point


def cb2() -> Problem:
    """Charalambous and Bandler's problem with two active pieces."""

    def pieces(x: Tensor) -> Tensor:
        a, b = x
        return torch.stack([a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * torch.exp(b - a)])

    return Problem("cb2", pieces, point(2, 2), 1.952224493871, source=SLSQP)


def cb3() -> Problem:
    """Charalambous and Bandler's problem with three active pieces."""

    def pieces(x: Tensor) -> Tensor:
        a, b = x
        return torch.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * torch.exp(b - a)])

    return Problem("cb3", pieces, point(2, 2), 2.0, minimiser=point(1, 1))


def dem() -> Problem:
    """Demyanov and Malozemov's problem."""

    def pieces(x: Tensor) -> Tensor:
        a, b = x
        return torch.stack([5 * a + b, -5 * a + b, x @ x + 4 * b])

    return Problem("dem", pieces, point(1, 1), -3.0, minimiser=point(0, -3))


def crescent() -> Problem:
    """A convex and a concave piece that tie on a circle."""

    def pieces(x: Tensor) -> Tensor:
        a, b = x
        circle = a**2 + (b - 1) ** 2 - 1
        return b + torch.stack([circle, -circle])

    return Problem("crescent", pieces, point(-1.5, 2), 0.0, minimiser=point(0, 0))


def spiral() -> Problem:
    """A narrow valley that winds into the origin."""

    def pieces(x: Tensor) -> Tensor:
        radius = torch.linalg.vector_norm(x)
        curve = radius * torch.stack([radius.cos(), radius.sin()])
        return (x - curve) ** 2 + 0.005 * radius**2

    return Problem("spiral", pieces, point(1.41831, -4.79462), 0.0, minimiser=point(0, 0))


def madsen() -> Problem:
    """Madsen's problem. Its two minimisers are mirror images."""

    def pieces(x: Tensor) -> Tensor:
        a, b = x
        return torch.stack([x @ x + a * b, a.sin(), b.cos()])

    return Problem("madsen", pieces, point(3, 1), 0.6164324355608, MaxAbs(), SLSQP)


def shor() -> Problem:
    """Shor's problem: the largest weighted squared distance to ten points."""
    data = Constants(
        [1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5],
        [
            [0, 2, 1, 1, 3, 0, 1, 1, 0, 1],
            [0, 1, 2, 4, 2, 2, 1, 0, 0, 1],
            [0, 1, 1, 1, 1, 1, 1, 1, 2, 2],
            [0, 1, 1, 2, 0, 0, 1, 2, 1, 0],
            [0, 3, 2, 2, 1, 1, 1, 1, 0, 0],
        ],
    )

    def pieces(x: Tensor) -> Tensor:
        weights, centres = data.like(x)
        return weights * (x[:, None] - centres).square().sum(0)

    return Problem("shor", pieces, point(0, 0, 0, 0, 1), 22.60016209577, source=SLSQP)


def maxquad() -> Problem:
    """Lemaréchal's five convex quadratics in ten variables."""
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    upper = np.triu(np.exp(i / j) * np.cos(i * j) * np.sin(k), 1)
    off_diagonal = upper + upper.transpose(0, 2, 1)
    diagonal = i / 10 * np.abs(np.sin(k)) + np.abs(off_diagonal).sum(2, keepdims=True)
    data = Constants(off_diagonal + diagonal * np.eye(10), (np.exp(i / k) * np.sin(i * k))[..., 0])

    def pieces(x: Tensor) -> Tensor:
        quadratic, linear = data.like(x)
        return (quadratic @ x - linear) @ x

    return Problem("maxquad", pieces, point(*[1] * 10), -0.8414083345964, source=SLSQP)


def maxq() -> Problem:
    """The largest of twenty squares. Every gradient vanishes at the minimiser."""
    start = point(*range(1, 11), *range(-11, -21, -1))
    return Problem("maxq", torch.square, start, 0.0, minimiser=torch.zeros_like(start))


def polak1() -> Problem:
    """Polak's two exponentials, with a long flat valley between them."""
    data = Constants([1e-3, 1], [[0, 1], [0, -1]])

    def pieces(x: Tensor) -> Tensor:
        weights, centres = data.like(x)
        return torch.exp((x - centres).square() @ weights)

    return Problem("polak1", pieces, point(50, 0.05), math.e, minimiser=point(0, 0))


def polak2() -> Problem:
    """The same in ten variables, one of them scaled by 1e-4."""
    data = Constants([1e-8, 1, 1, 4, *[1] * 6], np.outer([2, -2], np.eye(10)[1]))

    def pieces(x: Tensor) -> Tensor:
        weights, centres = data.like(x)
        return torch.exp((x - centres).square() @ weights)

    start = point(100, *[0.1] * 9)
    return Problem("polak2", pieces, start, math.exp(4), minimiser=torch.zeros_like(start))


def polak3() -> Problem:
    """Polak's ten sums of exponentials in eleven variables."""
    i, j = np.arange(10), np.arange(1, 12)
    data = Constants(1 / j, np.sin(i[:, None] + 2 * j))

    def pieces(x: Tensor) -> Tensor:
        weights, centres = data.like(x)
        return (x - centres).square().exp() @ weights

    return Problem("polak3", pieces, point(*[1] * 11), 5.933003348702, source=SLSQP)


CLASSICS = [
    cb2(),
    cb3(),
    dem(),
    crescent(),
    spiral(),
    madsen(),
    shor(),
    maxquad(),
    maxq(),
    polak1(),
    polak2(),
    polak3(),
]
