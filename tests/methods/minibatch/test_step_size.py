"""The step follows the parameters' size and the loss, and `lr` scales it."""

import pytest
import torch
from torch import nn

from tests.support import flat, untouched, variable
from torch_srd import Mean, RobustLoss, SRDescent


def test_lr_ten_goes_ten_times_as_far():
    def distance(lr):
        x = variable(1.0, 1.0)
        opt = SRDescent([x], Mean(), lr=lr, batches="mini")
        for step in range(8):
            # Its slope is constant, and the level too high for the cap to bind.
            opt.step(lambda step=step: 1e6 + step + x)
        return (x - 1).norm().item()

    assert distance(10) == pytest.approx(10 * distance(1), rel=1e-6)


@pytest.mark.parametrize("start, optimum", [(1.0, 5000.0), (1e-4, 1.0), (0.0, 1e-3)])
def test_an_optimum_of_another_size_is_reached(start, optimum):
    x = variable(start)
    opt = SRDescent([x], Mean(), batches="mini")
    for targets in optimum * (1 + 0.3 * torch.randn(700, 8)):
        opt.step(lambda targets=targets: (x - targets) ** 2)
    assert x.item() == pytest.approx(optimum, rel=0.05)


def test_noise_does_not_feed_the_size_of_weights_whose_size_does_not_matter():
    x = torch.randn(200, requires_grad=True)
    opt = SRDescent([x], Mean(), lr=4, batches="mini")
    for noise in torch.randn(400, 200):
        opt.step(lambda noise=noise: 1e6 + noise @ x / x.norm().detach())
    # A random walk of 400 steps, each at most 4 · 0.15 long.
    assert x.std() < 0.6 * 400**0.5


def test_decoupled_decay_shrinks_as_in_adamw_and_is_no_part_of_the_objective():
    used, unused = variable(1.0), variable(2.0)
    group = {"params": [used, unused], "weight_decay": 0.5, "decoupled_weight_decay": True}
    opt = SRDescent([group], Mean(), batches="mini")
    assert opt.step(lambda: (used - 3) ** 2 + 0 * unused).item() == 4
    # Adam's first step is as long as the step size, which is the same for both.
    length = (2 - unused.item()) / (2 * 0.5)
    assert length > 0 and used.item() == pytest.approx(1 + length - 0.5 * length)
    full = SRDescent([dict(group)], batches="full")
    with untouched(full), pytest.raises(ValueError, match="decoupled_weight_decay"):
        full.step(lambda: used**2)


def test_matrices_of_one_shape_step_in_a_stack_as_they_would_alone(monkeypatch):
    def trained():
        torch.manual_seed(0)
        model = nn.Sequential(*(nn.Linear(12, 12) for _ in range(3))).double()
        opt = SRDescent(model.parameters(), Mean(), batches="mini")
        for x in torch.randn(12, 30, 12).double():
            opt.step(lambda x=x: (model(x) - x) ** 2)
        return flat(model.parameters())

    expected = trained()
    monkeypatch.setattr("torch_srd.foreach._CPU_BUCKET", 150)
    torch.testing.assert_close(trained(), expected)


@pytest.mark.parametrize("when", [0, 20])
def test_one_spike_does_not_flatten_the_groups_weights(when):
    criterion, groups = RobustLoss(), torch.arange(16) % 4
    for step in range(600 if when == 0 else 300):
        losses = 0.1 * torch.rand(16) + (groups == 2)
        losses[0] += 1e6 * (step == when)
        criterion(losses, groups)
    assert criterion.group_weights[2] > 0.8


def test_losses_that_are_nearly_alike_do_not_swing_a_new_models_weights():
    criterion, groups = RobustLoss(), torch.arange(16) % 2
    for step in range(40):
        losses = (0.69 + 0.01 * groups * (-1) ** (step // 10)).requires_grad_()
        criterion(losses, groups).backward()
        assert losses.grad[groups == 0].sum() == pytest.approx(0.5, abs=0.02)


def test_a_head_too_small_for_the_loss_to_feel_does_not_free_a_deep_body(monkeypatch):
    # As in a large model, nothing is rotated.
    monkeypatch.setattr("torch_srd.methods.minibatch.soap.SMALL_MODEL", 10**9)
    body = nn.Sequential(
        *(part for _ in range(12) for part in (nn.Linear(64, 64), nn.LayerNorm(64)))
    )
    head, x = 1e-4 * torch.randn(64), torch.randn(21, 16, 64)
    before, opt = body(x[0]), SRDescent(body.parameters(), Mean(), batches="mini")
    for batch in x[1:]:
        opt.step(lambda batch=batch: nn.functional.softplus(body(batch) @ head * batch[:, 0]))
    # Steps of the usual size leave nothing of its features, and a cosine of 0.
    assert nn.functional.cosine_similarity(body(x[0]), before).mean() > 0.5
