"""`evaluate`, and groups from columns."""

import numpy as np
import pytest
import torch
from scipy.stats import sem

import torch_srd as srd
from torch_srd import Constrained, CVaR, Weighted, evaluate, group_means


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


def test_constraints_are_left_out_and_terms_are_kept_apart():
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
