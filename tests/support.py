"""Loops and comparisons that several test files share."""

import copy
from contextlib import contextmanager

import torch

from torch_srd import SRDescent

METHODS = ["accelerated", "basic", "adaptive"]


def variable(*numbers, dtype=torch.float64):
    return torch.tensor(numbers, dtype=dtype, requires_grad=True)


def flat(tensors):
    tensors = [tensors] if isinstance(tensors, torch.Tensor) else tensors
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def run(opt, closure, steps=2000):
    """Step until done, and check on the way that no step raises the objective."""
    for _ in range(steps):
        before = opt.step(closure)
        assert torch.tensor(opt.info.value, dtype=before.dtype) <= before
        if opt.done:
            break
    return opt.info


def run_until_done(opt, closure, steps=500):
    """Under constraints the objective may rise on the way."""
    for _ in range(steps):
        opt.step(closure)
        if opt.done:
            break
    return opt.info


def solve(problem, dtype=torch.float64, steps=2000, **options):
    x = problem.start.to(dtype).clone().requires_grad_()
    opt = SRDescent([x], problem.objective, **options)
    return x, run(opt, lambda: problem.pieces(x), steps)


def assert_same(first, second):
    """Compare nested containers bit for bit."""
    assert type(first) is type(second)
    if isinstance(first, dict):
        assert first.keys() == second.keys()
        first, second = list(first.values()), [second[key] for key in first]
    if isinstance(first, (list, tuple)):
        assert len(first) == len(second)
        for pair in zip(first, second):
            assert_same(*pair)
    elif isinstance(first, torch.Tensor):
        assert first.dtype == second.dtype and torch.equal(first, second)
    else:
        assert first == second


@contextmanager
def untouched(opt):
    """Check that the block changes neither the parameters nor the optimizer's state."""

    def snapshot():
        tensors = [p.detach().clone() for group in opt.param_groups for p in group["params"]]
        return tensors, copy.deepcopy(opt.state_dict())

    before = snapshot()
    yield
    assert_same(before, snapshot())
