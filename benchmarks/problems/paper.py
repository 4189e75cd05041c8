"""Problems from section 6 of Li and Cui, "Subgradient Regularization" (arXiv 2505.07143)."""

import math

import torch
from torch import Tensor

from torch_srd import L1, MarginalQP, Mean, Min, Sum

from .problem import Constants, Problem


def max_of_quadratics(n: int, m: int, seed: int) -> Problem:
    """Return the maximum of m convex quadratics gᵢ·x + xᵀHᵢx/2 in n variables (section 6.1).

    Zero is a strict convex combination of the first ⌊m/2⌋ slopes gᵢ, which makes x = 0 the
    minimiser, and the m slopes are affinely dependent, which makes it degenerate. The paper leaves
    the distributions open. Here the free slopes and the start are standard normal, and
    Hᵢ = BᵢBᵢᵀ/n for a standard normal n × n matrix Bᵢ.
    """
    if n < 1 or m < 2:
        raise ValueError(f"max_of_quadratics needs n >= 1 and m >= 2, got n={n} and m={m}")
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    start = torch.randn(n, **draw)
    slopes = torch.randn(m, n, **draw)

    half = m // 2
    convex = torch.randn(half, **draw).softmax(0)
    slopes[:half] -= convex @ slopes[:half]

    # Only the second half may move, or the first relation would break.
    affine = torch.randn(m, **draw)
    affine -= affine.mean()
    free = affine[half:]
    slopes[half:] -= torch.outer(free / (free @ free), affine @ slopes)

    factors = torch.randn(m, n, n, **draw)
    data = Constants(slopes, factors @ factors.mT / (2 * n))

    def pieces(x: Tensor) -> Tensor:
        linear, quadratic = data.like(x)
        return (linear + quadratic @ x) @ x

    name = f"max_of_quadratics_n{n}_m{m}_seed{seed}"
    return Problem(name, pieces, start, 0.0, minimiser=torch.zeros_like(start))


def chebyshev_rosenbrock(n: int, seed: int | None = None) -> Problem:
    """Return Nesterov's function (x₁ − 1)²/4 + Σ |xᵢ₊₁ − 2xᵢ² + 1| (section 6.2).

    A seed draws a standard normal start, as in the paper's Table 1. Without one the start is
    (−0.5, 0.5, −0.5, …), which gives the figures of its Table 2.
    """
    if n < 2:
        raise ValueError(f"chebyshev_rosenbrock needs n >= 2, got n={n}")
    name = f"chebyshev_rosenbrock_n{n}"
    if seed is None:
        start = torch.arange(n, dtype=torch.float64) % 2 - 0.5
    else:
        start = torch.randn(n, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
        name += f"_seed{seed}"

    def pieces(x: Tensor) -> tuple[Tensor, Tensor]:
        return (x[:1] - 1).square() / 4, x[1:] - 2 * x[:-1].square() + 1

    return Problem(name, pieces, start, 0.0, Sum(Mean(), L1()), minimiser=torch.ones_like(start))


def min_of_quadratics(n: int, m: int, seed: int, rows: int | None = None) -> Problem:
    """Return the minimum of m functions ‖Aᵢ(x − x*)‖²/2 of `rows` or n rows each (section 6.3).

    The paper leaves the distribution of Aᵢ open. Here its entries are normal with variance 1/n.
    """
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    start, solution = torch.randn(n, **draw), torch.randn(n, **draw) * n**-0.25
    matrices = torch.randn(m, rows or n, n, **draw) / n**0.5
    data = Constants(matrices, matrices @ solution)

    def pieces(x: Tensor) -> Tensor:
        matrix, target = data.like(x)
        return (matrix @ x - target).square().sum(dim=1) / 2

    name = f"min_of_quadratics_n{n}_m{m}_seed{seed}"
    return Problem(name, pieces, start, 0.0, Min(), minimiser=solution)


def marginal_function(n: int, m: int, seed: int) -> Problem:
    """Return ‖x‖⁴ + min of (c + Dx)·y + yᵀQy/2 over b − Ax − 1 ≤ Wy ≤ b − Ax (section 6.4).

    Its optimum is unknown. The paper leaves W and Q open. Here W is standard normal, and Q = BBᵀ/m
    for a standard normal m × m matrix B. The start is normal with variance 1/n.
    """
    draw = {"generator": torch.Generator().manual_seed(seed), "dtype": torch.float64}
    small = (torch.randn(shape, **draw) * m**-0.25 for shape in [(m,), (m,), (m, n), (m, n)])
    rows, factor = torch.randn(2, m, m, **draw)
    data = Constants(*small, torch.cat([rows, -rows]), factor @ factor.T / m)

    def pieces(x: Tensor) -> tuple[Tensor, ...]:
        b, c, a, d, both_sides, hessian = data.like(x)
        upper = b - a @ x
        return hessian, c + d @ x, both_sides, torch.cat([upper, 1 - upper]), (x @ x) ** 2

    name, start = f"marginal_function_n{n}_m{m}_seed{seed}", torch.randn(n, **draw) / n**0.5
    return Problem(name, pieces, start, math.nan, MarginalQP(), "unknown")
