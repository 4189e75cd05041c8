"""Loops as people write them for Adam: each trains, or is told what to change."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm
from torch.optim.lr_scheduler import LambdaLR, OneCycleLR

from tests.support import flat, run, untouched, variable
from torch_srd import (
    KL,
    L1,
    Chunked,
    CVaR,
    Max,
    Mean,
    SRDescent,
    Status,
    Sum,
    group_means,
    minimize,
)

LOSSES = torch.tensor([1.0, 2, 4, 8])
NAMES = ["west", "éast", "east", "west"]


@pytest.mark.parametrize(
    "labels",
    [
        NAMES,
        np.array(NAMES)[:, None],
        pd.Series(NAMES, index=[9, 8, 7, 6]),
        pd.Categorical(NAMES),
        pd.DataFrame({"site": NAMES}),
        pd.Series([1, 5, 0, 1], dtype="Int64"),
        torch.tensor([[1], [5], [0], [1]]),
        list(torch.tensor([1, 5, 0, 1])),
    ],
    ids=type,
)
def test_labels_from_a_table(labels):
    assert group_means(LOSSES, labels).tolist() == [4, 4.5, 2]


@pytest.mark.parametrize("labels", [["a", None, "b", "a"], ["a", np.nan, "b", "a"], ["a", 1, 2, 3]])
def test_missing_and_mixed_labels_are_refused(labels):
    with pytest.raises(TypeError, match="all integers or all strings"):
        group_means(LOSSES, labels)


def test_names_are_merged_over_chunks_and_reported():
    x, chunks = variable(9.0), [([0.0, 2], ["low", "a long name"]), ([4.0], ["a long name"])]
    closure = Chunked(lambda c: group_means((x - torch.tensor(c[0])) ** 2, c[1]), chunks)
    # x² and (x − 3)² + 1 cross at 5/3, where their slopes are 10/3 and −8/3.
    info = run(SRDescent([x]), closure)
    assert info.group_losses == pytest.approx({"a long name": 25 / 9, "low": 25 / 9})
    assert info.group_weights == pytest.approx({"a long name": 5 / 9, "low": 4 / 9})


def test_an_adam_sized_lr_is_pointed_out_on_minibatches():
    x = variable(1.0)
    with pytest.warns(UserWarning, match="lr=0.001"):
        SRDescent([x], lr=1e-3, batches="mini").step(x.square)


@pytest.mark.parametrize("objective", [CVaR(0.1), KL(0.1), Sum(Mean(), CVaR(0.1))], ids=repr)
def test_an_averaged_loss_under_a_risk_is_pointed_out(objective):
    x = variable(1.0, 2.0)
    closure = lambda: (x, x.square().mean()) if isinstance(objective, Sum) else x.square().mean()
    with pytest.warns(UserWarning, match="reduction"):
        SRDescent([x], objective).step(closure)


@pytest.mark.parametrize("inside", [0, 1])
def test_a_forward_pass_outside_the_closure_is_refused(inside):
    model = nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 1))
    opt, early = SRDescent(model.parameters()), model[: 2 - inside](torch.randn(8, 3))
    with untouched(opt), pytest.raises(ValueError, match="inside the closure"):
        opt.step(lambda: model[2 - inside :](early).square())


def test_views_and_other_models_may_be_computed_outside():
    x = variable(3.0, 4.0)
    (a, b), features = x.unbind(), nn.Linear(1, 1)(torch.ones(1)).tanh()
    info = run(SRDescent([x]), lambda: (a - features) ** 2 + b**2)
    assert info.value < 1e-12


@pytest.mark.parametrize(
    "schedule",
    [lambda o: LambdaLR(o, lambda k: min(max(k - 2, 0) / 5, 1)), lambda o: OneCycleLR(o, 1.0, 100)],
    ids=["warm-up from zero", "one cycle"],
)
def test_schedules_reach_the_optimum(schedule):
    x = variable(3.0)
    opt = SRDescent([x])
    schedule = schedule(opt)
    while not opt.done:
        opt.step(x.cosh)
        schedule.step()
    assert opt.info.status is Status.CONVERGED and opt.info.value == pytest.approx(1)


def test_a_rate_that_stays_at_zero_still_ends():
    x = variable(3.0)
    info = run(SRDescent([x], lr=0.0), x.cosh, steps=5)
    assert (info.status, info.step) == (Status.STALLED, 2)


@pytest.mark.parametrize("width", [4, 80])
def test_buffers_that_feed_back_are_not_a_new_batch(width):
    model = nn.Sequential(spectral_norm(nn.Linear(4, width)), nn.Tanh(), nn.Linear(width, 1))
    x, opt = torch.randn(50, 4), SRDescent(model.parameters(), CVaR(0.2))
    for _ in range(15):
        opt.step(lambda: (model(x) - x[:, :1]) ** 2)
        assert not opt.info.minibatch


@pytest.mark.parametrize("chunked", [False, True])
def test_a_lazy_module(chunked):
    model, x = nn.LazyLinear(1), torch.randn(20, 3)
    errors = lambda x: (model(x) - x.sum(dim=1, keepdim=True)) ** 2
    run(
        SRDescent(model.parameters(), Mean()),
        Chunked(errors, [x]) if chunked else lambda: errors(x),
    )
    assert model.weight.flatten().tolist() == pytest.approx([1, 1, 1], abs=1e-3)


def test_a_list_for_each_term_of_a_sum():
    # max(a², (a − 2)²) + |a|/2 + |b − 1| is least at (1, 1).
    pieces = lambda p: ([p[0] ** 2, (p[0] - 2) ** 2], [p[0] / 2, p[1] - 1])
    assert minimize(pieces, [3.0, -2.0], Sum(Max(), L1())).fun == pytest.approx(1.5)
    with pytest.raises(ValueError, match="term 1.*empty"):
        minimize(lambda p: (pieces(p)[0], []), [3.0, -2.0], Sum(Max(), L1()))


def test_clipping_and_sparse_parameters_are_explained():
    x = variable(3.0)
    x.grad, opt = torch.ones_like(x), SRDescent([x])
    with untouched(opt), pytest.raises(RuntimeError, match="clips"):
        opt.step(lambda: nn.utils.clip_grad_norm_([x], 0.1) * x)
    with pytest.raises(TypeError, match="dense"):
        SRDescent([nn.Parameter(torch.eye(2).to_sparse())])


def test_the_first_batch_moves_a_network_only_a_little():
    model = nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 1))
    before, x = flat(model.parameters()).detach(), torch.randn(8, 20)
    SRDescent(model.parameters(), CVaR(0.5)).step(lambda: (model(x) - 5) ** 2)
    assert 0 < (flat(model.parameters()) - before).norm() < 0.002 * before.norm()
