"""A tuner's offsets act as the same constants would in the closure."""

import numpy as np
import pytest
import torch
from torch import nn

from torch_srd import (
    KL,
    L1,
    L2,
    AtMost,
    Chunked,
    Constrained,
    CVaR,
    Hinge,
    Max,
    MaxAbs,
    Mean,
    SRDescent,
    Sum,
    group_means,
)
from torch_srd.checkpoint.packing import pack, unpack
from torch_srd.optimizer import Control
from torch_srd.pieces.offsets import Offsets

TARGETS = torch.tensor([0.0, 0.0, 2.0, 2.0], dtype=torch.float64)
NAMES = np.array(["a", "a", "b", "b"])


def steered(offsets, objective=None, **settings):
    x = torch.full((1,), 3.0, dtype=torch.float64, requires_grad=True)
    opt = SRDescent([x], objective or Max(), **settings)
    Control(opt).set_offsets(offsets)
    return x, opt


def run(opt, closure, steps=30):
    for _ in range(steps):
        opt.step(closure)
        if opt.done:
            break
    return Control(opt).seen


def losses(x, rows=slice(None)):
    return (x - TARGETS[rows]) ** 2


def groups(x, rows=slice(None)):
    return group_means(losses(x, rows), NAMES[rows])


@pytest.mark.parametrize(
    "label, closure",
    [
        ("b", lambda x: lambda: groups(x)),
        ("b", lambda x: lambda: Constrained(groups(x), x - 5)),
        ("b", lambda x: lambda: 0 * group_means(losses(x), [0] * 4) + groups(x)),
        ("b", lambda x: Chunked(lambda rows: groups(x, rows), [slice(3), slice(3, 4)])),
        (1, lambda x: lambda: [losses(x)[0], losses(x)[2]]),
        (1, lambda x: lambda: Constrained([losses(x)[0], losses(x)[2]], x - 5)),
        (1, lambda x: Chunked(lambda i: [losses(x)[i], losses(x)[i + 2]], [0, 1])),
    ],
)
def test_offsets_go_to_the_pieces_by_name_or_position(label, closure):
    # x² = (x − 2)² + 2 at 1.5.
    x, opt = steered(Offsets(np.array([label]), np.array([2.0]), level=-7.0))
    seen = run(opt, closure(x))
    assert x.item() == pytest.approx(1.5)
    assert opt.info.value == pytest.approx(2.25)
    assert seen.groups.names[1] == label
    assert [*seen.means, seen.value] == pytest.approx([2.25, 0.25, 2.25])


def test_samples_take_no_offsets_and_reports_no_level():
    x, opt = steered(Offsets(np.array([0]), np.array([5.0]), level=3.0), weight_decay=1e-3)
    seen = run(opt, lambda: losses(x))
    assert seen.groups is None
    assert seen.value == pytest.approx(1)
    assert opt.info.value == pytest.approx(1 + 1e-3 / 2)


def test_a_list_of_worst_groups_is_not_named_after_the_groups():
    x, opt = steered(None)
    run(opt, lambda: torch.stack([groups(x).max(), groups(x + 1).max()]), 1)
    assert not opt.info.group_losses


class Squared(Max):
    def value(self, pieces):
        return pieces.max() ** 2


def test_the_level_applies_only_where_it_leaves_the_minimiser():
    for objective in Max(), Mean(), CVaR(0.5), KL(0.1), Sum(Mean(), Max()):
        assert Control(steered(None, objective)[1]).takes_level
    for objective in L1(), L2(), Hinge(), MaxAbs(), Sum(Mean(), L1()), Squared():
        assert not Control(steered(None, objective)[1]).takes_level
    x, opt = steered(Offsets(level=5.0), MaxAbs())
    run(opt, lambda: x - TARGETS)
    assert x.item() == pytest.approx(1)


@pytest.mark.parametrize("batches", ["full", "mini"])
def test_shifts_go_to_each_constraint_and_to_a_limit_as_a_whole(batches):
    shifts = Offsets(constraint_labels=np.array(["1:0", "2:b"]), shifts=np.array([0.5, 1.0]))
    ends = []
    for offsets, limit, more in (shifts, 2.0, 0.0), (None, 1.5, 1.0):
        x, opt = steered(offsets, batches=batches)

        def closure(x=x, limit=limit, more=more):
            worst = AtMost(Max(), torch.cat([x, -x]), limit)
            means = groups(x) - 9 + torch.tensor([0, more])
            return Constrained((x - 4) ** 2, [x - 9, worst, means])

        ends.append((run(opt, closure, 10), x.item()))
    (shifted, end), (written, expected) = ends
    assert end == pytest.approx(expected)
    assert shifted.constraint_labels.tolist() == ["0:0", "1:0", "2:a", "2:b"]
    assert shifted.constraints + [0, 0.5, 0, 1] == pytest.approx(written.constraints)


@pytest.mark.parametrize("batches", ["auto", "fixed"])
def test_new_shifts_are_no_new_data(batches):
    x, opt = steered(None, batches=batches)
    closure = lambda: Constrained((x - 4) ** 2, x - 2)
    for shift in 0.1, 0.2, 0.3, 0.4, 0.5:
        Control(opt).set_offsets(Offsets(constraint_labels=np.arange(1), shifts=np.array([shift])))
        opt.step(closure)
        assert not opt.info.minibatch
    assert run(opt, closure).constraints == pytest.approx([-0.5])


def test_gauss_newton_fits_as_well_under_a_level():
    def fitted(level):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh())
        model = model.append(nn.Linear(24, 1)).double()
        t = torch.linspace(-1, 1, 20, dtype=torch.float64)[:, None].requires_grad_()
        opt = SRDescent(model.parameters(), batches="full")
        Control(opt).set_offsets(Offsets(level=level))

        def closure():
            (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
            return group_means((slope - (3 * t.detach()).cos())[:, 0] ** 2, torch.arange(20) // 5)

        value = run(opt, closure, 8).value
        assert opt.info.model == "gauss-newton"
        return value

    assert fitted(-1.0) < 10 * fitted(0.0) < 1e-2


def test_the_checksum_covers_every_field_and_earlier_records_load():
    one, two = np.array([1]), np.array([2])
    fields = {"labels": one, "values": one, "level": 1.0, "constraint_labels": one, "shifts": one}
    changed = [fields | {name: 2.0 if name == "level" else two} for name in fields]
    assert len({Offsets(**each).checksum for each in (fields, *changed)}) == 6
    stored = {"kind": "offsets", "labels": pack(one), "values": pack(two)}
    assert unpack(stored, torch.device("cpu")).checksum == Offsets(one, two).checksum
