"""Worst-class training on digits, with each class spread over the processes.

torchrun --nproc-per-node=2 examples/several_processes.py
"""

import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch.nn.parallel import DistributedDataParallel

from torch_srd import SRDescent, group_means

dist.init_process_group("gloo")
rank = dist.get_rank()
own = slice(rank, None, dist.get_world_size())
pixels, classes = load_digits(return_X_y=True)
x, y = torch.tensor(pixels[own] / 16, dtype=torch.float32), torch.tensor(classes[own])

model = DistributedDataParallel(torch.nn.Linear(64, 10))
opt = SRDescent(model.parameters(), weight_decay=1e-3)

# Every rank gets the same report, so all of them leave the loop together.
while not opt.done:
    opt.step(lambda: group_means(F.cross_entropy(model(x), y, reduction="none"), y))
    if rank == 0:
        print(f"step {opt.info.step:3}: {opt.info.value:.6f} {opt.info.status.name}")
dist.destroy_process_group()
