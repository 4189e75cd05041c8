"""Exact steps over chunks."""

import weakref

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.support import METHODS, flat, run, untouched, variable
from torch_srd import L1, Chunked, CVaR, Max, Mean, SRDescent, Sum, group_means


def regression_pieces(kind, model):
    def pieces(chunk):
        x, y, groups = chunk
        losses = (model(x).squeeze(1) - y) ** 2
        if kind == "groups":
            return group_means(losses, groups)
        return (losses, losses - 1) if kind == "sum" else losses

    return pieces


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "kind, objective", [("samples", CVaR(0.2)), ("groups", Max()), ("sum", Sum(Mean(), L1()))]
)
def test_chunks_take_the_full_batch_steps(kind, objective, method):
    data = torch.randn(41, 3).double(), torch.randn(41).double(), torch.arange(41) // 9
    ends = []
    for chunked in (False, True):
        torch.manual_seed(1)
        model = nn.Linear(3, 1).double()
        fn, loader = regression_pieces(kind, model), DataLoader(TensorDataset(*data), 10)
        opt = SRDescent(model.parameters(), objective, method=method)
        run(opt, Chunked(fn, loader) if chunked else lambda fn=fn: fn(data), steps=4)
        ends.append(flat([*model.parameters(), flat(opt.info.weights)]))
    torch.testing.assert_close(*ends, atol=1e-9, rtol=0)


def test_chunks_keep_one_graph_at_a_time():
    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()

    model, alive, most = nn.Sequential(nn.Linear(50, 50), nn.Tanh()), weakref.WeakSet(), [0]

    def pack(tensor):
        alive.add(saved := Saved(tensor))
        most[0] = max(most[0], len(alive))
        return saved

    def fn(chunk):
        with torch.autograd.graph.saved_tensors_hooks(pack, lambda saved: saved.tensor):
            return model(chunk).square().sum(dim=1)

    chunks = torch.randn(400, 50).split(20)
    before = CVaR(0.1)([fn(chunk).detach() for chunk in chunks])
    one_graph = most[0]
    info = run(SRDescent(model.parameters(), CVaR(0.1)), Chunked(fn, chunks), steps=5)
    assert most[0] == one_graph and info.value < before / 2


def test_chunks_that_cannot_be_exact_are_refused():
    x, chunks = variable(1.0), torch.randn(12).split(4)
    opt = SRDescent([x])
    with pytest.raises(TypeError, match="re-iterable"):
        Chunked(torch.square, iter(chunks))
    with untouched(opt), pytest.raises(ValueError, match="empty"):
        opt.step(Chunked(lambda c: x - c, []))
    with untouched(opt), pytest.raises(ValueError, match="as it is"):
        opt.step(Chunked(lambda c: group_means(x - c, c > 0).sqrt(), chunks))
    shuffled = DataLoader(torch.randn(12), 4, shuffle=True, generator=torch.Generator())
    with untouched(opt), pytest.raises(ValueError, match="shuffling"):
        opt.step(Chunked(lambda c: x - c, shuffled))
