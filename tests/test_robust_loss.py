"""`RobustLoss` under other optimizers."""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch

from tests.methods.minibatch.test_samplers import CENTRES, NAMES, SAMPLERS
from tests.support import assert_same, variable
from torch_srd import KL, L1, CVaR, Max, Mean, RobustLoss, SRDescent, Sum, Weighted, group_means


def batch(x, groups):
    return (x - CENTRES[groups] - 0.3 * torch.randn(len(groups))) ** 2, [NAMES[g] for g in groups]


def used(steps=20):
    criterion = RobustLoss()
    for step in range(steps):
        criterion(*batch(variable(0.0), SAMPLERS["three groups"](step)))
    return criterion


@pytest.mark.parametrize("objective", [Max(), CVaR(0.2)], ids=repr)
def test_adam_reaches_the_worst_groups_optimum(objective):
    x, criterion = variable(-2.0), RobustLoss(objective)
    opt = torch.optim.Adam([x], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 800)
    for step in range(800):
        opt.zero_grad()
        criterion(*batch(x, SAMPLERS["three groups"](step))).backward()
        opt.step()
        schedule.step()
    # The plain mean is least at 0.2.
    assert x.item() == pytest.approx(1, abs=0.25)
    assert criterion.group_weights["far"] > 0.3 and sorted(criterion.group_losses) == sorted(NAMES)


def test_the_weights_are_those_of_the_optimizer():
    x, criterion, groups = variable(0.0), RobustLoss(), torch.arange(12) % 3
    opt = SRDescent([x], batches="mini")
    for losses in torch.rand(30, 12).double():
        opt.step(lambda losses=losses: group_means(losses + 0 * x, groups))
        criterion(losses, groups)
    assert criterion.group_weights == opt.info.group_weights


@pytest.mark.parametrize("objective", [Mean(), KL(0.1), Sum(Mean(), L1())], ids=repr)
def test_without_groups_it_is_the_objective_and_its_gradient(objective):
    x, weights = variable(1.0, -2.0, 4.0), [1, 2, 0]
    pieces = lambda: (x**2, x) if isinstance(objective, Sum) else Weighted(x**2, weights)
    found = RobustLoss(objective)(
        *((pieces(),) if isinstance(objective, Sum) else (x**2, None, weights))
    )
    expected = objective(pieces())
    torch.testing.assert_close(*((v, torch.autograd.grad(v, x)) for v in (found, expected)))


def test_evaluation_mode_is_the_plain_objective_and_changes_nothing():
    criterion = used().eval()
    before = criterion.state_dict()
    assert criterion(torch.tensor([1.0, 3, 7]), ["far", "far", "new"]) == 7
    assert_same(criterion.state_dict(), before)


def test_an_overflow_or_an_empty_batch_changes_nothing():
    criterion, x = used(), variable(1.0, 2.0, dtype=torch.float32)
    before, scaler, opt = (
        criterion.state_dict(),
        torch.amp.GradScaler("cpu"),
        torch.optim.SGD([x], 1),
    )
    scaler.scale(criterion(x * torch.inf, ["a", "b"])).backward()
    scaler.step(opt)
    nothing = criterion(x, ["a", "b"], [0, 0])
    assert x.tolist() == [1, 2] and nothing == 0 and not torch.autograd.grad(nothing, x)[0].any()
    assert_same(criterion.state_dict(), before)


def test_it_resumes_exactly():
    first, loaded, buffer = used(), RobustLoss(), io.BytesIO()
    torch.save(first.state_dict(), buffer)
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    copies = [loaded, copy.deepcopy(first), pickle.loads(pickle.dumps(first)), first]
    for criterion in copies:
        criterion(torch.tensor([1.0, 5.0]), ["a", "far"])
    assert all(criterion.group_weights == first.group_weights for criterion in copies)


def test_a_stored_state_opens():
    state, weights = torch.load(Path(__file__).parent / "fixtures" / "robust_loss_3.pt")
    criterion = RobustLoss()
    criterion.load_state_dict(state)
    assert criterion.group_weights == weights
