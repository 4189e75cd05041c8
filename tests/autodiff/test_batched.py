"""Many backward passes as one, by PyTorch's private names and by its public ones."""

import pytest
import torch

from torch_srd import torch_internals as internals
from torch_srd.autodiff import batched


def renamed(*_):
    raise AttributeError("_add_batch_dim")


def transposed(output, inputs, weights):
    return [g if g is None else g.flip(0) for g in batched._public(output, inputs, weights)]


@pytest.mark.parametrize("private", [internals.direct_batched_gradients, renamed, transposed])
def test_the_rows_are_right_whatever_became_of_the_private_names(private, monkeypatch):
    monkeypatch.setattr(internals, "direct_batched_gradients", private)
    monkeypatch.setattr(
        internals, "direct_batching_works", internals.direct_batching_works.__wrapped__
    )
    x, unused = (torch.randn(3, dtype=torch.float64, requires_grad=True) for _ in range(2))
    weights = torch.randn(5, 3).double()
    rows, nothing = batched.batched_gradients(x.sin(), [x, unused], weights)
    assert nothing is None and x.grad is None
    torch.testing.assert_close(rows, weights * x.cos())
