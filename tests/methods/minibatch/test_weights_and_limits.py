"""Sample weights and constraints on minibatches, against the whole data's closed forms."""

import pytest
import torch

from tests.support import variable
from torch_srd import (
    L1,
    Chunked,
    Constrained,
    CVaR,
    Max,
    Mean,
    SRDescent,
    Sum,
    Weighted,
    group_means,
)

# A tenth of the samples are at 1 and weigh nine times as much, so the weighted mean is 1/2.
TARGETS = (torch.arange(200) % 10 == 0).double()
WEIGHTS, GROUPS = 1 + 8 * TARGETS, torch.arange(200) // 100


def settled(objective, closure, size=4, steps=1000, start=0.0):
    """Return the mean of x over the second half of a run."""
    x, path = variable(start), []
    opt = SRDescent([x], objective, batches="mini")
    for rows in torch.randint(200, (steps, size)):
        opt.step(lambda rows=rows: closure(x, rows))
        path.append(x.item())
    return sum(path[steps // 2 :]) / (steps // 2)


def weighted(x, rows):
    return Weighted((x - TARGETS[rows]) ** 2, WEIGHTS[rows])


def weighted_groups(x, rows):
    return group_means((x - TARGETS[rows]) ** 2, GROUPS[rows], WEIGHTS[rows])


def limited(x, rows):
    # Each group's weighted mean of x − t may be at most 0.
    return Constrained((x - 2) ** 2, group_means(x - TARGETS[rows], GROUPS[rows], WEIGHTS[rows]))


@pytest.mark.parametrize(
    "objective, closure",
    [
        (Sum(Mean(), L1()), lambda x, rows: (weighted(x, rows), 1e-3 * x)),
        (Max(), weighted_groups),
        (CVaR(0.9), lambda x, rows: Chunked(lambda own: weighted_groups(x, own), rows.chunk(2))),
        (Mean(), limited),
    ],
    ids=["a sum", "groups", "chunks", "limits"],
)
def test_heavy_samples_count_in_full_in_small_batches(objective, closure):
    # Weights that are normalised within each batch lead to about 0.2.
    assert settled(objective, closure) == pytest.approx(0.5, abs=0.1)


def test_weights_on_groups_hold_while_groups_come_and_go():
    def closure(x, rows):
        groups = GROUPS[rows]
        return Weighted(group_means((x - groups) ** 2, groups), 1 + 3 * groups.unique())

    assert settled(Mean(), closure, size=2, steps=600) == pytest.approx(0.8, abs=0.05)


@pytest.mark.parametrize("chunks", [1, 2])
def test_each_tensor_of_constraints_keeps_its_groups(chunks):
    names, limits = "abcd", torch.tensor([5.0, 5, 5, 1]).double()

    def part(x, rows):
        means = group_means(x[0] - limits[rows % 4], [names[row % 4] for row in rows])
        if chunks > 1:
            return Constrained((x - 3) ** 2, means, x[1:] - 2)
        return Constrained((x - 3) ** 2, [means, -9 - means, x[0] - 8], x[1] - 2)

    x = variable(0.0, 0.0)
    opt = SRDescent([x], Mean(), batches="mini")
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(opt, 600)
    for rows in torch.randint(200, (600, 4)):
        whole = Chunked(lambda own: part(x, own), rows.chunk(2))
        opt.step(whole if chunks > 1 else lambda rows=rows: part(x, rows))
        schedule.step()
    assert x.tolist() == pytest.approx([1, 2], abs=0.1)


def test_a_rare_and_noisy_limit_is_met():
    noise = torch.tensor([0.02, 0.02, 0.06, 3.9]).double()

    def closure(x, rows):
        losses = torch.where(rows < 4, (x + 1) ** 2 * noise[rows % 4], (x - 1) ** 2)
        return Constrained(losses, group_means(losses, rows < 4) - 1.44)

    assert settled(Mean(), closure, size=8, steps=3000, start=1.0) == pytest.approx(0.2, abs=0.25)


def test_limits_without_noise_do_not_swing():
    x, path = variable(0.0), []
    opt = SRDescent([x], Mean(), batches="mini")
    for noise in torch.randn(800):
        opt.step(lambda noise=noise: Constrained((x - 3 + noise) ** 2, (x - 1).repeat(5)))
        path.append(x.item())
    assert (torch.tensor(path[400:]) - 1).square().mean().sqrt() < 0.4


def test_constraints_that_lose_their_places_are_pointed_out():
    x = variable(1.0, 2.0)
    opt = SRDescent([x], Mean(), batches="mini")
    opt.step(lambda: Constrained(x**2, 1 - x))
    with pytest.warns(UserWarning, match="number of constraints changed"):
        opt.step(lambda: Constrained(x**2, 1 - x[1:]))
