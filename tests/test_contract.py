"""The `torch.optim` contract: groups, schedulers, hooks and changes between steps."""

import pytest
import torch

from tests.support import METHODS, run, untouched, variable
from torch_srd import L1, CVaR, MaxAbs, SRDescent, Status


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("gram", ["jacobian", "atoms"])
def test_weight_decay_counts_once_for_each_group(method, gram):
    # |a − 5| + |b − 5| + a²/2 + b²/8 is least at (1, 4).
    a, b = variable(0.0), variable(0.0)
    groups = [{"params": [a]}, {"params": [b], "weight_decay": 0.25}]
    opt = SRDescent(groups, L1(), method=method, gram=gram, weight_decay=1.0)
    info = run(opt, lambda: torch.cat([a, b]) - 5)
    assert info.status is Status.CONVERGED and info.value == pytest.approx(7.5)
    assert (a.item(), b.item()) == pytest.approx((1, 4), abs=1e-5)
    assert info.weights.shape == (2,)


@pytest.mark.parametrize("options", [{"method": m} for m in METHODS] + [{"batches": "mini"}])
def test_lr_scales_a_groups_step(options):
    moves = []
    for scale in (1.0, 0.5):
        a, b, c = variable(5.0), variable(5.0), variable(5.0)
        rates = [0.01 * scale, 0.001 * scale, 0.0]
        opt = SRDescent([{"params": [p], "lr": lr} for p, lr in zip((a, b, c), rates)], **options)
        opt.step(lambda a=a, b=b, c=c: a**2 + b**2 + c**2)
        moves.append(5 - torch.cat([a, b, c]).detach())
    assert moves[0][0] > 0 and moves[0].tolist() == pytest.approx(
        [moves[0][0].item() * share for share in (1, 0.1, 0)]
    )
    torch.testing.assert_close(moves[1], moves[0] / 2)


@pytest.mark.parametrize("size", [2, 400])
def test_a_frozen_group_stays_and_thaws(size):
    a, b = torch.randn(size).double().requires_grad_(), variable(3.0)
    opt = SRDescent([{"params": [a]}, {"params": [b], "lr": 0.0}])
    closure = lambda: (a - b).cosh().mean() + b.square()
    assert run(opt, closure).status is Status.CONVERGED
    assert b.item() == 3 and a.tolist() == pytest.approx([3] * size, abs=1e-4)
    opt.param_groups[1]["lr"] = 0.3
    assert run(opt, closure).status is Status.CONVERGED and abs(b.item()) < 1e-5


def test_a_schedule_may_start_at_zero():
    x = variable(3.0)
    opt = SRDescent([x])
    schedule = torch.optim.lr_scheduler.LambdaLR(opt, lambda step: min(step / 5, 1))
    for step in range(30):
        opt.step(lambda: x.cosh())
        assert step or x.item() == 3
        schedule.step()
    assert opt.info.status is Status.CONVERGED and abs(x.item()) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_add_param_group_and_mixed_dtypes(method):
    a, b = variable(3.0, dtype=torch.float32), variable(3.0)
    opt, closure = SRDescent([a], method=method), lambda: (a - 1) ** 2 + (b - 2) ** 2 + 1
    run(opt, closure, steps=2)
    assert b.item() == 3
    with untouched(opt), pytest.raises(ValueError, match="lr"):
        opt.add_param_group({"params": [b], "lr": -1})
    opt.add_param_group({"params": [b]})
    assert run(opt, closure).status is Status.CONVERGED
    assert (a.item(), b.item()) == pytest.approx((1, 2), abs=1e-3)
    assert (a.dtype, b.dtype) == (torch.float32, torch.float64)


def test_hooks_and_repr():
    x, seen = variable(3.0), []
    opt = SRDescent([x], CVaR(0.25))
    opt.register_step_pre_hook(lambda *_: seen.append(x.item()))
    opt.register_step_post_hook(lambda o, *_: seen.append(o.info.value))
    opt.step(closure=lambda: x**2)
    assert seen == [3, x.item() ** 2]
    assert all(text in repr(opt) for text in ("CVaR(alpha=0.25)", "accelerated", "lr: 1.0"))


@pytest.mark.parametrize("options", [{"method": m} for m in METHODS] + [{"batches": "fixed"}])
def test_parameters_changed_between_steps_are_respected(options):
    x = variable(3.0, 4.0)
    opt, closure = SRDescent([x], **options), lambda: (x - 1).cosh().sum()
    for _ in range(6):
        with torch.no_grad():
            x.copy_(torch.randn(2))
        start = closure().item()
        assert opt.step(closure).item() == start > opt.info.value == closure().item()
        assert not opt.info.minibatch


def test_a_changed_objective_is_followed():
    x, centres = variable(9.0), torch.tensor([0.0, 1, 2, 7])
    opt, closure = SRDescent([x], CVaR(0.25)), lambda: (x - centres) ** 2
    run(opt, closure, steps=2)
    opt.objective.alpha = 1.0
    assert run(opt, closure).status is Status.CONVERGED and x.item() == pytest.approx(2.5)


def test_a_fixed_closure_survives_a_write_that_changes_nothing():
    x = variable(3.0, 4.0)
    opt, closure = SRDescent([x], batches="fixed"), lambda: x.square().sum()
    while not opt.done:
        opt.step(closure)
        with torch.no_grad():
            x.clamp_(-10, 10)
    assert opt.info.value < 1e-20


def test_state_dict_hooks_see_and_decide_the_whole_state():
    opt, seen = SRDescent([x := variable(3.0, 4.0)]), []
    early = opt.state_dict()
    opt.step(lambda: x**4)
    opt.register_state_dict_post_hook(lambda _, state: seen.append(dict(state)), prepend=True)
    opt.state_dict()
    other = SRDescent([x])
    other.register_load_state_dict_pre_hook(lambda *_: seen[0])
    other.register_load_state_dict_post_hook(lambda own: seen.append(own.info.step), prepend=True)
    other.load_state_dict(early)
    assert seen[1] == 1


@pytest.mark.filterwarnings("ignore")
def test_distributed_checkpoints_resume_through_their_files(tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as helpers

    x, models = torch.randn(20, 3), [torch.nn.Linear(3, 1) for _ in range(2)]
    first, second = (SRDescent(model.parameters()) for model in models)
    step = lambda opt, model: opt.step(lambda: (model(x) - x.prod(1, keepdim=True)) ** 2)
    for _ in range(2):
        step(first, models[0])
    dcp.save(helpers.get_optimizer_state_dict(models[0], first), checkpoint_id=tmp_path)
    dcp.load(state := helpers.get_optimizer_state_dict(models[1], second), checkpoint_id=tmp_path)
    helpers.set_optimizer_state_dict(models[1], second, state)
    models[1].load_state_dict(models[0].state_dict())
    step(first, models[0]), step(second, models[1])
    assert second.info.step == 3 and second.info.value == first.info.value
    assert first.param_groups[0]["lr"] == second.param_groups[0]["lr"] == 1


def test_a_default_device_holds_only_in_the_closure():
    x, seen = variable(3.0, 4.0), set()
    opt = SRDescent([x], weight_decay=0.1)
    with torch.device("meta"):
        for _ in range(3):
            opt.step(lambda: seen.add(torch.ones(1).device.type) or x**2)
        assert torch.ones(1).is_meta
    assert seen == {"meta"} and opt.info.value < 1


def test_a_varying_order_of_summation_is_still_one_problem():
    a, x = torch.randn(60, 12), torch.zeros(12, requires_grad=True)
    b, opt = a.sum(1) + 1e-3 * torch.randn(60), SRDescent([x], MaxAbs())
    orders = iter([torch.randperm(12) for _ in range(5000)])
    while not opt.done:
        opt.step(lambda: (a * x)[:, next(orders)].sum(1) - b)
        assert not opt.info.minibatch


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this PyTorch has no TorchScript")
@pytest.mark.filterwarnings("ignore")
def test_a_scripted_batch_norm_advances_once_a_step():
    model, x = torch.jit.script(torch.nn.BatchNorm1d(2)), torch.randn(9, 2)
    opt = SRDescent(model.parameters())
    for _ in range(3):
        opt.step(lambda: (model(x) - 3) ** 4)
    assert model.num_batches_tracked == 3
