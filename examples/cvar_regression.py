"""Predict doctor visits so that the worst 10% of the squared errors are as small as can be."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from statsmodels.datasets import randhie
from torch.utils.tensorboard import SummaryWriter

from torch_srd import CVaR, Mean, SRDescent, log_to_tensorboard

OUTPUT = Path("runs/randhie")
data = randhie.load_pandas()
x = torch.tensor(data.exog.to_numpy(dtype=float))
y = torch.tensor(data.endog.to_numpy(dtype=float))


def fit(name, objective):
    torch.manual_seed(0)
    model = torch.nn.Linear(x.shape[1], 1, dtype=torch.float64)
    opt = SRDescent(model.parameters(), objective)

    def closure():
        return (model(x).squeeze(1) - y) ** 2

    with SummaryWriter(OUTPUT / name) as writer:
        log_to_tensorboard(opt, writer)
        while not opt.done:
            opt.step(closure)
            info = opt.info
            print(f"{name} {info.step:3}: {info.value:.8f}, stationarity {info.stationarity:.1e}")
    print(f"{name}: {opt.info.status.name}")
    return closure().detach()


fractions = torch.logspace(-3, 0, 50).tolist()
for name, objective in [("mean", Mean()), ("CVaR", CVaR(0.1))]:
    errors = fit(name, objective)
    plt.loglog(fractions, [CVaR(a)(errors) for a in fractions], label=f"trained for the {name}")
plt.axvline(0.1, color="grey", linestyle=":")
plt.xlabel("worst fraction of the 20,190 records")
plt.ylabel("their mean squared error")
plt.legend()
plt.savefig(OUTPUT / "tails.png")
print(f"Saved {OUTPUT / 'tails.png'}.")
