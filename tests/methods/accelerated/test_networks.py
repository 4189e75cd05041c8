"""Full-batch training of networks: moves, the layer-wise metric, and the exact finish."""

import cvxpy as cp
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from benchmarks.problems import sized
from benchmarks.tasks import Task
from tests.support import flat, run, run_until_done, untouched
from torch_srd import (
    KL,
    L2,
    Chunked,
    Constrained,
    CVaR,
    Max,
    MaxAbs,
    Mean,
    Spectral,
    SRDescent,
    Status,
    group_means,
)
from torch_srd.autodiff.reader.layers import LayerPass


def digits(network, risk, decay=1e-3, rows=300):
    return Task.of("digits", network, risk, decay).subset(slice(rows))


@pytest.mark.parametrize("risk", ["worst group", "CVaR"])
@pytest.mark.parametrize("network", ["perceptron", "convolutional", "residual", "transformer"])
def test_a_network_descends_at_every_step_for_about_one_backward_pass(network, risk):
    task = digits(network, risk, decay=0.0)
    model, passes = task.model(0), 0
    opt = SRDescent(model.parameters(), task.objective)
    while opt.info is None or opt.info.value > 0.01:
        before = opt.step(lambda: task.pieces(model))
        passes += opt.info.backward_passes
        assert opt.info.value < before and opt.info.gradients in ("layers", "single")
        assert opt.info.value == pytest.approx(task.value(model), rel=1e-5)
        assert passes < 100


@pytest.mark.parametrize(
    "objective, steps", [(Spectral.extremile(3), 7), (KL(0.5), 7), (MaxAbs(), 14), (L2(), 20)]
)
def test_other_objectives_train_a_network(objective, steps):
    task = digits("perceptron", "CVaR")
    model = task.model(0)
    assert (
        run(SRDescent(model.parameters(), objective), lambda: task.losses(model), steps).value < 1
    )


@pytest.mark.parametrize("risk", ["CVaR", "groups"])
def test_a_convex_model_ends_with_a_certificate_at_cvxpys_optimum(risk):
    x, y = torch.randn(400, 310).double(), torch.randn(400).double()
    w, labels = cp.Variable(310), torch.arange(400) % 80
    errors = cp.square(x.numpy() @ w - y.numpy())
    means = cp.sum(cp.reshape(errors, (5, 80), order="C"), axis=0) / 5
    worst = cp.sum_largest(errors, 40) / 40 if risk == "CVaR" else cp.max(means)
    optimum = cp.Problem(cp.Minimize(worst + cp.sum_squares(w) / 2)).solve(cp.CLARABEL)
    model = nn.Linear(310, 1, bias=False).double()
    losses = lambda: (model(x).squeeze(1) - y).square()
    opt = SRDescent(model.parameters(), CVaR(0.1) if risk == "CVaR" else Max(), weight_decay=1.0)
    info = run(opt, losses if risk == "CVaR" else lambda: group_means(losses(), labels), 400)
    assert info.status is Status.CONVERGED and info.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("gram", ["auto", "jacobian"])
@pytest.mark.parametrize("risk", ["worst group", "CVaR"])
def test_chunks_take_the_same_steps(risk, gram):
    task, ends = digits("residual", risk, rows=60), []
    x = task.x.double()
    for chunks in [slice(None)], [slice(0, 25), slice(25, 60)]:
        model = task.model(0).double()
        losses = lambda i, model=model: F.cross_entropy(model(x[i]), task.y[i], reduction="none")
        pieces = losses if risk == "CVaR" else lambda i, f=losses: group_means(f(i), task.y[i])
        closure = Chunked(pieces, chunks) if len(chunks) > 1 else lambda f=pieces: f(slice(None))
        info = run(SRDescent(model.parameters(), task.objective, gram=gram), closure, 2)
        assert info.gradients in ("layers", "single")
        ends.append(flat(model.parameters()))
    torch.testing.assert_close(*ends, atol=1e-6, rtol=0)


def test_the_scale_of_the_losses_changes_no_step():
    task, ends = digits("perceptron", "CVaR"), []
    for scale in 1.0, 2.0**-20:
        model = task.model(0)
        run(
            SRDescent(model.parameters(), CVaR(0.1)), lambda m=model, s=scale: s * task.losses(m), 3
        )
        ends.append(flat(model.parameters()))
    torch.testing.assert_close(*ends, atol=1e-3, rtol=0)


def test_an_error_at_any_call_loses_nothing():
    task = digits("perceptron", "CVaR")
    model = task.model(0)
    opt = SRDescent(model.parameters(), CVaR(0.1))

    def closure(calls):
        calls.pop()
        return task.losses(model)

    longest = 0
    for _ in range(8):
        for allowed in range(100):
            try:
                with untouched(opt), pytest.raises(IndexError):
                    opt.step(lambda calls=[0] * allowed: closure(calls))
            except pytest.fail.Exception:
                break
        longest = max(longest, opt.info.backward_passes)
    assert longest > 1, "no step made several moves"


def test_a_small_lr_does_not_end_the_smoothed_steps():
    task = digits("perceptron", "worst group")
    model = task.model(0)
    opt = SRDescent(model.parameters(), lr=1e-5)
    assert any(run(opt, lambda: task.pieces(model), 1).value < 1 for _ in range(20))
    assert opt.state_dict()["srd"]["progress"]["carried"]["smoothing"] is not None


def test_a_move_on_groups_takes_about_one_call_and_balances_them():
    task = digits("tanh perceptron", "worst group")
    model, calls, passes = task.model(0), 0, 0
    opt = SRDescent(model.parameters(), weight_decay=0.01)
    for _ in range(22):
        info = run(opt, lambda: task.pieces(model), 1)
        calls, passes = calls + info.closure_calls, passes + info.backward_passes
    assert info.gradients == "layers" and passes > 30 and calls < 1.6 * passes
    # At a minimax point, the groups that have weight have the same loss.
    losses = [loss for g, loss in info.group_losses.items() if info.group_weights[g] > 0]
    assert len(losses) > 5 and min(losses) > 0.99 * max(losses)


def test_the_decay_may_come_and_go():
    task = digits("perceptron", "worst group")
    opt = SRDescent((model := task.model(0)).parameters())
    for decay in 0, 0.01, 0:
        opt.param_groups[0]["weight_decay"] = decay
        info = run(opt, lambda: task.pieces(model), 3)
    assert info.value == pytest.approx(task.pieces(model).max().item()) and info.value < 1


def test_bounds_may_come_in_mid_run():
    x, groups = torch.randn(90, 20), torch.arange(90) % 3
    model = nn.Sequential(nn.Linear(20, 16), nn.Tanh(), nn.Linear(16, 1))
    opt, losses = SRDescent(model.parameters()), lambda: (model(x) - x[:, :1]) ** 2
    before = run(opt, lambda: group_means(losses(), groups), 4).value
    opt.param_groups[0]["bounds"] = -5, 5
    assert run(opt, lambda: group_means(losses(), groups), 3).value < before


def test_a_frozen_layer_stays():
    task = digits("perceptron", "worst group")
    model = task.model(0)
    groups = [{"params": model[0].parameters(), "lr": 0.0}, {"params": model[1:].parameters()}]
    before = flat(model[0].parameters()).clone()
    assert run(SRDescent(groups), lambda: task.pieces(model), 14).value < 0.1
    assert torch.equal(flat(model[0].parameters()), before)


@pytest.mark.parametrize("inputs", [20, 230])
def test_the_metric_undoes_the_scale_of_the_inputs(inputs):
    """For least squares it is Newton's, so columns of very different sizes take few steps."""
    x = torch.randn(900, inputs).double() * torch.where(torch.arange(inputs) < 10, 100.0, 1.0)
    x[:, :10] *= torch.logspace(-1, 0, 10)
    y, model = torch.randn(900, 20).double(), nn.Linear(inputs, 20, bias=False).double()
    least = np.linalg.lstsq(x.numpy(), y.numpy(), rcond=None)[1].sum() / 900
    opt = SRDescent(model.parameters(), CVaR(1.0))
    info = run(opt, lambda: (model(x) - y).square().sum(dim=1), 10)
    assert info.value == pytest.approx(least, rel=1e-4)


def test_hundreds_of_groups_move_on_bands_of_them():
    task = Task.of("sites", "tanh perceptron", "worst group", site_groups=200)
    task = task.subset(slice(None, None, 8))
    model = task.model(0)
    first, opt = task.value(model), SRDescent(model.parameters(), weight_decay=task.decay)
    info = run(opt, lambda: task.pieces(model), 10)
    assert len(info.weights) > 100 and info.gradients == "layers"
    assert info.weights.min() >= 0 and info.weights.sum().item() == pytest.approx(1)
    assert info.value == pytest.approx(task.value(model), rel=1e-5) and info.value < 0.6 * first


def test_limits_on_groups_take_their_gradients_from_one_pass():
    task = digits("perceptron", "worst group")
    model = task.model(0)
    opt = SRDescent(model.parameters(), Mean(), weight_decay=0.03)

    def closure():
        losses = task.losses(model)
        return Constrained(losses, group_means(losses, task.groups) - 0.1)

    info = run_until_done(opt, closure, 14)
    assert info.gradients == "layers" and info.violation < 1e-3 and info.multipliers.max() > 0


def test_moves_that_reuse_the_groups_gradients_reach_the_same_value(monkeypatch):
    def train():
        torch.manual_seed(0)
        problem = sized.network(300, [12, 24, 3], 6)
        opt = SRDescent(problem.parameters, problem.objective, weight_decay=1e-2)
        return run(opt, problem.closure, 20).value

    taken, jacobian = [], LayerPass.jacobian
    monkeypatch.setattr(LayerPass, "jacobian", lambda found: taken.append(1) or jacobian(found))
    value, with_reuse = train(), len(taken)
    monkeypatch.setattr("torch_srd.models.moves._QUICK", 0)
    assert value == pytest.approx(train(), rel=5e-3)
    assert with_reuse < 0.75 * (len(taken) - with_reuse)


def test_the_metric_treats_many_rows_as_it_does_one():
    problem = sized.network(200, [210, 12, 3], 4)
    run(opt := SRDescent(problem.parameters, problem.objective), problem.closure, 6)
    metric = opt._stepper.state.accelerated.moves.metric
    rows = torch.randn(5, sum(metric.base.sizes), dtype=metric.pairs[0][0].dtype)
    one_by_one = torch.stack([metric.apply(row) for row in rows])
    assert len(metric.pairs) > 2
    assert (metric.apply(rows) - one_by_one).norm() < 1e-4 * one_by_one.norm()
