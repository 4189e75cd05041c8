"""One small training run for each kind of state. Run as a script, it stores them in a file.

`python -m tests.checkpoint.trainings FILE NAME...` is how a new format or record gets its fixture.
Never write an old file again.
"""

import sys

import torch
from torch import nn

from tests.support import flat
from torch_srd import Constrained, CVaR, Max, SRDescent, Weighted, group_means

SETUPS = {
    "basic": (4, Max(), {"method": "basic"}),
    "adaptive": (4, CVaR(0.3), {"method": "adaptive"}),
    "dense": (4, CVaR(0.3), {}),
    "fixed": (4, CVaR(0.3), {"batches": "fixed"}),
    "limited": (70, CVaR(0.3), {"gram": "atoms", "weight_decay": 0.01}),
    "smoothed": (70, CVaR(0.3), {"weight_decay": 0.01}),
    "wide": (210, Max(), {"gram": "jacobian"}),
    "float32 vectors": (5000, Max(), {"gram": "atoms", "weight_decay": 0.01}),
    "atoms": (3, CVaR(0.3), {"gram": "atoms", "weight_decay": 0.1}),
    "minibatch": (4, Max(), {}),
    "minibatch of samples": (4, CVaR(0.3), {}),
    "minibatch of names": (4, Max(), {}),
    "minibatch of groups": (4, CVaR(0.5), {}),
    "constraints": (4, CVaR(0.3), {"bounds": (-2.0, torch.tensor(2.0))}),
    "constraints on a minibatch": (4, CVaR(0.3), {}),
    "minibatch of weighted groups": (4, CVaR(0.5), {}),
    "rotated minibatch": (210, CVaR(0.3), {}),
}


class Training:
    def __init__(self, name, dtype):
        width, objective, options = SETUPS[name]
        torch.manual_seed(0)
        self.name, self.x = name, torch.randn(24, 3, dtype=dtype)
        self.model = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 1)).to(dtype)
        self.opt = SRDescent(self.model.parameters(), objective, **options)

    def closure(self):
        losses = (self.model(self.x).squeeze(1) - self.x.prod(dim=1)).square()
        if self.name == "minibatch":
            return list(nn.functional.dropout(losses).view(4, 6).mean(dim=1))
        if self.name == "minibatch of names":
            return group_means(nn.functional.dropout(losses), [*"abc"] * 8)
        if self.name == "minibatch of groups":
            return group_means(nn.functional.dropout(losses), torch.arange(24) % 4)
        if self.name == "minibatch of weighted groups":
            means = group_means(nn.functional.dropout(losses), [*"abc"] * 8, torch.rand(24))
            return Constrained(Weighted(means, [1, 2, 3]), [means - 9, -means])
        pieces = nn.functional.dropout(losses) if "minibatch" in self.name else losses
        limit = self.model[0].weight.square().sum() - 3
        return Constrained(pieces, limit) if "constraints" in self.name else pieces

    def advance(self, start, stop):
        for step in range(start, stop):
            torch.manual_seed(step)
            self.opt.step(self.closure)
        return flat(self.model.parameters()).detach(), self.opt.state_dict()


def stored(name):
    training = Training(name, torch.float32)
    training.advance(0, 5)
    return {"model": training.model.state_dict(), "optimizer": training.opt.state_dict()}


if __name__ == "__main__":
    torch.save({name: stored(name) for name in sys.argv[2:]}, sys.argv[1])
