"""Fit a trend and a season to Mauna Loa's CO2 record so that the largest error is least."""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from statsmodels.datasets import co2
from torch.utils.tensorboard import SummaryWriter

from torch_srd import MaxAbs, SRDescent, log_to_tensorboard

OUTPUT = Path("runs/co2")
record = co2.load_pandas().data.dropna()
years = torch.tensor((record.index - record.index[0]).days.to_numpy() / 365.25)
level = torch.tensor(record["co2"].to_numpy())

p = torch.tensor([300.0, 10.0, 0.05, 1.0, 0.0], dtype=torch.float64, requires_grad=True)


def errors():
    trend = p[0] + p[1] * torch.exp(p[2] * years)
    return trend + p[3] * torch.sin(2 * torch.pi * years + p[4]) - level


opt = SRDescent([p], MaxAbs())
with SummaryWriter(OUTPUT) as writer:
    log_to_tensorboard(opt, writer)
    while not opt.done:
        opt.step(errors)
        print(f"step {opt.info.step:3}: largest error {opt.info.value:.8f} ppm")
print(f"{opt.info.status.name}: {opt.info.active_pieces} of {len(level)} weeks decide the fit.")

final, decisive = errors().detach(), opt.info.weights != 0
plt.plot(record.index, final, linewidth=0.5, label="error")
plt.plot(record.index[decisive.numpy()], final[decisive], "o", label="weeks with weight")
plt.ylabel("fitted minus measured CO2 (ppm)")
plt.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
plt.savefig(OUTPUT / "errors.png")
print(f"Saved {OUTPUT / 'errors.png'}.")
