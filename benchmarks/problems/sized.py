"""Problems that can be made in any size, to run on both sides of the plan's sizes."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_srd import (
    L1,
    L2,
    AtMost,
    Constrained,
    CVaR,
    Max,
    MaxAbs,
    Mean,
    Objective,
    Sum,
    SumOfNorms,
    group_means,
)

from .equations import EQUATIONS, Instance

_NOISE = 0.3
_FEATURES = 10  # So many entries of a sparse truth are not zero.


@dataclass(frozen=True)
class Sized:
    parameters: list[Tensor]
    closure: Callable[[], Any]
    objective: Objective
    options: dict[str, Any] = field(default_factory=dict)
    #: A network's run is cut off after so many steps. The others run to their verdict.
    steps: int | None = None

    def using(self, **options: Any) -> "Sized":
        return replace(self, options=self.options | options)

    def padded(self, size: int) -> "Sized":
        """The same problem with unused parameters, so that there are `size` in all."""
        spare = self.parameters[0].new_zeros(size - sum(p.numel() for p in self.parameters))
        return replace(self, parameters=[*self.parameters, spare.requires_grad_()])


def _normal(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def _zeros(*shape: int) -> Tensor:
    return torch.zeros(shape, dtype=torch.float64, requires_grad=True)


def _sparse_regression(rows: int, size: int) -> tuple[Tensor, Callable[[], Tensor]]:
    """Its first columns, and so its answer, hardly depend on `size`."""
    noise, design, x = 0.1 * _normal(rows), _normal(size, rows).T.contiguous(), _zeros(size)
    targets = design[:, :_FEATURES].sum(dim=1) + noise
    return x, lambda: (design @ x - targets).square()


def lasso(rows: int, size: int) -> Sized:
    x, losses = _sparse_regression(rows, size)
    return Sized([x], lambda: (losses(), 0.1 * x), Sum(Mean(), L1()))


def l1_ball(rows: int, size: int) -> Sized:
    x, losses = _sparse_regression(rows, size)
    return Sized([x], lambda: Constrained(losses(), AtMost(L1(), x, _FEATURES / 2)), Mean())


def signal(size: int) -> Sized:
    """Total variation."""
    noisy, x = torch.arange(size) * 8 // size % 2 + _NOISE * _normal(size), _zeros(size)
    return Sized([x], lambda: ((x - noisy).square(), 2 / size * x.diff()), Sum(Mean(), L1()))


def image(side: int) -> Sized:
    """Isotropic total variation."""
    stripes = torch.arange(side) * 4 // side % 2
    noisy, x = stripes[:, None] * stripes + _NOISE * _normal(side, side), _zeros(side, side)

    def pieces() -> tuple[Tensor, Tensor]:
        slopes = torch.stack([x.diff(dim=0)[:, :-1], x.diff(dim=1)[:-1]], dim=2)
        return (x - noisy).square().sum() / 2, _NOISE * slopes

    return Sized([x], pieces, Sum(Max(), SumOfNorms()))


def sparse_rows(size: int, entries: int, banded: bool = True) -> Sized:
    """An L1 penalty on rows with so many entries each, side by side or anywhere."""
    noisy, weights, x = _normal(size), _normal(size, entries) / entries**0.5, _zeros(size)
    anywhere = torch.randint(size, (size, entries))
    places = (torch.arange(size)[:, None] + torch.arange(entries)) % size if banded else anywhere
    pieces = lambda: ((x - noisy).square(), (weights * x[places]).sum(dim=1) / size)
    return Sized([x], pieces, Sum(Mean(), L1()))


def sum_of_maxima(size: int, terms: int) -> Sized:
    design, targets, x = _normal(terms, 3, size), _normal(terms, 3), _zeros(size)
    pieces = lambda: tuple(design @ x - targets)
    return Sized([x], pieces, Sum(*[Max()] * terms), {"weight_decay": 1.0})


FITS: dict[str, tuple[Objective, Callable[[Tensor], Tensor]]] = {
    "least squares": (Mean(), torch.square),
    "CVaR": (CVaR(0.3), torch.square),
    "MaxAbs": (MaxAbs(), torch.clone),
    "L1": (L1(), torch.clone),
    "L2": (L2(), torch.clone),
}


def fit(kind: str, rows: int, size: int, dtype: torch.dtype = torch.float64) -> Sized:
    objective, loss = FITS[kind]
    design = _normal(size, rows).T.contiguous().to(dtype)
    targets = (_normal(rows) + design @ _normal(size).to(dtype) / size**0.5).to(dtype)
    x = torch.zeros(size, dtype=dtype, requires_grad=True)
    return Sized([x], lambda: loss(design @ x - targets), objective)


def bounded_fit(kind: str, rows: int, size: int) -> Sized:
    """The targets are out of reach, so that most entries end on a bound."""
    objective, loss = FITS[kind]
    targets = (3 + size / max(rows, 30) ** 0.5 / size**0.5) * size**0.5 * _normal(rows)
    design, x = _normal(size, rows).T.contiguous(), _zeros(size)
    return Sized([x], lambda: loss(design @ x - targets), objective, {"bounds": (-0.1, 0.1)})


def quadratics(pieces: int, size: int) -> Sized:
    """The largest of some diagonal quadratics."""
    scales, centres, x = _normal(pieces, size).div(2).exp(), _normal(pieces, size), _zeros(size)
    return Sized([x], lambda: (scales * (x - centres).square()).mean(dim=1), Max())


def network(samples: int, widths: list[int], groups: int, steps: int = 25) -> Sized:
    """A tanh network on a noisy teacher. Without `groups`, the risk is CVaR."""
    inputs, labels = torch.randn(samples, widths[0]), torch.arange(samples) % max(groups, 1)
    teacher = torch.randn(widths[0], widths[-1]) / widths[0] ** 0.5
    classes = (inputs @ teacher + 0.1 * torch.randn(samples, widths[-1])).argmax(dim=1)
    layers = [each for pair in zip(widths, widths[1:]) for each in (nn.Linear(*pair), nn.Tanh())]
    model = nn.Sequential(*layers[:-1])

    def pieces() -> Tensor:
        losses = F.cross_entropy(model(inputs), classes, reduction="none")
        return group_means(losses, labels) if groups else losses

    objective = Max() if groups else CVaR(0.1)
    return Sized([*model.parameters()], pieces, objective, {"weight_decay": 1e-3}, steps)


def equation(width: int, steps: int = 30, penalty: float = 0.0) -> Sized:
    """Poisson's, as one scalar loss."""
    instance = Instance(EQUATIONS[0], 0, width, points=300)
    parameters = [*instance.network.parameters()]

    def loss() -> Tensor:
        squares = sum(each.square().sum() for each in instance.residuals())
        return squares + penalty * sum(p.abs().sum() for p in parameters) if penalty else squares

    return Sized(parameters, loss, Max(), steps=steps)


def curve(samples: int, unit: float = 1.0, steps: int = 60) -> Sized:
    """A regression without noise, whose inputs go up to `unit`."""
    layers = nn.Linear(1, 20), nn.Tanh(), nn.Linear(20, 20), nn.Tanh(), nn.Linear(20, 1)
    model, inputs = nn.Sequential(*layers).double(), torch.linspace(0, 1, samples).double()[:, None]
    with torch.no_grad():
        model[0].weight /= unit
    pieces = lambda: (model(unit * inputs) - (2 * math.pi * inputs).sin()).square()
    return Sized([*model.parameters()], pieces, Mean(), steps=steps)
