"""Above 300 parameters the steps are rotated, and most of them have no trial."""

import pytest
import torch
from torch import nn

from tests.support import flat, untouched
from torch_srd import CVaR, Mean, SRDescent
from torch_srd.methods.minibatch.soap import SoapBasis, renew


@pytest.mark.parametrize("shape", [(5, 7), (3, 2, 2, 2), (4, 230), (230, 4), (210, 220)])
def test_a_rotation_keeps_lengths_and_gathers_a_gradient_of_rank_one(shape):
    shape = torch.Size(shape)
    gradients = (torch.randn(2, shape[0], 1) * torch.randn(2, 1, shape[1:].numel())).double()
    basis = SoapBasis.stacked([SoapBasis.of(shape, 1000, gradients) for _ in gradients])
    for step in (1, 2):
        basis.observe(gradients, step)
        renew([basis])
    tensors = torch.randn_like(gradients)
    turned = basis.rotated(tensors)
    assert torch.allclose(turned.norm(dim=(1, 2)), tensors.norm(dim=(1, 2)))
    assert torch.allclose(basis.rotated(turned, back=True), tensors)
    assert torch.allclose(
        basis.rotated(gradients).abs().amax((1, 2)), gradients.norm(dim=(1, 2)), 1e-6
    )


class Regression:
    """Inputs that are nearly collinear, which a diagonal metric cannot undo."""

    def __init__(self, objective=None, **options):
        mixing = torch.linalg.qr(torch.randn(40, 40))[0] * torch.logspace(0, -2, 40)
        clean = torch.randn(2000, 40)
        self.x, self.y = clean @ mixing.T, clean @ torch.randn(40, 10) / 40**0.5
        self.model, self.spoil = nn.Linear(40, 10), lambda losses: losses
        self.opt = SRDescent(self.model.parameters(), objective or Mean(), **options)

    def losses(self, rows=slice(None)):
        return self.spoil((self.model(self.x[rows]) - self.y[rows]).square().mean(dim=1))

    def step(self):
        rows = torch.randint(2000, (64,))
        self.opt.step(lambda: self.losses(rows))
        return self.opt.info

    def stop_after_a_step_without_a_trial(self):
        assert any(self.step().closure_calls == 1 for _ in range(100))


def test_correlated_inputs_are_fitted_at_little_more_than_one_call_a_batch():
    fit, calls = Regression(), 0
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(fit.opt, 600)
    for _ in range(600):
        calls += fit.step().closure_calls
        schedule.step()
    # Each direction of the inputs holds a fortieth of the first loss, which is about 1.
    assert fit.losses().mean() < 0.01 and calls < 1.4 * 600


@pytest.mark.parametrize("wall", [1e6, float("nan")])
def test_a_blow_up_in_a_step_without_a_trial_is_undone(wall):
    fit = Regression()
    for _ in range(20):
        fit.step()
    for _ in range(200):
        before = flat(fit.model.parameters()).detach()
        if fit.step().closure_calls == 1:
            break
    length, beyond = fit.opt.info.step_size, flat(fit.model.parameters()).detach()
    radius = (beyond - before).norm() / 2
    outside = lambda: (flat(fit.model.parameters()) - before).norm() > radius
    fit.spoil = lambda losses: losses + wall if outside() else losses
    info = fit.step()
    assert info.value < 10 and info.step_size < length / 2 and not outside()


def test_bad_data_after_a_step_without_a_trial_is_still_an_error():
    fit = Regression()
    fit.stop_after_a_step_without_a_trial()
    fit.x[:] = torch.nan
    with untouched(fit.opt), pytest.raises(ValueError, match="piece 0 is nan"):
        fit.step()


def test_a_hard_batch_undoes_nothing():
    fit = Regression()
    fit.stop_after_a_step_without_a_trial()
    fit.y += 100
    rows = torch.arange(64)
    expected = fit.losses(rows).mean().item()
    assert fit.opt.step(lambda: fit.losses(rows)).item() == pytest.approx(expected, rel=1e-6)


def test_a_return_to_the_full_batch_is_noticed_at_once():
    fit = Regression(CVaR(0.5))
    fit.stop_after_a_step_without_a_trial()
    values = [fit.opt.step(fit.losses).item() for _ in range(10)]
    assert values[1:] == sorted(values[1:], reverse=True) and not fit.opt.info.minibatch


def test_smoothing_a_tail_risk_fades_even_if_the_losses_have_a_large_offset():
    # The worst half of (x − t)² over t = 0, 0, 0, 4 is least at 2, and the mean at 1.
    x, targets = torch.zeros(1, requires_grad=True), torch.tensor([0.0, 0, 0, 4]).double().repeat(8)
    opt = SRDescent([x], CVaR(0.5), batches="mini")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 1500)
    for _ in range(1500):
        opt.step(lambda: (x - targets) ** 2 + 1000)
        schedule.step()
    assert x.item() == pytest.approx(2, abs=0.1)
