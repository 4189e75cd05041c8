"""The scenarios of test_distributed.py. `main` is one of two gloo processes."""

import datetime
import os
import signal
import sys
from contextlib import ExitStack
from unittest import mock

import numpy as np
import pandas as pd
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.nn.functional import all_reduce
from torch.nn.parallel import DistributedDataParallel

from torch_srd import (
    KL,
    L1,
    Chunked,
    Constrained,
    CVaR,
    Max,
    Mean,
    RobustLoss,
    SRDescent,
    Sum,
    Weighted,
    evaluate,
    fit,
    group_means,
)
from torch_srd.closure.ranks import Ranks, Topic
from torch_srd.optimizer import Control
from torch_srd.pieces.offsets import Offsets

SAMPLES, SPLIT = 90, 37
# In PyTorch 2.6, a sharded model cannot make a forward pass on the CPU.
SHARDS_ON_CPU = hasattr(torch.cpu.Stream, "record_event")
# name: the kind of pieces, the objective, the network's width, and options.
CASES = {
    "samples": ("samples", CVaR(0.2), 4, {}),
    "samples, atoms": ("samples", CVaR(0.2), 400, {"weight_decay": 0.01}),
    "samples, exact": ("samples", CVaR(0.2), 100, {"gram": "atoms"}),
    "groups, exact": ("groups", Max(), 100, {"gram": "jacobian"}),
    "empty rank, layers": ("samples", CVaR(0.2), 100, {}),
    "samples, divergence": ("samples", KL(0.5), 4, {}),
    "samples, basic": ("samples", Max(), 4, {"method": "basic"}),
    "samples, priced": ("samples", Max(), 4, {"method": "adaptive", "gram": "atoms"}),
    "groups": ("groups", Max(), 400, {"weight_decay": 0.01}),
    "groups, priced": ("groups", Max(), 4, {"method": "basic", "gram": "atoms"}),
    "groups, transformed": ("transformed", Max(), 4, {}),
    "groups, minibatch": ("groups", Max(), 4, {"batches": "mini"}),
    "samples, minibatch": ("samples", CVaR(0.2), 4, {"batches": "mini"}),
    "list, minibatch": ("list", Max(), 4, {"batches": "mini"}),
    "names, minibatch": ("names", Max(), 4, {"batches": "mini"}),
    "dict": ("dict", Max(), 4, {}),
    "dict, minibatch": ("dict", Max(), 4, {"batches": "mini"}),
    "bands, offsets": ("bands", Max(), 4, {}),
    "sum": ("sum", Sum(Mean(), L1()), 4, {}),
    "chunks": ("chunks", Max(), 4, {}),
    "weights": ("weights", CVaR(0.2), 4, {}),
    "weights, minibatch": ("weights", CVaR(0.2), 4, {"batches": "mini"}),
    "weights, none on a rank": ("mask", CVaR(0.2), 4, {}),
    "weighted limits, minibatch": ("weighted limits", Mean(), 4, {"batches": "mini"}),
    "limits on groups": ("limits", CVaR(0.2), 4, {"bounds": (-1, 1)}),
    "limits on groups, minibatch": ("limits", Mean(), 4, {"batches": "mini"}),
    "limits on samples": ("caps", Mean(), 4, {}),
    "a collective in the model": ("centred", CVaR(0.2), 4, {}),
    "ddp": ("groups", Max(), 4, {}),
    "empty rank": ("samples", CVaR(0.2), 4, {}),
}
FAULTS = ["raise at the start", "raise at a trial", "raise in backward", "nan", "mixed", "bad lr"]
#: With what each rank must say.
BATCH_FAULTS = {
    "raise after the means": ["disk on fire"] * 2,
    "raise in backward": ["by zero"] * 2,
    "mixed": ["differs from rank to rank"] * 2,
    "interrupt after the reduction": ["KeyboardInterrupt"] * 2,
}
ORDINARY = [f"{kind}, minibatch" for kind in ("groups", "samples", "names", "dict", "weights")]


def setup(name, rank):
    """With rank None, one process holds all the data."""
    kind, objective, width, options = CASES[name]
    torch.manual_seed(0)
    x = torch.randn(SAMPLES, 3, dtype=torch.float64)
    # Group 50 is on the second rank only.
    groups = torch.where(torch.arange(SAMPLES) > 80, 50, torch.randint(-1, 2, (SAMPLES,)))
    split = SAMPLES if name.startswith("empty rank") else SPLIT
    own = {None: slice(None), 0: slice(split), 1: slice(split, None)}[rank]
    x, groups = x[own], groups[own]
    # The second rank starts elsewhere, and has to take the first one's parameters.
    torch.manual_seed(rank or 0)
    model = nn.Sequential(nn.Linear(3, width), nn.Tanh(), nn.Linear(width, 1)).double()
    model.register_buffer("constant", torch.ones(1))
    net = DistributedDataParallel(model) if name == "ddp" and rank is not None else model
    losses = lambda x: (net(x).squeeze(1) - x.prod(dim=1)).square()
    total = (lambda own: own) if rank is None else all_reduce
    centred = lambda hidden: hidden - total(hidden.sum(dim=0)) / SAMPLES
    bands = pd.Categorical(groups.numpy(), [50, 0, 1, -1], ordered=True)
    closure = {
        "weights": lambda: Weighted(losses(x), groups + 1),
        "limits": lambda: Constrained(losses(x), group_means(losses(x), groups) - 1),
        "mask": lambda: Weighted(losses(x), groups == 50),
        "weighted limits": lambda: Constrained(
            Weighted(losses(x), groups + 1),
            [(means := group_means(losses(x), groups, x[:, 0].abs())) - 1, -means],
        ),
        "caps": lambda: Constrained(losses(x), losses(x) - 9),
        "centred": lambda: (model[2](centred(model[:2](x))).squeeze(1) - x.prod(dim=1)).square(),
        "samples": lambda: losses(x),
        "groups": lambda: group_means(losses(x), groups),
        "names": lambda: group_means(losses(x), [f"site {label}" for label in groups.tolist()]),
        "transformed": lambda: group_means(losses(x), groups).sqrt() + model[2].bias.square(),
        # The ranks count alike, so each divides by half of all the samples.
        "dict": lambda: {
            name: (losses(x) * (side * x[:, 0] > 0)).sum()
            / (SAMPLES if rank is None else SAMPLES / 2)
            for name, side in (("left", -1), ("right", 1))
        },
        "bands": lambda: group_means(losses(x), bands) * torch.arange(1, 5),
        "list": lambda: list(losses(x)),
        "sum": lambda: (losses(x), 0.01 * (losses(x) - 1)),
        "chunks": Chunked(
            lambda c: group_means(losses(c[0]), c[1]), list(zip(x.split(20), groups.split(20)))
        ),
    }[kind]
    return model, SRDescent(model.parameters(), objective, **options), closure


def vector(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


def train(name, rank=None):
    model, opt, closure = setup(name, rank)
    if name.endswith("offsets"):
        Control(opt).set_offsets(Offsets(np.array([0]), np.array([3.0]), level=-1.0))
    path = []
    for _ in range(5):
        opt.step(closure)
        path.append(vector(model))
    return {"path": torch.stack(path), "weights": opt.info.weights}


def fail(fault, rank):
    model, opt, closure = setup("samples" if fault == "nan" else "ddp", rank)
    opt.step(closure)
    before, calls = vector(model), []

    def faulty():
        calls.append(1)
        if rank == 1 and (fault, len(calls)) in [(FAULTS[0], 1), (FAULTS[1], 2)]:
            raise OSError("disk on fire")
        pieces = closure()
        if rank == 1 and fault == "raise in backward":
            pieces.register_hook(lambda _: 1 / 0)
        if fault == "mixed":
            return pieces + rank
        return pieces * torch.nan if (rank, fault) == (1, "nan") else pieces

    message = None
    opt.param_groups[0]["lr"] = -1 if (rank, fault) == (1, "bad lr") else 1
    try:
        opt.step(faulty)
    except (OSError, RuntimeError, ValueError, ZeroDivisionError) as error:
        message = str(error)
    opt.param_groups[0]["lr"] = 1
    kept = torch.equal(before, vector(model))
    opt.step(closure)
    return {"message": message, "kept": kept, "after": vector(model)}


def fail_on_a_batch(fault, rank):
    model, opt, closure = setup("groups, minibatch", rank)
    for _ in range(2):
        opt.step(closure)
    before, reduce = vector(model), dist.all_reduce

    def faulty():
        pieces = closure()
        if (rank, fault) == (1, "raise after the means"):
            raise OSError("disk on fire")
        if (rank, fault) == (1, "raise in backward"):
            pieces.register_hook(lambda _: 1 / 0)
        return pieces + rank * (fault == "mixed")

    def interrupted(*args, **kwargs):
        reduce(*args, **kwargs)
        if (rank, fault) == (1, "interrupt after the reduction"):
            signal.raise_signal(signal.SIGINT)

    message = "no error"
    try:
        with mock.patch.object(dist, "all_reduce", interrupted):
            # A Ctrl-C lets the step end, so the other rank hears of it in the next.
            for _ in range(2):
                opt.step(faulty)
    except (OSError, RuntimeError, ZeroDivisionError, KeyboardInterrupt) as error:
        message = repr(error)
    kept = torch.equal(before, vector(model))
    opt.step(closure)
    return {"message": message, "kept": kept, "after": vector(model)}


def collectives(name, rank):
    """Return those of the third step, in order."""
    (_, opt, closure), spy = setup(name, rank), mock.Mock()
    for _ in range(2):
        opt.step(closure)
    with ExitStack() as stack:
        for kind in "all_gather", "all_reduce", "broadcast":
            getattr(spy, kind).side_effect = getattr(dist, kind)
            stack.enter_context(mock.patch.object(dist, kind, getattr(spy, kind)))
        opt.step(closure)
    return [call[0] for call in spy.mock_calls]


def long_messages(rank):
    arrays = np.arange(5 + 3000 * rank), np.array([rank + 0.5])
    everyone = Ranks(None, torch.device("cpu")).exchange(Topic.VALUES, *arrays)
    return [[array.tolist() for array in received] for received in everyone]


def traffic(rank):
    """Return the numbers in each reduction of 9 steps, which make about 20 moves, by topic."""
    _, opt, closure = setup("samples, atoms", rank)
    real, sizes = Ranks.sum, {"GRADIENTS": [], "MOMENTS": []}

    def counted(self, rows, topic=Topic.GRADIENTS):
        sizes[topic.name].append(rows.numel())
        return real(self, rows, topic)

    with mock.patch.object(Ranks, "sum", counted):
        for _ in range(9):
            opt.step(closure)
    return sizes


def sharded_run(rank, folder=None, shards=(True, True), **options):
    """Minibatch steps on a model with rotated, plain and unevenly split tensors.

    With a folder it resumes midway. `shards` says whether the model is sharded before and after.
    """
    torch.manual_seed(0)
    x, groups = torch.randn(12, 20, 3, dtype=torch.float64), torch.arange(20) % 3
    rows = slice(None) if rank is None else (slice(7), slice(7, None))[rank]

    def build(sharded):
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(3, 211), nn.Tanh(), nn.Linear(211, 1)).double()
        if rank is not None and sharded:
            mesh = init_device_mesh("cpu", (2,))
            fully_shard(model[0], mesh=mesh), fully_shard(model, mesh=mesh)
        return model, SRDescent(model.parameters(), weight_decay=0.01, **options)

    model, opt = build(shards[0])
    for step, batch in enumerate(x[:, rows]):
        errors = lambda m=model, b=batch: (m(b).squeeze(1) - b.prod(dim=1)).square()
        opt.step(lambda errors=errors: group_means(errors(), groups[rows]))
        with torch.no_grad():
            # This leaves the root's parameters gathered.
            predicted = model(x[0])
        if step == 6 and folder:
            dcp.save(dict(zip("mo", get_state_dict(model, opt))), checkpoint_id=folder)
            model, opt = build(shards[1])
            dcp.load(state := dict(zip("mo", get_state_dict(model, opt))), checkpoint_id=folder)
            set_state_dict(model, opt, model_state_dict=state["m"], optim_state_dict=state["o"])
    if rank is None or not shards[1]:
        return predicted, []
    stack = opt.state_dict()["state"][0]["srd"]
    return predicted, [layer.shape for layer in stack.to_local().unbind(-1)]


def sharded(rank, folder):
    runs = {
        "plain": sharded_run(rank, batches="mini"),
        "resumed": sharded_run(rank, folder / "dcp"),
        "gathered": sharded_run(rank, folder / "gathered", (True, False), batches="mini"),
        "split": sharded_run(rank, folder / "split", (False, True), batches="mini"),
    }
    runs["bounded"] = sharded_run(rank, batches="mini", bounds=(-0.3, 0.3))
    try:
        sharded_run(rank, batches="full")
    except ValueError as error:
        runs["full"] = str(error)
    return runs


def accumulated(rank):
    """Each rank lacks a group, and has its rows in batches of its own size."""
    torch.manual_seed(0)
    x, model = torch.randn(4, 20, 3, dtype=torch.float64), nn.Linear(3, 1).double()
    groups, opt = torch.arange(20) // 6, SRDescent(model.parameters(), Mean(), batches="mini")
    batches = {None: torch.arange(20), 0: torch.arange(8), 1: torch.arange(8, 20)}[rank].chunk(2)
    for batch in x:
        losses = lambda rows, b=batch: (model(b[rows]).squeeze(1) - b[rows].prod(dim=1)).square()
        fn = lambda rows, losses=losses: group_means(losses(rows), groups[rows])
        closure = Control(opt).accumulated(fn, batches, [groups[rows].numpy() for rows in batches])
        opt.step(Chunked(fn, batches) if rank is None else closure)
    return vector(model)


def robust_loss(rank):
    torch.manual_seed(0)
    x, model = torch.randn(8, 20, 3, dtype=torch.float64), nn.Linear(3, 1).double()
    rows = slice(None) if rank is None else (slice(7), slice(7, None))[rank]
    net = model if rank is None else DistributedDataParallel(model)
    opt, groups = torch.optim.SGD(model.parameters(), 0.1), (torch.arange(20) // 6)[rows]
    by_group, by_sample = RobustLoss(), RobustLoss(CVaR(0.3))
    for batch in x[:, rows]:
        opt.zero_grad()
        losses = (net(batch).squeeze(1) - batch.prod(dim=1)).square()
        (by_group(losses, groups) + by_sample(losses)).backward()
        opt.step()
    return vector(model)


def held_out(rank):
    """The ranks' validation rows differ in number and in their groups."""
    torch.manual_seed(0)
    x, model = torch.randn(120, 3, dtype=torch.float64), nn.Linear(3, 1).double()
    errors = lambda rows: (model(x[rows]).squeeze(1) - x[rows].prod(dim=1)).square()
    fn = lambda rows: group_means(errors(rows), rows % 60 // 20)
    part = slice(None) if rank is None else (slice(25), slice(25, None))[rank]
    train, validation = torch.arange(60)[part], torch.arange(60, 120)[part]
    result = fit(model, fn, train, validation, max_epochs=4, progress=False)
    risk = evaluate(errors, list(validation.split(10)), CVaR(0.3)).value
    # Each rank lacks a group.
    gap = lambda rows: Constrained(errors(rows).mean(), fn(rows)[2] - fn(rows)[0])
    limited = evaluate(gap, (validation if rank is None else list(validation.split(10))))
    figures = [*result.validation.standard_errors.values(), risk, limited.value]
    return torch.tensor([*vector(model), *figures, *limited.constraints])


def _stay_on_loopback():
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"


def main(rank, folder):
    _stay_on_loopback()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    dist.init_process_group(
        "gloo", (folder / "store").as_uri(), datetime.timedelta(seconds=60), 2, rank
    )
    results = {name: train(name, rank) for name in CASES}
    results |= {fault: fail(fault, rank) for fault in FAULTS}
    torch.save(
        {
            **results,
            "traffic": traffic(rank),
            "collectives": {name: collectives(name, rank) for name in ORDINARY},
            "batch faults": {fault: fail_on_a_batch(fault, rank) for fault in BATCH_FAULTS},
            "long": long_messages(rank),
            "fsdp": sharded(rank, folder) if SHARDS_ON_CPU else None,
            "accumulated": accumulated(rank),
            "robust": robust_loss(rank),
            "held out": held_out(rank),
        },
        folder / f"{rank}.pt",
    )
    # Otherwise one rank may close its connections while the other is still at work.
    dist.barrier()
    dist.destroy_process_group()
