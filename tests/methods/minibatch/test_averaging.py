"""Between steps the model holds the average, and the user may do as they like with it."""

import copy
import signal

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.support import assert_same, flat, untouched, variable
from torch_srd import Constrained, Mean, SRDescent, group_means
from torch_srd.methods.minibatch import adam


class Table:
    def __init__(self, *middle, groups=None, **options):
        torch.manual_seed(0)
        self.x, self.groups = torch.randn(1024, 12), torch.arange(1024) % 3
        self.y = (self.x[:, :4] + 0.3 * torch.randn(1024, 4)).argmax(dim=1)
        self.model = nn.Sequential(nn.Linear(12, 32), *middle, nn.ReLU(), nn.Linear(32, 4))
        parameters = groups(self.model) if groups else self.model.parameters()
        self.opt = SRDescent(parameters, **options)

    def losses(self, rows=slice(None)):
        losses = F.cross_entropy(self.model(self.x[rows]), self.y[rows], reduction="none")
        return group_means(losses, self.groups[rows])

    def train(self, steps, size=32):
        for rows in torch.randint(1024, (steps, size)):
            self.opt.step(lambda rows=rows: self.losses(rows))
        return self

    @property
    def vector(self):
        return flat(self.model.parameters()).detach()


def test_the_noise_averages_out_without_a_schedule():
    # The mean of the last fifth of the samples has an error of √(5/1000).
    x = torch.full((50,), 3.0, requires_grad=True)
    opt = SRDescent([x], Mean())
    for targets in 1 + torch.randn(1000, 50):
        opt.step(lambda targets=targets: (x - targets) ** 2)
    assert (x - 1).square().mean().sqrt() < 2 * (5 / 1000) ** 0.5


@pytest.mark.parametrize(
    "edit",
    [
        lambda p: p.data.mul_(0.5),
        lambda p: p.data.neg_(),
        lambda p: p.data.view(-1)[-1:].add_(1.0),
        lambda p: setattr(p, "data", torch.full_like(p, 0.25)),
    ],
    ids=["scaled", "negated", "one entry", "replaced"],
)
def test_the_next_step_starts_from_the_users_edit(edit):
    table, seen = Table().train(30), []
    trained = (weight := table.model[0].weight).detach().clone()
    edit(weight)
    edited = weight.detach().clone()
    table.opt.step(lambda: seen.append(weight.detach().clone()) or table.losses(slice(32)))
    assert torch.equal(seen[0], edited) and (weight - edited).norm() < (weight - trained).norm() / 2


def test_loading_the_same_weights_changes_nothing():
    first, second = Table().train(20), Table().train(20)
    second.model.load_state_dict(copy.deepcopy(second.model.state_dict()))
    for table in (first, second):
        torch.manual_seed(1)
        table.train(5)
    assert torch.equal(first.vector, second.vector)


def test_a_clamp_after_every_step_still_reaches_the_optimum():
    x = variable(1.0, 0.0, 0.0)
    opt = SRDescent([x], Mean())
    for targets in torch.tensor([0.0, 3, 4]) + 0.1 * torch.randn(300, 3):
        opt.step(lambda targets=targets: (x - targets) ** 2)
        x.data.clamp_(max=3.5)
    assert x.tolist() == pytest.approx([0, 3, 3.5], abs=0.05)


@pytest.mark.parametrize("frozen", [[0], [0, 1]])
def test_an_lr_of_zero_freezes_in_mid_run(frozen):
    table = Table(groups=lambda model: [{"params": model[k].parameters()} for k in (0, 2)]).train(
        30
    )
    for index in frozen:
        table.opt.param_groups[index]["lr"] = 0.0
    tensors = [p for index in frozen for p in table.opt.param_groups[index]["params"]]
    before = [p.detach().clone() for p in tensors]
    table.train(5)
    assert all(map(torch.equal, before, tensors)) and not table.opt.done


@pytest.mark.parametrize("way", ["lr", "requires_grad", "add_param_group"])
def test_an_unfrozen_layer_starts_gently_and_then_learns(way):
    body = lambda model: [{"params": model[0].parameters(), "lr": float(way != "lr")}]
    groups = lambda m: [{"params": m[2].parameters()}, *body(m)[: way != "add_param_group"]]
    table = Table(groups=groups)
    table.model[0].requires_grad_(way != "requires_grad")
    before = table.train(100).losses().max()
    table.model[0].requires_grad_()
    if way == "add_param_group":
        table.opt.add_param_group(body(table.model)[0])
    table.opt.param_groups[1]["lr"] = 1.0
    path = [table.train(1).losses().max() for _ in range(100)]
    assert max(path) < 1.1 * before and path[-1] < 0.95 * before


def test_batch_norms_statistics_suit_the_average():
    table = Table(nn.BatchNorm1d(32)).train(300, size=16)
    assert table.model[1].num_batches_tracked == 300
    # In training mode, the whole data's own statistics are used.
    stored, exact = (
        float(table.model.train(mode) and table.losses().max().detach()) for mode in (False, True)
    )
    assert stored < 1.05 * exact < 0.6


def test_bfloat16_autocast_trains_as_far_as_float32():
    exact, rounded = Table().train(150), Table()
    with torch.autocast("cpu", torch.bfloat16):
        rounded.train(150)
    assert rounded.losses().max() < 1.15 * exact.losses().max() < 0.6


def test_few_batches_without_replacement_do_not_stop_the_steps():
    x, targets = variable(5.0, -5.0), torch.tensor([[-9.0, 9], [11, -7]])
    opt = SRDescent([x], Mean())
    for step in range(600):
        opt.step(lambda step=step: (x - targets[step % 2]) ** 2)
    assert x.tolist() == pytest.approx([1, 1], abs=0.1)


def test_a_step_out_of_the_domain_is_taken_back():
    x = variable(1.0)
    opt = SRDescent([x], Mean(), batches="mini")
    for prices in 300 + 30 * torch.randn(300, 4):
        opt.step(lambda prices=prices: prices * x - x.log())
    assert x.item() == pytest.approx(1 / 300, rel=0.2)


@pytest.mark.parametrize("fault", ["closure", "backward", "nan", "nan gradient"])
@pytest.mark.parametrize("bounds", [None, (-0.3, 0.3)])
def test_an_error_loses_nothing(fault, bounds):
    table = Table(nn.BatchNorm1d(32), bounds=bounds).train(10)
    buffers = copy.deepcopy(list(table.model.buffers()))

    def closure():
        losses = table.losses(slice(32))
        if fault == "closure":
            raise KeyboardInterrupt
        if fault == "backward":
            losses.register_hook(lambda _: 1 / 0)
        return losses * torch.nan if fault == "nan" else (0 * losses).sqrt()

    with untouched(table.opt), pytest.raises((KeyboardInterrupt, ZeroDivisionError, ValueError)):
        table.opt.step(closure)
    assert_same(buffers, list(table.model.buffers()))


def test_ctrl_c_waits_until_the_update_is_whole(monkeypatch, request):
    # A job in a shell's background starts with the signal ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    whole, table, move = Table().train(11), Table().train(10), adam._move
    monkeypatch.setattr(
        adam, "_move", lambda *given: signal.raise_signal(signal.SIGINT) or move(*given)
    )
    with pytest.raises(KeyboardInterrupt):
        table.train(1)
    assert_same((table.vector, table.opt.state_dict()), (whole.vector, whole.opt.state_dict()))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_large_tensors_in_buckets_take_the_same_steps(monkeypatch):
    monkeypatch.setattr("torch_srd.methods.minibatch.soap.SMALL_MODEL", 10**9)
    expected = Table().train(20).vector
    monkeypatch.setattr("torch_srd.foreach._CPU_BUCKET", 100)
    for name in [name for name in vars(torch) if name.startswith("_foreach_")]:
        monkeypatch.delattr(torch, name)
    torch.testing.assert_close(Table().train(20).vector, expected)


def test_the_state_is_three_copies_of_a_large_model():
    model = nn.Sequential(nn.Linear(1500, 1500), nn.Linear(1500, 1))
    opt = SRDescent(model.parameters(), Mean(), weight_decay=0.01)
    for x in torch.randn(3, 4, 1500):
        opt.step(lambda x=x: model(x).square())

    def entries(value):
        parts = (
            value.values() if isinstance(value, dict) else value if isinstance(value, tuple) else ()
        )
        return value.numel() if isinstance(value, torch.Tensor) else sum(map(entries, parts))

    assert 3 <= entries(opt.state_dict()["srd"]) / flat(model.parameters()).numel() < 3.1


@pytest.mark.parametrize("when", [0, 1, 20])
@pytest.mark.parametrize("empty", ["masked", "no rows"])
def test_a_batch_with_nothing_to_learn_from_is_skipped(when, empty):
    table = Table().train(when)
    before, losses = table.vector, lambda: table.model(table.x[:8])[:, 0]
    closures = {
        "masked": lambda: group_means(losses(), table.groups[:8], torch.zeros(8)),
        "no rows": lambda: table.losses(slice(0)),
    }
    table.opt.step(closures[empty])
    assert torch.equal(table.vector, before) and table.opt.info.step == when + 1
    assert table.train(100).losses().max() < 0.8


def test_a_closure_that_is_always_empty_is_an_error_in_the_end():
    opt = SRDescent([x := variable(1.0)])
    with pytest.raises(ValueError, match="no pieces"):
        while not opt.done:
            opt.step(lambda: x[:0])


@pytest.mark.parametrize("batches", ["full", "mini"])
def test_a_spent_graph_gets_our_advice(batches):
    x = variable(1.0, 2.0)
    (features := x.exp()).sum().backward()
    opt = SRDescent([x], batches=batches)
    with untouched(opt), pytest.raises(ValueError, match="inside the closure"):
        opt.step(lambda: features * x)


def test_a_forward_pass_outside_the_closure_is_refused_on_minibatches():
    table = Table(batches="mini")
    losses = table.losses()
    with untouched(table.opt), pytest.raises(ValueError, match="inside the closure"):
        table.opt.step(lambda: losses)


@pytest.mark.parametrize("batches", ["full", "auto", "mini"])
def test_a_state_in_a_plain_attribute_advances_once_a_step(batches):
    class Running(nn.Linear):
        hidden, length = None, 0

        def forward(self, x):
            self.hidden, self.length = (
                (x if self.hidden is None else self.hidden[0] + x,),
                self.length + 1,
            )
            return super().forward(self.hidden[0])

    model = Running(2, 1)
    opt = SRDescent(model.parameters(), batches=batches)
    for _ in range(5):
        opt.step(lambda: (model(torch.ones(2)) - 1) ** 4)
    assert model.hidden[0].tolist() == [5, 5] and model.length == 5


def test_a_constraint_without_a_slope_at_first_gets_no_huge_multiplier():
    x = variable(0.0)
    opt, highest = SRDescent([x], Mean(), batches="mini"), 0
    for step, noise in enumerate(0.1 * torch.randn(400)):
        slope = 1e-9 if step < 5 else 1.0
        opt.step(lambda n=noise, s=slope: Constrained((x - 3 + n) ** 2, s * (x - 1.5) + 0.5))
        highest = max(highest, opt.info.multipliers.item())
    # At the solution x = 1, the multiplier is 4.
    assert x.item() == pytest.approx(1, abs=0.1) and highest < 40
