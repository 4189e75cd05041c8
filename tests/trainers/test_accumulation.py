"""A step on several batches at one forward pass each, as a trainer takes it."""

from unittest import mock

import numpy as np
import pytest
import torch

from tests.support import untouched, variable
from torch_srd import L1, L2, CVaR, Max, MaxAbs, Mean, Min, SRDescent, Sum, TopK, group_means
from torch_srd.optimizer import Control


def accumulate(opt, fn, batches, labels=None):
    """Return the number of forward passes."""
    calls = []
    opt.step(Control(opt).accumulated(lambda b: calls.append(1) or fn(b), batches, labels))
    return len(calls)


@pytest.mark.parametrize(
    "objective, passes",
    [(Mean(), 1), (Max(), 1), (MaxAbs(), 1), (L1(), 1), (L2(), 1), (Sum(Mean(), L1()), 2)],
    ids=repr,
)
def test_the_gradient_on_samples_is_the_whole_batchs(objective, passes):
    x = variable(1.0, -2.0, 0.5)
    opt = SRDescent([x], objective, batches="mini")
    fn = lambda rows: (rows @ x, rows[:, 0] * x[1]) if passes == 2 else rows @ x
    for step, rows in enumerate(torch.randn(4, 11, 3, dtype=torch.float64)):
        seen = []
        calls = accumulate(
            opt, lambda b, s=seen: s.append(x.detach().clone()) or fn(b), rows.split(3)
        )
        x.data, kept = seen[0], x.data
        (expected,) = torch.autograd.grad(objective(fn(rows)), x)
        x.data = kept
        assert opt.info.stationarity == pytest.approx(expected.norm().item(), rel=1e-12)
        assert not step or calls % (4 * passes) == 0 and opt.info.backward_passes == 4


@pytest.mark.parametrize(
    "losses, weights",
    [([1, 0, 3, 2], [0, 0, 0.5, 0.5]), ([3, 1, 2, 0], [0.25, 0.25, 0.5, 0])],
)
def test_earlier_samples_share_the_weight_that_they_have_left(losses, weights):
    """In the second case the first batch keeps a half, which the exact step gives to the 3."""
    x, slopes = variable(0.0), torch.tensor([1.0, 10, 100, 1000])
    opt, fn = SRDescent([x], TopK(2), batches="mini"), lambda rows: pieces[rows] + slopes[rows] * x
    pieces, opt.param_groups[0]["lr"] = torch.tensor(losses), 0
    # Early steps smooth the tail.
    with mock.patch("torch_srd.methods.minibatch.weights._tail_width", return_value=0.0):
        accumulate(opt, fn, [slice(2), slice(2, 4)])
    assert opt.info.stationarity == pytest.approx(float(slopes @ torch.tensor(weights)))


@pytest.mark.parametrize("objective", [Max(), CVaR(0.5)], ids=repr)
def test_groups_at_their_running_losses_get_the_whole_batchs_weights(objective):
    """The losses never change, and each sample has a slope of its own. The worst group is rare."""
    x, levels = variable(0.0, 0.0), torch.tensor([1.0, 2.0, 4.0])
    whole, split = (SRDescent([x], objective, batches="mini") for _ in "ab")
    fn = lambda rows: group_means(levels[groups[rows]] + slopes[rows] @ (x - x.data), groups[rows])
    for step in range(30):
        groups = (
            torch.multinomial(torch.tensor([0.5, 0.4, 0.1]), 12, True)
            if step
            else torch.arange(12) % 3
        )
        slopes, batches = torch.randn(12, 2, dtype=torch.float64), torch.arange(12).split(4)
        whole.step(lambda: fn(slice(None)))
        passes = accumulate(split, fn, batches, [groups[rows].numpy() for rows in batches])
        assert split.info.group_weights == pytest.approx(whole.info.group_weights)
        if step:
            assert split.info.stationarity == pytest.approx(whole.info.stationarity) and passes == 3


def test_groups_without_running_losses_take_two_passes():
    x, groups = variable(2.0), np.array([0, 1])
    opt = SRDescent([x], Min(), batches="mini")
    fn = lambda _: group_means(x * torch.tensor([5.0, 3.0]), groups)
    accumulate(opt, fn, "ab", [groups] * 2)
    assert accumulate(opt, fn, "ab", [groups] * 2) == 4 and opt.info.stationarity == 3


def test_a_bad_batch_loses_nothing():
    opt = SRDescent([x := variable(2.0)], Mean(), batches="mini")
    accumulate(opt, lambda factor: factor * x**2, [1.0, 2.0])
    with untouched(opt), pytest.raises(ValueError, match="is nan"):
        accumulate(opt, lambda factor: factor * x**2, [1.0, torch.nan])
