"""A spurious feature among many noisy ones. Run as a module, it stores a tuner's state."""

import sys

import torch
import torch.nn.functional as F
from torch import nn

from torch_srd import SRDescent, ValidationTuner, group_means


def rows(count, agreement, seed):
    """The first feature alone is right on 84% of every group."""
    generator = torch.Generator().manual_seed(seed)
    y = torch.arange(count) % 2
    cue = torch.where(torch.rand(count, generator=generator) < agreement, y, 1 - y)
    x = torch.randn(count, 30, generator=generator, dtype=torch.float64)
    x[:, 0] += 2 * y - 1
    x[:, 1] = 2 * cue - 1
    return x, y, 2 * y + cue


TRAIN, VALIDATION, TEST = rows(400, 0.9, 0), rows(400, 0.9, 1), rows(4000, 0.5, 2)
BATCHES = list(zip(*(column.split(50) for column in TRAIN)))


def network(scale=1.0):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(30, 12), nn.Tanh(), nn.Linear(12, 2)).double()
    losses = lambda batch: scale * F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    fn = lambda batch: group_means(losses(batch), batch[2])
    fn.losses = losses
    fn.errors = lambda batch: group_means(model(batch[0]).argmax(dim=1) != batch[1], batch[2])
    return model, fn


class Run:
    def __init__(self, batches):
        self.model, self.fn = network()
        self.opt, self.batches = SRDescent(self.model.parameters()), batches
        self.tuner = ValidationTuner(self.opt, self.model, self.fn, VALIDATION)

    def train(self, epochs):
        for _ in range(epochs):
            for batch in self.batches:
                self.opt.step(lambda batch=batch: self.fn(batch))
            self.tuner.step()
        return self

    def state(self):
        return [each.state_dict() for each in (self.model, self.opt, self.tuner)]

    def load(self, state):
        for each, saved in zip((self.model, self.opt, self.tuner), state):
            each.load_state_dict(saved)
        return self


if __name__ == "__main__":
    torch.save(Run([TRAIN]).train(7).state(), sys.argv[1])
