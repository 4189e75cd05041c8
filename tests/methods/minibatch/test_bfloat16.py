"""Parameters with eight bits of precision, in which a step alone would be rounded away."""

import copy

import pytest
import torch
from torch import nn

from tests.support import assert_same, untouched
from torch_srd import Mean, SRDescent


def approach(x, opt, target, steps, after=lambda: None):
    for noise in 0.05 * torch.randn(steps, len(x)):
        opt.step(lambda noise=noise: (x.float() - target - noise) ** 2)
        after()


@pytest.mark.parametrize("clamped", [False, True])
def test_steps_far_below_the_rounding_add_up(clamped):
    # Between 1 and 2, bfloat16's numbers are 1/128 apart.
    x = torch.ones(4, dtype=torch.bfloat16, requires_grad=True)
    opt = SRDescent([x], Mean(), lr=0.06)
    approach(x, opt, 1.25, 30)
    assert opt.info.minibatch and opt.info.step_size < 1 / 512
    approach(x, opt, 1.25, 300, lambda: clamped and x.data[0].zero_())
    assert x.dtype is torch.bfloat16 and (x[1:] > 1.05).all()


def test_bounds_hold_after_rounding():
    x = torch.zeros(3, dtype=torch.bfloat16, requires_grad=True)
    approach(x, SRDescent([x], Mean(), bounds=(None, 0.3)), 1.0, 100)
    assert ((x.float() > 0.29) & (x.float() <= 0.3)).all()


class Mixed(nn.Module):
    def __init__(self):
        super().__init__()
        self.body, self.head = nn.Linear(20, 30).bfloat16(), nn.Linear(30, 1)
        self.opt = SRDescent(self.parameters(), Mean(), weight_decay=1e-3)

    def losses(self, x):
        return (self.head(self.body(x.bfloat16()).float().tanh())[:, 0] - x[:, 0]) ** 2

    def advance(self, batches):
        for x in batches:
            self.opt.step(lambda x=x: self.losses(x))
        return dict(self.state_dict()), self.opt.state_dict()


def test_they_train_beside_float32_and_resume_exactly():
    first, second, batches = Mixed(), Mixed(), torch.randn(120, 32, 20)
    weights, state = copy.deepcopy(first.advance(batches[:100]))
    second.load_state_dict(weights)
    second.opt.load_state_dict(state)
    assert_same(second.advance(batches[100:]), first.advance(batches[100:]))
    assert first.losses(torch.randn(500, 20)).mean() < 0.03
    with untouched(first.opt), pytest.raises(ValueError, match="nan"):
        first.advance([torch.full((4, 20), torch.nan)])


@pytest.mark.parametrize("options", [{"batches": "full"}, {"method": "basic"}])
def test_full_batch_steps_refuse_them_by_name(options):
    x = torch.ones(2, dtype=torch.bfloat16, requires_grad=True)
    opt = SRDescent([x], **options)
    with untouched(opt), pytest.raises(TypeError, match="bfloat16"):
        opt.step(lambda: x**2)
