"""`evaluate`, and groups from columns."""

import pickle
import weakref

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.stats import sem
from torch.utils.data import DataLoader, TensorDataset

import torch_srd as srd
from torch_srd import AtMost, Constrained, CVaR, Weighted, evaluate, group_means
from torch_srd.held_out.evaluation import Report, collect
from torch_srd.optimizer import Control


def in_batches(*columns, size=7):
    return list(zip(*(column.split(size) for column in columns)))


def test_groups_are_merged_over_batches():
    values, groups = torch.randn(50).double() + 1e6, torch.arange(50) ** 2 // 900
    report = evaluate(lambda batch: group_means(*batch), in_batches(values, groups))
    members = [values[groups == g].numpy() for g in range(3)]
    assert report.counts == {0: 30, 1: 13, 2: 7}
    assert list(report.means.values()) == pytest.approx([m.mean() for m in members], rel=1e-14)
    assert list(report.standard_errors.values()) == pytest.approx([sem(m) for m in members])
    assert report.value == max(report.means.values())


def test_it_counts_errors_and_prints_the_worst_first():
    wrong = torch.tensor([True, False, True, True, False, False])
    report = evaluate(lambda batch: group_means(*batch), (wrong, list("aabbcc")))
    assert report.means == {"a": 0.5, "b": 1, "c": 0}
    assert [line[0] for line in str(report).splitlines()] == list("gbaco")


@pytest.mark.parametrize(
    "objective, formula",
    [
        (CVaR(0.2), lambda v: np.sort(v.ravel())[-12:].mean()),
        (srd.L2(), np.linalg.norm),
        (srd.Min(), np.min),
        (srd.SumOfMax(), lambda v: v.max(axis=1).sum()),
    ],
)
def test_the_objective_is_that_of_all_the_samples(objective, formula):
    values = torch.randn(20, 3).double()
    report = evaluate(lambda batch: batch[0], in_batches(values), objective)
    assert report.value == pytest.approx(formula(values.numpy())) and not report.means


def test_a_weight_is_a_sample_that_is_there_so_often():
    values, weights, groups = torch.randn(30), torch.randint(3, (30,)), torch.arange(30) % 2
    values[weights == 0] = torch.nan
    data, repeated = in_batches(values, groups, weights), values.repeat_interleave(weights)
    risk = evaluate(lambda batch: Weighted(batch[0], batch[2]), data, CVaR(0.3))
    assert risk.value == pytest.approx(CVaR(0.3)(repeated).item())
    odd = repeated[groups.repeat_interleave(weights) == 1].mean().item()
    assert evaluate(lambda batch: group_means(*batch), data).means[1] == pytest.approx(odd)


def test_constraints_and_terms_are_kept_apart():
    data = in_batches(torch.arange(20.0), torch.arange(20) // 10)
    limited = lambda batch: Constrained(batch[0], group_means(*batch) - 1)
    assert evaluate(limited, data, srd.Mean()).value == 9.5
    both = srd.Sum(srd.Max(), srd.Mean())
    assert evaluate(lambda batch: [group_means(*batch), batch[0]], data, both).value == 14.5 + 9.5


def test_changed_means_serve_for_one_batch_or_many():
    whole = torch.tensor([1.0, 7, 9, 9]), torch.tensor([0, 0, 1, 1])
    roots = lambda batch: group_means(*batch).sqrt()
    assert evaluate(roots, whole).value == 3
    assert evaluate(roots, in_batches(*whole, size=3)).value == 3


@pytest.mark.parametrize("data", [[], (torch.zeros(0), torch.zeros(0).long())])
def test_empty_data(data):
    with pytest.raises(ValueError, match="empty"):
        evaluate(lambda batch: group_means(*batch), data)


def test_a_dict_of_columns_gives_each_combination():
    losses = torch.tensor([1.0, 2, 3, 5])
    columns = {"sex": torch.tensor([10, 2, 10, 10]), "age": ["old", "old", "new", "old"]}
    means = evaluate(lambda batch: group_means(losses, batch), columns).means
    assert means == {"sex=10, age=new": 3, "sex=10, age=old": 3, "sex=2, age=old": 2}
    assert group_means(losses, columns).tolist() == [3, 3, 2]
    with pytest.raises(ValueError, match="one shape"):
        group_means(losses, {"a": [0, 1], "b": [0, 1, 0, 1]})
    with pytest.raises(TypeError, match="'age'"):
        group_means(losses, {"age": losses})


def test_integer_columns_that_would_drop_rows_are_named():
    with pytest.warns(UserWarning, match="dict of columns"):
        group_means(torch.ones(3), torch.tensor([[0, 0], [0, 1], [1, 1]]))


# Sorted, so that most batches lack a group.
GROUPS = torch.arange(40) ** 2 // 600
VALUES = torch.rand(40, generator=torch.Generator().manual_seed(0)).double() + GROUPS
WHOLE, BATCHES = (VALUES, GROUPS), in_batches(VALUES, GROUPS)
MEMBERS = [VALUES[g == GROUPS].numpy() for g in range(3)]
MEANS, MEAN = np.array([each.mean() for each in MEMBERS]), VALUES.numpy().mean()


def shuffled():
    return DataLoader(TensorDataset(*WHOLE), batch_size=7, shuffle=True)


def gap(v, g):
    means = group_means(v, g)
    return means[2] - means[0]


def in_place(v, g):
    means = group_means(v, g)
    means -= 1
    return means


FUNCTIONS = {
    "gap": (gap, MEANS[2] - MEANS[0]),
    "a call after a gap": (
        lambda v, g: gap(v, g) + group_means(v, g).min(),
        MEANS[2],
    ),
    "mean and worst": (lambda v, g: v.mean() + group_means(v, g), MEAN + MEANS[2]),
    "parity": (lambda v, g: (group_means(v, g) - v.mean()).abs(), abs(MEANS - MEAN).max()),
    "variances": (
        lambda v, g: group_means((v - group_means(v, g)[g]) ** 2, g),
        max(each.var() for each in MEMBERS),
    ),
    "through floats": (lambda v, g: torch.tensor(np.ptp(group_means(v, g).numpy())), np.ptp(MEANS)),
    "in place": (in_place, MEANS[2] - 1),
    "root of a mean": (lambda v, g: v.mean().sqrt(), MEAN**0.5),
    "a reduced loss": (lambda v, g: F.l1_loss(v, 0 * v), MEAN),
    "a reduced loss and worst": (
        lambda v, g: F.l1_loss(v, 0 * v) + group_means(v, g),
        MEAN + MEANS[2],
    ),
    "a sum over its count": (lambda v, g: v.sum() / len(v), MEAN),
    "a ratio of sums": (lambda v, g: (v * (g == 1)).sum() / (g == 1).sum(), MEANS[1]),
    "a guarded ratio": (lambda v, g: v[g == 1].sum() / (g == 1).sum().clamp(min=1), MEANS[1]),
    "samples less their means": (
        lambda v, g: v - group_means(v, g)[g],
        max(each.max() - each.mean() for each in MEMBERS),
    ),
    "masked tasks": (lambda v, g: [v[g == 0].mean(), v[g == 2].mean()], MEANS[2]),
    "stacked tasks": (lambda v, g: torch.stack([F.l1_loss(v, 0 * v), F.l1_loss(v, v)]), MEAN),
    "columns": (lambda v, g: torch.stack([v, 2 * v], dim=1).mean(dim=0), 2 * MEAN),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_any_function_of_means(name):
    function, expected = FUNCTIONS[name]
    for data in WHOLE, BATCHES, shuffled(), iter(BATCHES):
        assert evaluate(lambda batch: function(*batch), data).value == pytest.approx(expected)


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda v, g: group_means(v, g) + v.max(), "cannot be merged"),
        (lambda v, g: group_means(v, g) / len(v), "cannot be merged"),
        (lambda v, g: Constrained(v, v.max() - 1), "cannot be merged"),
        (lambda v, g: Constrained(v, v.sum() - 1), "cannot be merged"),
        (lambda v, g: Constrained(v, CVaR(0.5)(v) - 1), "cannot be merged"),
        (lambda v, g: group_means(v, g) if g[0] else v, "same kind"),
        (lambda v, g: [v[g == each].mean() for each in g.unique()], "same kind"),
    ],
)
def test_what_cannot_be_merged_is_refused(function, message):
    with pytest.raises(ValueError, match=message):
        evaluate(lambda batch: function(*batch), BATCHES)


@pytest.mark.parametrize("data", [WHOLE, BATCHES])
def test_an_error_of_the_function_itself_is_raised(data):
    with pytest.raises(IndexError):
        evaluate(lambda batch: group_means(*batch)[3], data)


def test_one_number_from_each_batch_may_be_a_piece():
    fn, means = lambda batch: batch[0].mean(), [v.mean().item() for v, _ in BATCHES]
    assert evaluate(fn, srd.Chunked(fn, BATCHES)).value == max(means)
    assert evaluate(fn, BATCHES, CVaR(0.5)).value == pytest.approx(np.mean(sorted(means)[3:]))
    with pytest.warns(UserWarning, match="worst batch"):
        assert evaluate(lambda batch: batch[0].max(), BATCHES).value == VALUES.max()


def test_an_attack_through_the_means_sees_the_groups_of_all_batches():
    def attacked(batch):
        x = batch[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad(group_means(x, batch[1]).sum(), x, materialize_grads=True)
        return group_means(x + slope, batch[1])

    assert evaluate(attacked, BATCHES).value == pytest.approx(MEANS[2] + 1 / len(MEMBERS[2]))


def test_named_tasks_may_be_missing_from_a_batch():
    tasks = lambda b: {"all": b[0].mean()} | ({"late": b[0].mean()} if b[0][0] > 2 else {})
    report = evaluate(tasks, BATCHES)
    assert report.means == pytest.approx({"all": MEAN, "late": VALUES[35:].mean().item()})
    assert report.counts == {"all": 40, "late": 5}


def limited(batch, weight=torch.tensor([3.0, -4.0])):  # noqa: B008
    v, g = batch
    limits = [group_means(v, g) - 2, AtMost(CVaR(0.25), v, 1), AtMost(srd.L2(), weight, 1), weight]
    return Constrained(v.mean(), limits, [gap(v, g), v.mean() - 0.1])


@pytest.mark.parametrize("data", [WHOLE, BATCHES])
def test_constraints_are_reported_in_order(data):
    report, tail = evaluate(limited, data), np.sort(VALUES)[-10:].mean()
    expected = [*(MEANS - 2), tail - 1, 4, 3, -4, MEANS[2] - MEANS[0], MEAN - 0.1]
    assert not report.means
    assert report.constraints == pytest.approx(expected) and report.value == pytest.approx(MEAN)


def test_constraints_have_the_names_that_a_step_gives_them():
    scale = torch.ones(2, dtype=torch.float64, requires_grad=True)
    fn = lambda batch: limited((batch[0] * scale[0], batch[1]), scale)
    opt = srd.SRDescent([scale], batches="mini")
    opt.step(lambda: fn(WHOLE))
    found = collect(fn, BATCHES, False).measure(srd.Max())
    assert found.constraints.labels.tolist() == Control(opt).seen.constraint_labels.tolist()
    assert found.equal.tolist() == [False] * 7 + [True] * 2


@pytest.mark.parametrize("batches", [[WHOLE], BATCHES])
def test_standard_errors(batches):
    measure = lambda fn, objective=None: collect(fn, batches, False).measure(objective or srd.Max())
    errors = np.array([sem(each) for each in MEMBERS])
    logs = measure(lambda batch: group_means(*batch).log())
    assert logs.pieces.errors == pytest.approx(errors / MEANS)
    assert logs.pieces.labels.tolist() == [0, 1, 2] and logs.least == VALUES.min()
    difference = measure(lambda batch: gap(*batch))
    assert difference.error == pytest.approx(np.hypot(errors[0], errors[2]))
    assert measure(lambda batch: group_means(*batch).flip(0)).pieces is None
    assert measure(lambda batch: group_means(*batch) - group_means(*batch)).error == 0
    assert measure(lambda batch: batch[0], srd.Mean()).error == pytest.approx(sem(VALUES))
    excess = (VALUES - VALUES.sort().values[-11]).relu() / 0.25
    assert measure(lambda batch: batch[0], CVaR(0.25)).error == pytest.approx(sem(excess))


def test_overlapping_groups_share_their_noise_and_count_once_overall():
    twice = lambda b: group_means(b[0], torch.stack([b[1] < 2, b[1] < 2, b[1] == 2], dim=1))
    assert evaluate(twice, BATCHES).overall == pytest.approx(MEAN)
    found = collect(lambda b: twice(b).diff(), BATCHES, False).measure(srd.Min())
    assert found.error == 0


def test_plain_results_cost_one_call_a_batch_and_no_graph():
    for function in group_means, lambda v, g: v, lambda v, g: [v.mean(), v.square().mean()]:
        modes = []
        evaluate(lambda b: modes.append(torch.is_grad_enabled()) or function(*b), BATCHES)  # noqa: B023
        assert modes == [False] * len(BATCHES)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_the_function_may_differentiate(mode):
    inputs = []

    def slopes(batch):
        x = batch[0].clone().requires_grad_()
        inputs.append(weakref.ref(x))
        slope = torch.autograd.grad(x.square().sum(), x, create_graph=True)[0]
        return group_means(slope, batch[1]) + 1

    with mode():
        assert evaluate(slopes, BATCHES).value == pytest.approx(2 * MEANS[2] + 1)
    assert not any(each() is not None for each in inputs)


def test_booleans_and_integers():
    rate = np.mean(VALUES.numpy() > 1)
    for form in lambda e: e, lambda e: [e.long()], lambda e: Weighted(e, torch.ones(len(e))):
        report = evaluate(lambda b: form(b[0] > 1), BATCHES, srd.Mean())  # noqa: B023
        assert report.value == pytest.approx(rate) == report.overall


def test_the_report_as_a_frame_and_from_an_earlier_pickle():
    report = evaluate(lambda batch: group_means(*batch), BATCHES)
    assert report.overall == pytest.approx(MEAN) and report.constraints == []
    assert report.to_pandas().loc[1].tolist() == pytest.approx([MEANS[1], sem(MEMBERS[1]), 10])
    earlier = Report(1.0, {0: 1.0}, {0: 2}, {0: 0.5})
    del vars(earlier)["overall"], vars(earlier)["constraints"]
    opened = pickle.loads(pickle.dumps(earlier))
    assert opened.constraints == [] and np.isnan(opened.overall) and "objective: 1" in str(opened)


def test_one_batch_as_a_loader_yields_it():
    batch = next(iter(DataLoader(list(zip(VALUES, GROUPS, "ab" * 20)), batch_size=40)))
    assert evaluate(lambda b: group_means(b[0], b[1]), batch).value == pytest.approx(MEANS[2])
    assert evaluate(lambda b: group_means(b[0], b[2]), batch).counts == {"a": 20, "b": 20}
    for fn in lambda b: b[0] - b[1], lambda b: torch.sub(*b):
        with pytest.raises(TypeError, match=r"tuple\(batch\)"):
            evaluate(fn, [VALUES, VALUES])
    for fn in lambda b: b, lambda b: torch.stack(list(b)), lambda b: b + 0 * b[0]:
        assert evaluate(fn, list(VALUES.split(20)), srd.Mean()).value == pytest.approx(MEAN)
