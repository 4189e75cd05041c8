"""Train a network on digits for its worst class, then for its worst 10% of samples, beside Adam."""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import trange

from torch_srd import CVaR, Max, SRDescent, group_means, log_to_tensorboard

OUTPUT, DECAY = Path("runs/digits"), 1e-3
pixels, classes = load_digits(return_X_y=True)
x, y = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(classes)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))


def sample_losses(model):
    return F.cross_entropy(model(x), y, reduction="none")


def class_losses(model):
    return group_means(sample_losses(model), y)


def train_srd(name, pieces, objective):
    model, history = network(), []
    opt = SRDescent(model.parameters(), objective, weight_decay=DECAY)
    with SummaryWriter(OUTPUT / name) as writer, trange(25, desc=f"{name}, SRDescent") as bar:
        log_to_tensorboard(opt, writer)
        for _ in bar:
            opt.step(lambda: pieces(model))
            history.append((time.perf_counter(), opt.info.value))
            bar.set_postfix(value=opt.info.value, stationarity=opt.info.stationarity, refresh=False)
            if opt.done:
                break
    return history


def train_adam(name, pieces, objective):
    model, history = network(), []
    opt = torch.optim.Adam(model.parameters(), lr=0.02)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 1000)
    for _ in trange(1000, desc=f"{name}, Adam"):
        opt.zero_grad()
        decay = DECAY / 2 * sum(p.square().sum() for p in model.parameters())
        loss = objective(pieces(model)) + decay
        loss.backward()
        opt.step()
        schedule.step()
        history.append((time.perf_counter(), loss.item()))
    return history


figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
tasks = [("worst-class", class_losses, Max()), ("CVaR", sample_losses, CVaR(0.1))]
for axis, task in zip(axes, tasks):
    for label, train in [("SRDescent", train_srd), ("Adam", train_adam)]:
        times, values = zip(*train(*task))
        print(f"{task[0]} loss, {label}: {values[-1]:.4f} in {times[-1] - times[0]:.1f} s")
        axis.semilogy([t - times[0] for t in times], values, label=label)
    axis.set(title=f"{task[0]} loss on digits", xlabel="seconds", ylabel="loss + weight decay")
    axis.legend()
figure.savefig(OUTPUT / "losses.png")
print(f"Saved {OUTPUT / 'losses.png'}. To see stationarity: tensorboard --logdir runs")
