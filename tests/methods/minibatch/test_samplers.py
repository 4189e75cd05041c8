"""The worst group ends at its optimum, however the batches are drawn."""

import copy

import pytest
import torch

from tests.support import assert_same, untouched, variable
from torch_srd import CVaR, Max, SRDescent, group_means

# The losses are (x − centre)² + 0.09. The worst is least midway between the extremes, at 1, and the
# mean of the worst two is too. The plain mean is least at 0.2.
CENTRES = torch.tensor([3.0, -1, 0, 0, 0, 0, 0, 0, 0, 0]).double()
NAMES = ["far", "near", *"abcdefgh"]
BY_SIZE = torch.tensor([1.0, *[10] * 9])
SAMPLERS = {
    "one group": lambda step: torch.randint(10, (1,)).repeat(8),
    "in turn": lambda step: torch.tensor([step % 10] * 8),
    "three groups": lambda step: torch.randperm(10)[:3].repeat(8),
    "by size": lambda step: torch.multinomial(BY_SIZE, 16, replacement=True),
    "seen late": lambda step: torch.randint(int(step < 400), 10, (16,)),
    "long away": lambda step: torch.randint(int(100 < step < 700), 10, (16,)),
}


def closure_for(x, groups):
    targets = CENTRES[groups] + 0.3 * torch.randn(len(groups))
    return lambda: group_means((x - targets) ** 2, [NAMES[group] for group in groups])


def train(objective, sampler, steps=1500):
    x = variable(-2.0)
    opt = SRDescent([x], objective)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, steps)
    for step in range(steps):
        opt.step(closure_for(x, sampler(step)))
        schedule.step()
    return x.item(), opt.info


@pytest.mark.parametrize("sampler", ["in turn", "by size", "seen late", "long away"])
def test_the_worst_group(sampler):
    # Drawn by size, the far group comes once in six batches, and then with one sample.
    x, info = train(Max(), SAMPLERS[sampler], 3000 if sampler == "by size" else 1500)
    assert x == pytest.approx(1, abs=0.2)
    assert sorted(info.group_weights) == sorted(NAMES)
    assert info.group_weights["far"] + info.group_weights["near"] > 0.9
    assert info.group_losses["far"] == pytest.approx((3 - x) ** 2, rel=0.3)


def test_a_risk_over_groups():
    # The risk is (x − 1)² + 4.09, and 16% above its least where the plain mean is least.
    x = train(CVaR(0.2), SAMPLERS["one group"])[0]
    assert (x - 1) ** 2 < 0.05 * 4.09


def test_a_group_that_leaves_for_good_is_let_go():
    # Without the far group, the extremes are −1 and 0.
    x, info = train(Max(), lambda step: torch.randint(int(step > 200), 10, (16,)))
    assert x == pytest.approx(-0.5, abs=0.15) and info.group_weights["far"] == 0


def test_names_survive_a_checkpoint():
    x = variable(-2.0)
    opt = SRDescent([x])
    for step in range(20):
        opt.step(closure_for(x, SAMPLERS["three groups"](step)))
    twin = copy.deepcopy(x)
    resumed = SRDescent([twin])
    resumed.load_state_dict(opt.state_dict())
    for tensor, each in (x, opt), (twin, resumed):
        torch.manual_seed(1)
        for step in range(5):
            each.step(closure_for(tensor, SAMPLERS["three groups"](step)))
    assert_same(resumed.state_dict(), opt.state_dict())
    with untouched(opt), pytest.raises(TypeError, match="strings in one batch"):
        opt.step(lambda: group_means((x - CENTRES) ** 2, torch.arange(10)))


def test_the_smoothed_stationarity_sees_through_the_noise():
    # The whole data's gradient is 1, and a batch's is typically 4 away from that.
    x = variable(0.0)
    opt, smoothed = SRDescent([x], batches="mini"), []
    for slope in 1 + 4 * torch.randn(1500):
        opt.step(lambda slope=slope: slope * (x - x.detach()) + 1)
        smoothed.append(opt.info.smoothed_stationarity)
    assert torch.tensor(smoothed[300:]).mean().item() == pytest.approx(1, abs=0.35)
