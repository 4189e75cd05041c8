"""Batched backward passes, and which failures count as the graph's."""

import pytest
import torch

from torch_srd import torch_internals as internals
from torch_srd.autodiff import engine


def renamed(*_):
    raise AttributeError("_add_batch_dim")


def transposed(output, inputs, weights):
    return [g if g is None else g.flip(0) for g in engine._by_vmap(output, inputs, weights)]


@pytest.mark.parametrize("private", [internals.direct_batched_gradients, renamed, transposed])
def test_the_rows_are_right_whatever_became_of_the_private_names(private, monkeypatch):
    monkeypatch.setattr(internals, "direct_batched_gradients", private)
    monkeypatch.setattr(
        internals, "direct_batching_works", internals.direct_batching_works.__wrapped__
    )
    x, unused = (torch.randn(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    weights = torch.randn(5, 3).double()
    rows, nothing = engine.batched_gradients(x.sin(), [x, unused], weights)
    assert nothing is None and x.grad is None
    torch.testing.assert_close(rows, weights * x.cos())


class Branching(torch.autograd.Function):
    """Its backward pass reads a number, which vmap does not allow."""

    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad if grad.any() else None


@pytest.mark.parametrize("batched", [engine.batched_gradients, engine._by_vmap])
def test_only_the_graphs_own_failure_is_called_unsupported(batched):
    x = torch.randn(3, requires_grad=True)
    with pytest.raises(internals.UnsupportedGraph):
        batched(Branching.apply(x), [x], torch.eye(3))
    with pytest.raises(AssertionError):
        batched(x.sin(), [x], torch.eye(4))
    assert list(batched(x.sin(), [torch.ones(1, requires_grad=True)], torch.eye(3))) == [None]


def test_a_missing_second_derivative_is_called_unsupported():
    x, seed = torch.randn(3, 2, requires_grad=True), torch.ones(3)
    (gradient,) = engine.backward([torch.pdist(x)], [x], [seed], create_graph=True)
    with pytest.raises(internals.UnsupportedGraph):
        engine.backward([gradient], [x], [torch.ones(3, 2)])
