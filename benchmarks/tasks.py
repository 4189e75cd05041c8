"""Models on real data, with the risk to minimise."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_srd import CVaR, Max, Objective, group_means

from .networks import NETWORKS
from .problems.data import DATASETS

Rows = Tensor | slice
ALL = slice(None)


@dataclass(frozen=True)
class Task:
    """`risk` is "worst group" or "CVaR", of the worst 10%."""

    data: str
    network: str
    risk: str
    decay: float
    x: Tensor
    y: Tensor
    groups: Tensor

    @staticmethod
    def of(
        data: str, network: str, risk: str, decay: float = 1e-3, site_groups: int = 16
    ) -> "Task":
        """The groups are the classes of images, and otherwise cross binary attributes."""
        x, y = DATASETS[data]()
        if data in ("digits", "mnist"):
            groups = y
        elif data == "randhie":
            # Coinsurance, an individual deductible, and health that is at best fair.
            groups = 4 * (x[:, 0] > 0) + 2 * (x[:, 1] > 0) + (x[:, 7:9] > 0).any(dim=1)
            # The counts have so long a tail that a few people would be the whole risk.
            y = (1 + (y - y.min()) / y.unique().diff().min()).log()
        elif data == "affairs":
            # How religious, and whether there are children.
            groups = 2 * x[:, 4].unique(return_inverse=True)[1] + (x[:, 3] > x[:, 3].min())
        elif data == "sites":
            groups = x[:, 0].unique(return_inverse=True)[1] * site_groups // 200
        else:
            groups = 2 * (x[:, 1] > 0) + (y if data == "breast_cancer" else x[:, 0] > 0)
        y = y.float() if y.is_floating_point() else y
        data = data if site_groups == 16 else f"{site_groups} {data}"
        return Task(data, network, risk, decay, x.float(), y, groups.unique(return_inverse=True)[1])

    def __str__(self) -> str:
        return f"{self.data}, {self.network}, {self.risk}, decay {self.decay:g}"

    def subset(self, rows: Rows) -> "Task":
        return replace(
            self, x=self.x[rows].clone(), y=self.y[rows].clone(), groups=self.groups[rows].clone()
        )

    @property
    def objective(self) -> Objective:
        return CVaR(0.1) if self.risk == "CVaR" else Max()

    def model(self, seed: int) -> nn.Module:
        torch.manual_seed(seed)
        outputs = 1 if self.y.is_floating_point() else int(self.y.max()) + 1
        return NETWORKS[self.network](self.x.shape[1], outputs)

    def losses(self, model: nn.Module, rows: Rows = ALL) -> Tensor:
        outputs, targets = model(self.x[rows]), self.y[rows]
        if targets.is_floating_point():
            return (outputs.squeeze(1) - targets).square()
        return F.cross_entropy(outputs, targets, reduction="none")

    def pieces(self, model: nn.Module, rows: Rows = ALL) -> Tensor:
        losses = self.losses(model, rows)
        return losses if self.risk == "CVaR" else group_means(losses, self.groups[rows])

    @torch.no_grad()
    def penalty(self, model: nn.Module) -> float:
        return self.decay / 2 * sum(float(p.square().sum()) for p in model.parameters())

    @torch.no_grad()
    def value(self, model: nn.Module) -> float:
        with _evaluating(model):
            return float(self.objective(self.pieces(model))) + self.penalty(model)

    @torch.no_grad()
    def worst_group(self, model: nn.Module) -> tuple[float, float]:
        """The highest mean loss of any group, and the lowest accuracy, which a regression lacks."""
        with _evaluating(model):
            outputs = model(self.x)
        loss = float(group_means(self.losses(lambda _: outputs), self.groups).max())
        if self.y.is_floating_point():
            return loss, math.nan
        correct = outputs.argmax(dim=1) == self.y
        return loss, float(group_means(correct.float(), self.groups).min())


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    model.eval()
    yield
    model.train()
