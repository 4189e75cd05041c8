"""Worst-group accuracy on new data, when a colour gives most labels away: fit, Adam and group DRO.

The task is whether a digit is below 5. Its colour tells that on 95% of the training and validation
rows, and on half of the test rows. Adam and group DRO each try a grid, and keep the checkpoint with
the best worst-group accuracy on the validation rows.
"""

import copy
import itertools
import time
from pathlib import Path

import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from torch_srd import evaluate, fit, group_means

OUTPUT = Path("runs/held_out")
pixels, digits = load_digits(return_X_y=True)
torch.manual_seed(0)


def painted(rows, agreement):
    x, y = torch.tensor(pixels / 16).float()[rows], torch.tensor(digits < 5).long()[rows]
    colour = torch.where(torch.rand(len(y)) < agreement, y, 1 - y)
    channels = (1 + F.one_hot(colour))[:, :, None] * x[:, None] / 2
    return channels.flatten(1), y, {"low": y, "red": colour}


train, validation, test = map(
    painted, torch.randperm(1797).split([800, 500, 497]), (0.95, 0.95, 0.5)
)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(128, 32), nn.ReLU(), nn.Linear(32, 2))


def losses(model, batch):
    return F.cross_entropy(model(batch[0]), batch[1], reduction="none")


def errors_of(model):
    return lambda batch: group_means(model(batch[0]).argmax(dim=1) != batch[1], batch[2])


def worst_accuracy(model, data):
    return 1 - evaluate(errors_of(model), data).value


def with_fit():
    model = network()
    group_losses = lambda batch: group_means(losses(model, batch), batch[2])
    with SummaryWriter(OUTPUT) as writer:
        result = fit(model, group_losses, train, validation, metric=errors_of(model), writer=writer)
    result.plot().savefig(OUTPUT / "fit.png")
    return model


def with_adam(weight_steps=(None,)):
    """With a step for the groups' weights, this is Sagawa and others' group DRO."""
    best, grid = (-1.0, None), list(itertools.product((1e-3, 1e-2, 1e-1), weight_steps))
    for decay, eta in tqdm(grid, desc="grid"):
        model, logits = network(), torch.zeros(4)
        opt = torch.optim.Adam(model.parameters(), 0.01, weight_decay=decay)
        for step in range(1, 201):
            opt.zero_grad()
            if eta is None:
                losses(model, train).mean().backward()
            else:
                means = group_means(losses(model, train), train[2])
                (logits.add_(means.detach(), alpha=eta).softmax(0) @ means).backward()
            opt.step()
            if step % 10 == 0 and (accuracy := worst_accuracy(model, validation)) > best[0]:
                best = accuracy, copy.deepcopy(model)
    return best[1]


lines = ["", "Worst-group accuracy on the test rows:"]
for name, run in (
    ("Adam", with_adam),
    ("group DRO", lambda: with_adam((0.02, 0.2))),
    ("fit", with_fit),
):
    started, model = time.perf_counter(), run()
    lines.append(
        f"{name:<10} {worst_accuracy(model, test):.1%} in {time.perf_counter() - started:.1f} s"
    )
print(*lines, f"Saved {OUTPUT / 'fit.png'}. To see the curves: tensorboard --logdir runs", sep="\n")
