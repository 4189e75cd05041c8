"""Differential equations with known solutions, on the cube [−1, 1]ᵈ, and functions to fit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

PI = math.pi
#: Takes u, its first derivatives, and its second derivatives along each axis.
Operator = Callable[[Tensor, Sequence[Tensor], Sequence[Tensor]], Tensor]


class Sine(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return torch.sin(x)


@dataclass(frozen=True)
class Equation:
    """`operator`(u) = `operator`(`solution`). In an equation that `evolves`, the last axis is time.

    The operator takes second derivatives along the first `curved` axes. None is the identity.
    """

    name: str
    dimensions: int
    activation: type[nn.Module]
    solution: Callable[..., Tensor]
    operator: Operator | None = None
    curved: int = 0
    evolves: bool = False

    def truth(self, x: Tensor) -> Tensor:
        return self.solution(*x.unbind(-1))

    def applied(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """Apply the operator as users do, by `torch.autograd.grad`."""
        if self.operator is None:
            return function(x)
        x = x.detach().requires_grad_()
        slopes = lambda y: torch.autograd.grad(y.sum(), x, create_graph=True)[0].unbind(1)
        first = slopes(u := function(x))
        return self.operator(u, first, [slopes(first[k])[k] for k in range(self.curved)])


def _laplacian(_: Tensor, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
    return sum(second[1:], second[0])


#: The first three were used to choose the constants.
EQUATIONS = [
    Equation(
        "Poisson", 2, nn.Tanh, lambda x, y: (PI * x).sin() * (2 * PI * y).sin(), _laplacian, 2
    ),
    Equation(
        "convection",
        2,
        nn.Tanh,
        lambda x, t: (PI * x - 8 * t).sin(),
        lambda u, d, dd: d[1] + 8 / PI * d[0],
        evolves=True,
    ),
    Equation(
        "Burgers",
        2,
        nn.SiLU,
        lambda x, t: 0.5 - (5 * (x - 0.5 * t)).tanh(),
        lambda u, d, dd: d[1] + u * d[0] - 0.1 * dd[0],
        curved=1,
        evolves=True,
    ),
    Equation(
        "Helmholtz",
        2,
        Sine,
        lambda x, y: (PI * x).sin() * (3 * PI * y).cos() * (x * y).exp(),
        lambda u, d, dd: dd[0] + dd[1] + u,
        curved=2,
    ),
    Equation(
        "Allen-Cahn",
        2,
        nn.Tanh,
        lambda x, t: (4 * x * (1.5 + t) - 1).tanh() * (PI * x / 2).cos(),
        lambda u, d, dd: d[1] - 0.05 * dd[0] + u**3 - u,
        curved=1,
        evolves=True,
    ),
    Equation(
        "cubic Poisson in 3D",
        3,
        nn.SiLU,
        lambda x, y, z: (2 * x + y).sin() * (2 * z).cos() / (2 + y * z),
        lambda u, d, dd: dd[0] + dd[1] + dd[2] - u**3,
        curved=3,
    ),
    Equation(
        "sinh-Gordon",
        1,
        Sine,
        lambda x: (12 * x * x).sin() + x,
        lambda u, d, dd: dd[0] - 10 * u.sinh(),
        curved=1,
    ),
]
FUNCTIONS = [
    Equation("Runge", 1, nn.Tanh, lambda x: 1 / (1 + 25 * x * x) + (9 * x).sin() / 4),
    Equation("ripple", 2, nn.SiLU, lambda x, y: (4 * (x * x + y * y)).cos() * (x / 2).exp()),
    Equation("ridge", 2, Sine, lambda x, y: (3 * x + 2 * y * y).tanh() + (3 * x * y).sin()),
]


class Instance:
    """A network with its points. A function to fit has a grid, and no boundary."""

    def __init__(self, equation: Equation, seed: int, width: int = 34, points: int = 1200) -> None:
        torch.manual_seed(seed)
        self.equation, size, activation = equation, equation.dimensions, equation.activation
        layers = nn.Linear(size, width), activation(), nn.Linear(width, width), activation()
        self.network = nn.Sequential(*layers, nn.Linear(width, 1)).double()
        self.inside = 2 * torch.rand(points, size).double() - 1
        self.boundary = self._boundary(2 if size == 1 else points * size // 12)
        if equation.operator is None:
            self.inside, self.boundary = _grid(size, points), self.boundary[:0]
        self.source = equation.applied(equation.truth, self.inside).detach()
        self.boundary_values = equation.truth(self.boundary)

    def _boundary(self, count: int) -> Tensor:
        size, rows = self.equation.dimensions, torch.arange(count)
        x, faces = (
            2 * torch.rand(count, size).double() - 1,
            rows % (2 * size - self.equation.evolves),
        )
        x[rows, faces // 2] = 2.0 * (faces % 2).double() - 1
        return x

    def u(self, x: Tensor) -> Tensor:
        return self.network(x)[:, 0]

    def residuals(self) -> list[Tensor]:
        inside = self.equation.applied(self.u, self.inside) - self.source
        return [inside, self.u(self.boundary) - self.boundary_values][
            : 1 + bool(len(self.boundary))
        ]

    @torch.no_grad()
    def error(self) -> float:
        """On a finer grid: relative in L2 for an equation, and the largest for a function."""
        x = _grid(self.equation.dimensions, 10_000)
        errors, truth = self.u(x.to(self.inside)) - self.equation.truth(x), self.equation.truth(x)
        return float(errors.norm() / truth.norm() if self.equation.operator else errors.abs().max())


def _grid(dimensions: int, points: int) -> Tensor:
    axis = torch.linspace(-1, 1, round(points ** (1 / dimensions)), dtype=torch.float64)
    return torch.cartesian_prod(*[axis] * dimensions).view(-1, dimensions)
