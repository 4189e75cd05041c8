"""`infer_groups`."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit

from torch_srd import infer_groups

# Two clear groups, which alternate.
SIDES = np.arange(24) % 2
X = np.random.default_rng(0).normal(size=(24, 2)) + 30 * SIDES[:, None]
NAMES = np.array(["left", "right"])[SIDES]


def test_groups_are_drawn_from_the_true_probabilities():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(1500, 2))
    groups = generator.random(1500) < expit(2 * x[:, 0] - 1)
    new = np.repeat([[-0.5, 0], [0, 1], [1, 0]], 3000, axis=0)
    units, state = np.array([1e-9, 1e9]), torch.get_rng_state()
    drawn = infer_groups(new * units, x * units, groups)
    assert drawn.reshape(3, -1).mean(axis=1) == pytest.approx(expit([-2, -1, 1]), abs=0.04)
    assert np.array_equal(drawn, infer_groups(new, x, groups))
    assert not np.array_equal(drawn, infer_groups(new, x, groups, seed=1))
    assert torch.equal(state, torch.get_rng_state())


def test_a_target_among_many_features_is_kept_and_the_rest_is_named_as_chance():
    groups = torch.arange(160) % 4
    noise = torch.randn(320, 30, generator=torch.Generator().manual_seed(0))
    features, labelled = (torch.column_stack([each, groups // 2]) for each in noise.chunk(2))
    with pytest.warns(UserWarning, match="cannot predict.*telling '0' from '1'; '2' from '3'\\."):
        drawn = infer_groups(features, labelled, groups)
    assert torch.equal(drawn // 2, groups // 2)


@pytest.mark.parametrize(
    "groups",
    [
        torch.tensor(SIDES, dtype=torch.int32),
        torch.eye(2, dtype=torch.bool)[SIDES],
        NAMES,
        NAMES.tolist(),
        pd.Series(NAMES, name="side"),
        pd.cut(pd.Series(SIDES), 2),
        pd.DataFrame({"side": NAMES}),
        {"side": torch.tensor(SIDES), "site": ["one"] * 24},
    ],
)
def test_the_result_is_of_the_kind_given(groups):
    drawn = infer_groups(torch.tensor(X).view(24, 1, 2).requires_grad_(), X, groups)
    assert type(drawn) is type(groups) and repr(drawn) == repr(groups)


def test_frames_are_matched_by_name_and_keep_their_index():
    labelled = pd.DataFrame({"town": NAMES, "noise": X[:, 0] % 1, "constant": 0.1})
    features = labelled.iloc[:3:-1, ::-1]
    drawn = infer_groups(features, labelled, pd.Series(SIDES))
    assert drawn.to_dict() == {row: row % 2 for row in range(4, 24)}


@pytest.mark.parametrize(
    "groups, message",
    [
        (pd.Categorical(NAMES, ["left", "middle", "right"]), "no labelled row.*'middle'"),
        ({"a": SIDES, "b": NAMES}, "no labelled row.*'a=0, b=right'; 'a=1, b=left'"),
        (np.append(2, SIDES[1:]), "too few.*'2' has 1"),
    ],
)
def test_missing_and_small_groups_are_named(groups, message):
    with pytest.warns(UserWarning, match=message):
        infer_groups(X, X, groups)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((X[:, :1], X, SIDES), "same columns"),
        ((pd.DataFrame(X), pd.DataFrame(X).rename(columns={1: "b"}), SIDES), "only one has 'b'"),
        ((X, X, SIDES[1:]), "24 rows.*23"),
        ((X, X[:0], []), "empty"),
        ((X, X, 0 * SIDES), "only the group '0'"),
        ((X * [1, np.nan], X, SIDES), "^features holds NaN.*column 1"),
        ((X, X, SIDES / 2), "integer or string"),
        ((X, X, pd.Categorical([None, *NAMES[1:]])), "missing"),
        (((X, SIDES), X, SIDES), "column_stack"),
        ((NAMES, X, SIDES), "of numbers"),
        ((X, X, SIDES, 0.5), "seed"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        infer_groups(*arguments)
