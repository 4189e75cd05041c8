"""Chebyshev fits: minimise the largest absolute residual of a model.

Bard's, Kowalik and Osborne's, Davidon's, El-Attar's and the OET problems follow Lukšan and Vlček's
collection. The optima were computed for the functions as stated here.
"""

import numpy as np
import torch
from torch import Tensor

from torch_srd import MaxAbs

from .problem import SLSQP, Constants, Problem, point


def bard() -> Problem:
    """Bard's rational model. The minimiser is not unique."""
    u = np.arange(1, 16)
    y = [0.14, 0.18, 0.22, 0.25, 0.29, 0.32, 0.35, 0.39, 0.37, 0.58, 0.73, 0.96, 1.34, 2.1, 4.39]
    data = Constants(u, np.column_stack([16 - u, np.minimum(u, 16 - u)]), y)

    def pieces(x: Tensor) -> Tensor:
        numerator, basis, target = data.like(x)
        return x[0] + numerator / (basis @ x[1:]) - target

    return Problem("bard", pieces, point(1, 1, 1), 0.05081632653061, MaxAbs(), SLSQP)


def kowalik_osborne() -> Problem:
    """Kowalik and Osborne's rational model of an enzyme reaction."""
    data = Constants(
        [4, 2, 1, 0.5, 0.25, 0.167, 0.125, 0.1, 0.0833, 0.0714, 0.0625],
        [0.1957, 0.1947, 0.1735, 0.16, 0.0844, 0.0627, 0.0456, 0.0342, 0.0323, 0.0235, 0.0246],
    )

    def pieces(x: Tensor) -> Tensor:
        u, target = data.like(x)
        a, b, c, d = x
        return a * u * (u + b) / (u * (u + c) + d) - target

    start = point(0.25, 0.39, 0.415, 0.39)
    return Problem("kowalik_osborne", pieces, start, 0.00808436838604, MaxAbs(), SLSQP)


def davidon2() -> Problem:
    """Davidon's second problem, whose residuals stay large."""
    grid = np.arange(1, 21) / 5
    data = Constants(grid, np.exp(grid), np.sin(grid), np.cos(grid))

    def pieces(x: Tensor) -> Tensor:
        t, exp, sin, cos = data.like(x)
        a, b, c, d = x
        return (a + b * t - exp) ** 2 + (c + d * sin - cos) ** 2

    return Problem("davidon2", pieces, point(25, 5, -5, -1), 115.706439521, MaxAbs(), SLSQP)


def el_attar() -> Problem:
    """El-Attar's model reduction: a damped cosine and an exponential fit an impulse response."""
    grid = np.linspace(0, 5, 51)
    decay = np.exp(-grid) / 2 - np.exp(-2 * grid) + np.exp(-3 * grid) / 2
    ringing = 1.5 * np.exp(-1.5 * grid) * np.sin(7 * grid) + np.exp(-2.5 * grid) * np.sin(5 * grid)
    data = Constants(grid, decay + ringing)

    def pieces(x: Tensor) -> Tensor:
        t, target = data.like(x)
        a, b, c, d, e, f = x
        return a * torch.exp(-b * t) * torch.cos(c * t + d) + e * torch.exp(-f * t) - target

    return Problem("el_attar", pieces, point(2, 2, 7, 0, -2, 1), 0.03490492653638, MaxAbs(), SLSQP)


def oet5() -> Problem:
    """Fit √t on [1/4, 1] by a constant minus the square of a quadratic."""
    grid = np.linspace(0.25, 1, 21)
    data = Constants(np.vander(grid, 3), np.sqrt(grid))

    def pieces(x: Tensor) -> Tensor:
        powers, target = data.like(x)
        return x[3] - (powers @ x[:3]) ** 2 - target

    return Problem("oet5", pieces, point(1, 1, 1, 1), 0.00263597349737, MaxAbs(), SLSQP)


def oet6() -> Problem:
    """Fit 1/(1 + t) on [-1/2, 1/2] by a sum of two exponentials."""
    grid = np.linspace(-0.5, 0.5, 21)
    data = Constants(grid[:, None], 1 / (1 + grid))

    def pieces(x: Tensor) -> Tensor:
        t, target = data.like(x)
        return torch.exp(t * x[2:]) @ x[:2] - target

    return Problem("oet6", pieces, point(1, 1, -3, -1), 0.002016075379394, MaxAbs(), SLSQP)


def rational_exp() -> Problem:
    """Fit exp on [-1, 1] by a ratio of two quadratics."""
    grid = np.linspace(-1, 1, 41)
    data = Constants(np.column_stack([grid, grid**2]), np.exp(grid))

    def pieces(x: Tensor) -> Tensor:
        powers, target = data.like(x)
        return (x[0] + powers @ x[1:3]) / (1 + powers @ x[3:]) - target

    return Problem("rational_exp", pieces, point(1, 1, 0, 0, 0), 8.6191517969e-5, MaxAbs(), SLSQP)


def two_exponentials() -> Problem:
    """Fit 1/t on [1, 10] by a sum of two decaying exponentials."""
    grid = np.geomspace(1, 10, 60)
    data = Constants(-grid[:, None], 1 / grid)

    def pieces(x: Tensor) -> Tensor:
        minus_t, target = data.like(x)
        return torch.exp(minus_t * x[2:]) @ x[:2] - target

    return Problem(
        "two_exponentials", pieces, point(0.5, 1, 0.2, 1), 0.008744686032529, MaxAbs(), SLSQP
    )


def polynomial() -> Problem:
    """Fit t⁶ by lower powers. The best residual is Chebyshev's polynomial T₆/32."""
    # The grid holds the extrema of T₆, so the optimum is that of the whole interval.
    grid = np.cos(np.linspace(0, np.pi, 37))
    data = Constants(np.vander(grid, 6), grid**6)

    def pieces(x: Tensor) -> Tensor:
        powers, target = data.like(x)
        return powers @ x - target

    best = point(0, 48, 0, -18, 0, 1) / 32
    return Problem("polynomial", pieces, torch.zeros_like(best), 1 / 32, MaxAbs(), minimiser=best)


FITS = [
    bard(),
    kowalik_osborne(),
    davidon2(),
    el_attar(),
    oet5(),
    oet6(),
    rational_exp(),
    two_exponentials(),
    polynomial(),
]
