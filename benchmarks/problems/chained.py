"""The ten large test problems of Haarala, Miettinen and Mäkelä (2004), with their starts."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_srd import L1, Max, MaxAbs, Objective, Sum, SumOfMax

#: The best value known for 1,000 variables, from the same paper.
_MIFFLIN = -706.55


@dataclass(frozen=True)
class Large:
    name: str
    pieces: Callable[[Tensor], object]
    objective: Objective
    start: Tensor
    optimum: float


def _lq(x: Tensor) -> Tensor:
    a, b = x[:-1], x[1:]
    return torch.stack([-a - b, -a - b + a * a + b * b - 1], dim=1)


def _cb3(x: Tensor) -> Tensor:
    a, b = x[:-1], x[1:]
    return torch.stack([a**4 + b * b, (2 - a) ** 2 + (2 - b) ** 2, 2 * (b - a).exp()], dim=1)


def _faces(x: Tensor) -> Tensor:
    sizes = torch.cat([-x.sum()[None], x])
    return torch.where(sizes >= 0, sizes.clamp(min=0).log1p(), -(-sizes).clamp(min=0).log1p())


def _brown(x: Tensor) -> Tensor:
    a, b = x[:-1], x[1:]
    return (a.abs() ** (b * b + 1) + b.abs() ** (a * a + 1)).sum()


def _mifflin(x: Tensor) -> tuple[Tensor, Tensor]:
    circles = x[:-1] ** 2 + x[1:] ** 2 - 1
    return (2 * circles - x[:-1]).sum(), 1.75 * circles


def _crescent(x: Tensor) -> Tensor:
    circles = x[:-1] ** 2 + (x[1:] - 1) ** 2 - 1
    return torch.stack([x[1:] + circles, x[1:] - circles], dim=1)


def chained(size: int = 1000) -> list[Large]:
    index = torch.arange(1, size + 1, dtype=torch.float64)
    hilbert, ones, odd = 1 / (index[:, None] + index - 1), torch.ones_like(index), index % 2
    signed, crescent = torch.where(index <= size / 2, index, -index), 2 - 3.5 * odd
    mifflin = _MIFFLIN if size == 1000 else math.nan
    return [
        Large("MAXQ", torch.square, Max(), signed, 0.0),
        Large("MXHILB", lambda x: hilbert @ x, MaxAbs(), ones, 0.0),
        Large("chained LQ", _lq, SumOfMax(), -ones / 2, -(size - 1) * math.sqrt(2)),
        Large("chained CB3 I", _cb3, SumOfMax(), 2 * ones, 2.0 * (size - 1)),
        Large("chained CB3 II", lambda x: _cb3(x).sum(0), Max(), 2 * ones, 2.0 * (size - 1)),
        Large("active faces", _faces, MaxAbs(), ones, 0.0),
        Large("Brown 2", _brown, Max(), 1 - 2 * odd, 0.0),
        Large("chained Mifflin 2", _mifflin, Sum(Max(), L1()), -ones, mifflin),
        Large("chained crescent I", lambda x: _crescent(x).sum(0), Max(), crescent, 0.0),
        Large("chained crescent II", _crescent, SumOfMax(), crescent, 0.0),
    ]
