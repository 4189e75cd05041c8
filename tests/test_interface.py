"""What a user sees: the report, the closure's forms, `minimize` and TensorBoard."""

import dataclasses

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from threadpoolctl import threadpool_info, threadpool_limits
from torch.utils.tensorboard import SummaryWriter

from tests.support import METHODS, run, variable
from torch_srd import (
    L1,
    CVaR,
    Max,
    MaxAbs,
    Mean,
    SRDescent,
    Status,
    Sum,
    WithJacobian,
    group_means,
    log_to_tensorboard,
    minimize,
)

CORNERS = torch.tensor([[1.0, 0], [-1, 0], [0, 1], [0, 0.2]], dtype=torch.float64)


def distances(x):
    """The smallest circle around the corners has centre 0 and radius 1."""
    return (x - CORNERS).square().sum(dim=1)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gram", ["jacobian", "atoms"])
def test_every_report_can_be_recomputed(method, gram):
    a, b = torch.randn(40, 3, dtype=torch.float64), torch.randn(40, dtype=torch.float64)
    x, objective, calls = variable(3.0, 2.0, 1.0), CVaR(0.2), []
    pieces = lambda z: (a @ z - b).square() + z.square().sum()
    opt = SRDescent([x], objective, method=method, gram=gram)
    assert opt.info is None and not opt.done
    for step in range(1, 7):
        start = x.detach().clone().requires_grad_()
        calls.clear()
        loss = opt.step(lambda: calls.append(1) or pieces(x))
        info = opt.info
        assert loss.shape == () and not loss.requires_grad and loss == objective(pieces(start))
        assert info.value == pytest.approx(objective(pieces(x)).item(), rel=1e-14)
        weighted = info.weights @ pieces(start)
        norm = torch.autograd.grad(weighted, start)[0].norm().item()
        assert info.stationarity == pytest.approx(norm, abs=1e-10)
        assert info.gap == pytest.approx((loss - weighted).item(), abs=1e-10)
        assert (info.step, info.closure_calls) == (step, len(calls))
        assert info.active_pieces == info.weights.count_nonzero()
    assert x.grad is None
    with pytest.raises(dataclasses.FrozenInstanceError):
        info.value = 0


@pytest.mark.parametrize(
    "form",
    [lambda c: c.view(2, 2), lambda c: list(c), lambda c: (c[:3].view(3, 1), c[3])],
    ids=["matrix", "list", "tuple"],
)
def test_weights_are_shaped_like_the_result(form):
    x = variable(3.0, 2.0)
    info = run(SRDescent([x]), lambda: form(distances(x)))
    expected = form(torch.tensor([0.5, 0.5, 0, 0], dtype=torch.float64))
    assert type(info.weights) is type(expected)
    torch.testing.assert_close(info.weights, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("method", METHODS)
def test_done_does_not_latch_and_the_number_of_pieces_may_change(method):
    x = variable(3.0, 2.0)
    opt = SRDescent([x], method=method)
    assert run(opt, lambda: distances(x)).status is Status.CONVERGED
    moved = lambda: distances(x - 5)[:2]
    opt.step(moved)
    assert not opt.done
    assert run(opt, moved).status is Status.CONVERGED
    assert x.tolist() == pytest.approx([5, 5], abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["matrix", "list", "function"])
def test_a_given_jacobian_takes_the_same_steps_as_autograd(method, form):
    x, a, b = variable(3.0, 2.0), variable(3.0), variable(2.0)

    def closure():
        point = torch.cat([a, b]).detach()
        matrix = 2 * (point - CORNERS)
        forms = {"matrix": matrix, "list": matrix.split(1, dim=1), "function": lambda: matrix}
        return WithJacobian(distances(point), forms[form])

    run(SRDescent([x], method=method), lambda: distances(x), steps=3)
    assert run(SRDescent([a, b], method=method), closure, steps=3).backward_passes == 0
    torch.testing.assert_close(torch.cat([a, b]), x, atol=1e-12, rtol=0)


def test_many_pieces_and_parameters_take_a_few_passes_a_step():
    model, inputs, targets = torch.nn.Linear(100, 5), torch.randn(2000, 100), torch.randn(2000, 5)
    opt = SRDescent(model.parameters(), CVaR(0.1))
    for _ in range(5):
        opt.step(lambda: (model(inputs) - targets).square().sum(dim=1))
        assert 1 <= opt.info.backward_passes < 50


def test_minimize_leaves_its_start_and_counts_its_calls(capsys):
    start, calls = torch.tensor([[3.0, 2.0]], dtype=torch.float64), []
    result = minimize(lambda x: calls.append(1) or distances(x), start, progress=True)
    assert result.success and result.status is Status.CONVERGED
    assert result.fun == pytest.approx(1) and result.nfev == len(calls)
    assert result.x.shape == (1, 2) and not result.x.requires_grad
    assert start.tolist() == [[3, 2]]
    assert "stationarity" in capsys.readouterr().err


@pytest.mark.parametrize("start", [[0, 0], np.zeros(2)])
def test_minimize_takes_lists_and_arrays(start):
    # Soft thresholding of (3, 0.2) by 1.
    target = torch.tensor([3, 0.2], dtype=torch.float64)
    result = minimize(lambda x: ((x - target).square(), x), start, Sum(Mean(), L1()))
    assert result.x.tolist() == pytest.approx([2, 0], abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_minimize_takes_the_steps_of_a_loop(method):
    seen, x = [], variable(3.0, 2.0)
    note = lambda x, info: seen.append((x.tolist(), info.value, torch.is_grad_enabled()))
    pieces = lambda x: distances(x).square()
    minimize(pieces, x, method=method, callback=note, max_steps=30)
    opt = SRDescent([x], method=method)
    assert len(seen) > 2
    for step in seen:
        opt.step(lambda: pieces(x))
        assert step == (x.tolist(), opt.info.value, True)


def test_minimize_stops_when_told():
    fn = lambda x: x.exp() - 2
    cut = minimize(fn, [5.0], MaxAbs(), max_steps=2)
    assert (cut.nit, cut.success, cut.status) == (2, False, Status.RUNNING)
    assert minimize(fn, [5.0], MaxAbs(), callback=lambda x, info: info.step == 3).nit == 3


def test_the_event_file_holds_what_info_reported(tmp_path):
    x, reports = variable(3.0, 2.0), []
    opt = SRDescent([x])
    with SummaryWriter(tmp_path) as writer:
        handle = log_to_tensorboard(opt, writer)
        while not opt.done:
            opt.step(lambda: distances(x))
            reports.append(opt.info)
        handle.remove()
        opt.step(lambda: distances(x))
    events = EventAccumulator(str(tmp_path), {"scalars": 0, "histograms": 0}).Reload()
    names = "value stationarity gap epsilon step_size active_pieces closure_calls backward_passes"
    for name in names.split():
        logged = [(event.step, event.value) for event in events.Scalars(f"srd/{name}")]
        assert logged == [(info.step, np.float32(getattr(info, name))) for info in reports]
    histograms = [event.histogram_value for event in events.Histograms("srd/weights")]
    assert [(h.num, h.max) for h in histograms] == [(4, i.weights.max().item()) for i in reports]


def test_the_worst_groups_are_logged_by_name(tmp_path):
    x, names = variable(0.0), [f"site {number}" for number in range(30)]
    opt = SRDescent([x])
    with SummaryWriter(tmp_path) as writer:
        log_to_tensorboard(opt, writer)
        opt.step(lambda: group_means((x - torch.arange(30)) ** 2, names))
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = {tag for tag in events.Tags()["scalars"] if tag.startswith("srd_group_loss/")}
    assert logged == {f"srd_group_loss/{name}" for name in names[10:]}
    assert events.Scalars("srd_group_loss/site 29")[0].value == 29**2


def test_numpy_has_one_thread_in_our_work_and_the_users_elsewhere():
    def threads():
        return [pool["num_threads"] for pool in threadpool_info() if "numpy" in pool["filepath"]]

    class Watched(Max):
        def value(self, pieces):
            ours.append(threads())
            return super().value(pieces)

    x, ours, users = variable(3.0, 2.0), [], []
    with threadpool_limits(2, user_api="blas"):
        if threads() != [2]:
            pytest.skip("this NumPy has no thread pool of its own")
        SRDescent([x], Watched()).step(lambda: users.append(threads()) or distances(x))
        users.append(threads())
    assert {*map(tuple, ours)} == {(1,)} and {*map(tuple, users)} == {(2,)}
