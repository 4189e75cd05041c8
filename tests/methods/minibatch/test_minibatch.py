"""Training on changing batches."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from benchmarks.problems import digits
from tests.support import run, variable
from torch_srd import CVaR, Max, Mean, SRDescent, Status, group_means


def train(opt, closure_for, steps, cosine=True):
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for _ in range(steps):
        opt.step(closure_for())
        if cosine:
            schedule.step()


@pytest.mark.parametrize("form, scale", [("group_means", 1e-6), ("list", 1e6)])
def test_noise_does_not_bias_the_worst_group(form, scale):
    # The groups' losses are (x − 1)² + 1 and (x + 1)² + 0.01, which cross at x = 0.2475. Following
    # each batch's worst group would settle near 0.12, and the mean at 0.
    x, labels = variable(3.0), torch.tensor([7] * 2 + [-3] * 30)
    centres, noise = torch.where(labels > 0, 1.0, -1.0), torch.where(labels > 0, 1.0, 0.1)

    def closure_for():
        targets = centres + noise * torch.randn(32)
        losses = lambda: scale * (x - targets) ** 2
        if form == "list":
            return lambda: [losses()[:2].mean(), losses()[2:].mean()]
        return lambda: group_means(losses(), labels)

    opt = SRDescent([x])
    train(opt, closure_for, 2000)
    assert opt.info.minibatch and x.item() == pytest.approx(0.2475, abs=0.06)


@pytest.mark.parametrize(
    "objective, cosine, allowed", [(CVaR(0.3), True, 1.1), (Max(), False, 1.3)]
)
def test_batches_come_close_to_the_full_batch_optimum(objective, cosine, allowed):
    x, y = digits()
    model = nn.Linear(64, 10).double()
    pieces = lambda i: group_means(F.cross_entropy(model(x[i]), y[i], reduction="none"), y[i])
    opt = SRDescent(model.parameters(), objective, weight_decay=0.01)
    train(opt, lambda: (lambda i: lambda: pieces(i))(torch.randint(len(x), (64,))), 800, cosine)
    opt.param_groups[0]["lr"] = 1.0
    reached = opt.step(lambda: pieces(slice(None)))
    best = run(opt, lambda: pieces(slice(None)))
    assert best.status is Status.CONVERGED and not best.minibatch
    assert reached <= allowed * best.value


def test_absent_groups_and_a_last_batch_of_one():
    inputs, labels = torch.randn(65, 3), torch.randint(20, (65,)) * 10**12 - 5
    targets, model = inputs @ torch.tensor([1.0, -2, 3]), nn.Linear(3, 1)
    opt = SRDescent(model.parameters())
    for _ in range(60):
        for x, y, g in DataLoader(TensorDataset(inputs, targets, labels), 8, shuffle=True):
            opt.step(lambda x=x, y=y, g=g: group_means((model(x).squeeze() - y) ** 2, g))
            assert len(opt.info.weights) == len(g.unique())
    assert model.weight.flatten().tolist() == pytest.approx([1, -2, 3], abs=0.05)


def test_group_means_by_label_and_by_mask():
    losses = torch.tensor([-1.0, -2, -4, -8], requires_grad=True)
    assert group_means(losses, torch.tensor([9, -3, 9, 0])).tolist() == [-2, -8, -2.5]
    assert group_means(losses, [2, 0, 2, 0]).tolist() == [-5, -2.5]
    mask = torch.tensor([[1, 0, 1], [1, 0, 0], [0, 0, 1], [0, 0, 0]]).bool()
    means = group_means(losses, mask)
    assert means.tolist() == [-1.5, -2.5]
    assert torch.autograd.grad(means.sum(), losses)[0].tolist() == [1, 0.5, 0.5, 0]


@pytest.mark.parametrize(
    "batches, expected",
    [("auto", [False, True, True]), ("mini", [True] * 3), ("full", [False] * 3)],
)
def test_the_batches_argument(batches, expected):
    x, seen = variable(3.0, 4.0), []
    opt = SRDescent([x], batches=batches)
    for shift in range(3):
        opt.step(lambda shift=shift: (x - shift) ** 4)
        seen.append(opt.info.minibatch)
    assert seen == expected


def test_one_early_change_of_data_still_descends_and_converges():
    x = variable(3.0, 4.0)
    opt = SRDescent([x])
    run(opt, lambda: x**4, steps=2)
    info = run(opt, lambda: (x - 5).square().sum() + torch.stack([x[0], -x[0]]))
    assert info.status is Status.CONVERGED and x.tolist() == pytest.approx([4.5, 5])


def test_many_steps_on_each_batch_are_still_minibatch_training():
    x, targets = variable(*range(30)), torch.randn(4, 20, 30)
    opt, seen = SRDescent([x], Mean()), []
    for batch in targets:
        for _ in range(8):
            opt.step(lambda batch=batch: (x - batch) ** 8)
            seen.append(opt.info.minibatch)
    assert not any(seen[:8]) and all(seen[16:])


def test_batches_of_zero_loss_do_not_end_the_training():
    x = variable(0.0)
    opt = SRDescent([x])
    for target in [5.0, 6, 7] + [-9.0] * 20:
        opt.step(lambda target=target: (target - x).relu())
        assert not opt.done
