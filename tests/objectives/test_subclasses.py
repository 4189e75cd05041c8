"""A user's own methods win over the built-in terms, and calls stay differentiable."""

import pickle

import numpy as np
import pytest
import torch

from torch_srd import (
    KL,
    L1,
    L2,
    AtMost,
    CVaR,
    Max,
    Mean,
    Objective,
    Sum,
    SumOfNorms,
    Weighted,
)
from torch_srd.objectives.terms.composite import Binder
from torch_srd.pieces.layout import Layout

PIECES = torch.tensor([[3.0, -4.0], [0.0, 1.0]], dtype=torch.float64)
WEIGHTED = Weighted(PIECES, [3.0, 1.0])


def raised_by_one(kind):
    class Raised(kind):
        def value(self, pieces):
            return super().value(pieces) + 1

    return Raised


@pytest.mark.parametrize(
    "kind, arguments, pieces, expected",
    [
        (Max, (), PIECES, 3),
        (L1, (), PIECES, 8),
        (CVaR, (0.5,), PIECES, 2),
        (SumOfNorms, (), PIECES, 6),
        (Mean, (), WEIGHTED, -0.25),
        (KL, (0.0,), WEIGHTED, -0.25),
    ],
)
def test_an_override_wins_and_super_sees_shapes_and_weights(kind, arguments, pieces, expected):
    objective = raised_by_one(kind)(*arguments)
    assert objective(pieces).item() == pytest.approx(expected + 1)
    # Five like built-in terms would be joined into one.
    assert Sum(*[objective] * 5)([pieces] * 5).item() == pytest.approx(5 * (expected + 1))


def test_a_step_sees_each_override():
    class Even(raised_by_one(Max)):
        def maximiser(self, pieces):
            return (tied := (pieces == pieces.max()).double()) / tied.sum()

        def penalty(self, weights):
            return 7.0

    bound = Binder().bind(Even(), Layout(((3,),)), decay=True)
    weights = bound.maximiser(pieces := np.array([1.0, 0, 1, 9]))
    assert bound.value(pieces) == 11
    assert weights.tolist() == [0.5, 0, 0.5, 1] and bound.penalty(weights) == 7


def test_a_value_keeps_the_graph_to_its_own_parameters():
    threshold = torch.tensor(0.5, requires_grad=True)

    class Excess(Objective):
        def value(self, pieces):
            return (pieces - threshold).relu().sum()

    assert torch.autograd.grad(Excess()(PIECES), threshold)[0] == -2


@pytest.mark.parametrize(
    "objective, expected",
    [(L2(), [0.6, -0.8]), (Sum(L1()), [1, -1]), (CVaR(0.5), [1, 0])],
    ids=repr,
)
def test_a_call_works_under_torch_func(objective, expected):
    assert torch.func.grad(objective)(PIECES[0]).tolist() == pytest.approx(expected)


def test_a_pickled_limit_holds_no_term():
    data = pickle.dumps(AtMost(Sum(L1(), CVaR(0.5)), tuple(PIECES), 1.0))
    assert b"Composite" not in data and pickle.loads(data)._excess.item() == 7
