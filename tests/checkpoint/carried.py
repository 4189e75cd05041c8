"""A run as `torch.distributed.checkpoint` carries it. Run as a script, it stores that in a file.

`python -m tests.checkpoint.carried FILE` is how a release gets its fixture. The file holds what
the helpers hand to `save`, whose own files would not open under every PyTorch.
"""

import os
import sys
from contextlib import contextmanager
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict
from torch.distributed.fsdp import fully_shard

from torch_srd import RobustLoss, SRDescent, group_means

from .runs import wave


@contextmanager
def one_rank():
    with mock.patch.dict(
        os.environ, GLOO_SOCKET_IFNAME="lo0" if sys.platform == "darwin" else "lo"
    ):
        dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        yield
    finally:
        dist.destroy_process_group()


class Learner:
    def __init__(self, sharded=False, model=None, dtype=torch.float64, **options):
        self.dtype = dtype
        self.model = model or nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 1))
        for parameter in self.model.to(dtype).parameters():
            parameter.data.copy_(wave(*parameter.shape))
        if sharded:
            fully_shard(self.model, mesh=dist.init_device_mesh("cpu", (1,)))
        self.opt = SRDescent(self.model.parameters(), **{"batches": "mini", **options})

    def advance(self, start, stop):
        """Return the steps' values."""
        values = []
        for x in wave(stop, 12, 3)[start:].to(self.dtype):
            losses = lambda x=x: (self.model(x).squeeze(1) - x.prod(dim=1)).square()
            self.opt.step(lambda losses=losses: group_means(losses(), torch.arange(12) % 3))
            values.append(self.opt.info.value)
        return values

    def state(self, **options):
        parts = get_state_dict(self.model, self.opt, options=StateDictOptions(**options))
        return dict(zip(("model_state_dict", "optim_state_dict"), parts))


def holder(groups=0):
    """A module with a `RobustLoss` that has seen so many groups, whose losses are 1, 2, 3, ..."""
    module = nn.ModuleDict({"net": nn.Linear(2, 1), "criterion": RobustLoss()})
    if groups:
        module.criterion(torch.arange(groups) + 1.0, [f"site {k}" for k in range(groups)])
    return module


if __name__ == "__main__":
    stored = {"holder": holder(3).state_dict()}
    with one_rank():
        for name in ("plain", "sharded"):
            learner = Learner(sharded=name == "sharded")
            learner.advance(0, 4)
            stored[name] = learner.state(full_state_dict=True)
    torch.save(stored, sys.argv[1])
