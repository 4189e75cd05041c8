"""Diagnose tumours well under every reweighting of the patients within a chi-square ball."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_breast_cancer
from torch.utils.tensorboard import SummaryWriter

from torch_srd import ChiSquare, SRDescent, log_to_tensorboard

OUTPUT = Path("runs/breast_cancer")
x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
x = (x - x.mean(dim=0)) / x.std(dim=0)


def fit(radius):
    torch.manual_seed(0)
    model = torch.nn.Linear(x.shape[1], 1, dtype=torch.float64)
    opt = SRDescent(model.parameters(), ChiSquare(radius=radius), weight_decay=0.01)

    def closure():
        return F.binary_cross_entropy_with_logits(model(x).squeeze(1), y.double(), reduction="none")

    with SummaryWriter(OUTPUT / f"radius {radius}") as writer:
        log_to_tensorboard(opt, writer)
        while not opt.done:
            opt.step(closure)
    info = opt.info
    print(f"radius {radius}: {info.status.name} at {info.value:.6f} after {info.step} steps")
    return closure().detach()


shifts = torch.logspace(-2, 1.5, 40).tolist()
for radius in (0, 0.5, 5):
    losses = fit(radius)
    risks = [ChiSquare(radius=shift)(losses) for shift in shifts]
    plt.loglog(shifts, risks, label=f"trained for radius {radius}")
plt.xlabel("chi-square divergence of the reweighting")
plt.ylabel("worst expected loss")
plt.legend()
plt.savefig(OUTPUT / "risk.png")
print(f"Saved {OUTPUT / 'risk.png'}.")
