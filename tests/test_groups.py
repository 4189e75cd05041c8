"""Groups as people have them: pandas columns and tables, and dicts of named losses."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

from tests.support import run, variable
from torch_srd import (
    AtMost,
    Chunked,
    Constrained,
    CVaR,
    Max,
    Mean,
    RobustLoss,
    SRDescent,
    WithJacobian,
    evaluate,
    group_means,
    minimize,
)
from torch_srd.optimizer import Control

LOSSES = torch.tensor([1.0, 2, 4, 8, 16, 32], dtype=torch.float64)
AGES = pd.Series([110, 7, 40, 3, 45, 105], index=range(6, 0, -1), name="age")
BANDS = pd.cut(AGES, [0, 5, 30, 60, 100, 120])
SIZES = pd.Categorical(list("LSMSLM"), list("SML"), ordered=True)
TABLE = pd.DataFrame({"sex": [0, 1, 0, 1, 1, 0], "smokes": [True, True, False] * 2})


def by_label(groups):
    x = variable(1.0)
    (opt := SRDescent([x])).step(lambda: group_means(LOSSES * x**2, groups))
    return opt.info.group_losses


@pytest.mark.parametrize(
    "column",
    [
        BANDS,
        BANDS.array,
        BANDS.to_frame(),
        pd.qcut(AGES, 2, labels=["young", "old"]),
        SIZES,
        pd.CategoricalIndex(SIZES),
        pd.Categorical([3, 1, 2, 1, 3, 3], [3, 1, 2], ordered=True),
        pd.Categorical([0.5, 2.0, 0.5] * 2),
        AGES > 30,
        (AGES > 30).to_frame(),
        (AGES > 30).astype("boolean"),
        AGES.astype("UInt8"),
        AGES.astype("string"),
    ],
)
def test_a_column_gives_what_groupby_does(column):
    key = pd.Series(column.squeeze() if isinstance(column, pd.DataFrame) else column)
    expected = pd.Series(LOSSES.numpy()).groupby(key.reset_index(drop=True), observed=True).mean()
    found = by_label(column)
    assert list(found.values()) == pytest.approx(expected.tolist())
    assert all(own in (label, str(label)) for own, label in zip(found, expected.index))


def test_a_table_of_attributes_gives_a_group_for_each_combination():
    assert by_label(TABLE) == {
        "sex=0, smokes=False": 18,
        "sex=0, smokes=True": 1,
        "sex=1, smokes=True": pytest.approx(26 / 3),
    }
    assert by_label(TABLE.astype(int))["sex=0, smokes=0"] == 18
    assert by_label(TABLE.assign(age=BANDS.array))["sex=0, smokes=False, age=(30, 60]"] == 4


@pytest.mark.parametrize("dtype", [bool, "boolean", float])
def test_a_table_of_indicators_is_a_mask_and_says_if_it_drops_rows(dtype):
    assert group_means(LOSSES, pd.get_dummies(SIZES).astype(dtype)).tolist() == [5, 18, 8.5]
    with pytest.warns(UserWarning, match="dict of columns"):
        group_means(LOSSES, TABLE.astype(dtype))


@pytest.mark.parametrize(
    "groups, cause",
    [
        (pd.cut(AGES, [0, 50, 100]), "2 of 6 are missing in the column 'age'.*widen the bins"),
        (AGES.astype("Int64").where(AGES > 5), "1 of 6 are missing"),
        (AGES.astype("string").where(AGES > 5), "1 of 6 are missing"),
        (TABLE.assign(old=pd.array([True, None] * 3)), "3 of 6 are missing in the column 'old'"),
        (TABLE.assign(height=1.5), "'height' must hold integers or strings.*pd.cut"),
    ],
)
def test_missing_values_and_measurements_are_refused(groups, cause):
    with pytest.raises(TypeError, match=cause):
        group_means(LOSSES, groups)


def test_the_categories_order_holds_over_chunks_and_batches():
    x, parts = variable(1.0), [slice(1), slice(1, 3), slice(3, 6)]
    means = lambda rows: group_means(LOSSES[rows] * x**2, SIZES[rows])
    assert list(evaluate(means, parts).means.items()) == [("S", 5), ("M", 18), ("L", 8.5)]
    for data in parts, [slice(6)]:
        assert evaluate(lambda rows: means(rows)[1] - means(rows)[0], data).value == 13
    (opt := SRDescent([x])).step(Chunked(means, parts))
    assert list(opt.info.group_losses.items()) == [("S", 5), ("M", 18), ("L", 8.5)]


def tasks(x, near=0.0):
    """x² and (x − 3)² + 1 cross at 5/3, where their slopes are 10/3 and −8/3."""
    return {"near": (x - near).square().mean(), "far": (x - 3) ** 2 + 1}


def test_a_dict_of_losses_is_groups_known_by_their_keys():
    opt = SRDescent([x := variable(9.0)])
    info = run(opt, lambda: tasks(x))
    assert info.group_losses == pytest.approx({"near": 25 / 9, "far": 25 / 9})
    torch.save(opt.state_dict(), file := io.BytesIO())
    (resumed := SRDescent([x])).load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    for each in opt, resumed, pickle.loads(pickle.dumps(opt)):
        weights = {key: weight.item() for key, weight in each.info.weights.items()}
        assert weights == pytest.approx({"near": 4 / 9, "far": 5 / 9})
    assert Control(opt).seen.groups.sizes.tolist() == [1, 1]


def test_a_dict_may_be_constrained_limited_and_given_to_an_objective():
    x = variable(9.0)
    assert Max()(tasks(x)).item() == 81 and Mean()(tasks(x)).item() == 59
    info = run(SRDescent([x]), lambda: Constrained(tasks(x), x - 1))
    assert info.group_losses == pytest.approx({"near": 1, "far": 5})
    result = minimize(lambda x: Constrained(-x, AtMost(Max(), tasks(x), 4)), [1.0])
    assert result.x.item() == pytest.approx(2)


@pytest.mark.parametrize("wrap", [lambda pieces, x: pieces, Constrained])
def test_a_dict_may_hold_functions_of_group_means(wrap):
    x = variable(-1.0)

    def closure():
        means = group_means(LOSSES * x**2, TABLE["sex"])
        return wrap({"worst": means.max(), "best": means.min()}, x)

    (opt := SRDescent([x])).step(closure)
    assert opt.info.group_losses == pytest.approx({"worst": 37 / 3, "best": 26 / 3})


def test_uneven_chunks_count_by_their_rows():
    x = variable(9.0)
    closure = Chunked(lambda near: tasks(x, near), list(LOSSES.split(4)))
    info = run(SRDescent([x]), closure)
    assert info.group_losses == pytest.approx({k: v.item() for k, v in tasks(x, LOSSES).items()})
    assert x.item() == pytest.approx(10.5)


def test_keys_may_come_and_go_on_minibatches():
    x, criterion = variable(9.0), RobustLoss(CVaR(0.5))
    opt = SRDescent([x], batches="mini")
    for keys in [("near",), ("far", "near"), (), ("near", "far"), ("far",)] * 2:
        batch = lambda keys=keys: {key: tasks(x)[key] for key in keys}
        opt.step(batch)
        criterion(batch())
    assert list(opt.info.weights) == ["far"] and x.item() < 9
    for each in opt.info, criterion:
        assert each.group_weights["near"] > each.group_weights["far"]
    assert criterion.eval()(tasks(x)).item() == pytest.approx(x.item() ** 2)


@pytest.mark.parametrize(
    "closure, kind, cause",
    [
        (lambda x: {"a": x * LOSSES}, TypeError, "'a' has a torch.float64 of shape"),
        (lambda x: {"a": x, "b": 1.0}, TypeError, "'b' has a float"),
        (lambda x: {"a": x, 1: x}, TypeError, "all strings or all integers"),
        (lambda x: {"b": x * np.nan, "a": x}, ValueError, "the loss 'b' is nan"),
        (lambda x: WithJacobian({"a": x}, x), TypeError, "no dict"),
    ],
)
def test_a_bad_dict_is_refused_by_its_key(closure, kind, cause):
    x = variable(1.0)
    with pytest.raises(kind, match=cause):
        SRDescent([x]).step(lambda: closure(x))


def test_a_limit_on_an_error_rate_can_be_evaluated():
    limited = lambda losses: Constrained(losses, AtMost(Mean(), losses > 10, 0.25))
    assert evaluate(limited, list(LOSSES.split(4))).constraints == pytest.approx([1 / 3 - 0.25])
