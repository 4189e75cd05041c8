"""Another device gives the CPU's results, and is seldom waited for."""

import multiprocessing
from statistics import median

import pytest
import torch
from torch import nn
from torch.utils import backend_registration

from torch_srd import KL, Chunked, Constrained, CVaR, Max, SRDescent, Weighted, group_means

#: The hidden width, the objective, what the closure returns, and further options.
CASES = {
    "small": (3, CVaR(0.25), lambda losses, _: losses, {}),
    "network": (60, Max(), group_means, {}),
    "exact": (60, KL(radius=0.1), group_means, {"gram": "jacobian"}),
    "chunks": (60, Max(), group_means, {}),
    "minibatches": (60, Max(), group_means, {}),
    "weights": (3, CVaR(0.25), Weighted, {"bounds": (-0.4, 0.4)}),
    "constraints": (60, CVaR(0.25), lambda c, g: Constrained(c, group_means(c, g) - 3), {}),
}


def train(name, device, waits=()):
    """Return the last value, and for each step the waits, the calls and the passes."""
    width, objective, pieces, options = CASES[name]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 1)).to(device)
    x, groups = torch.randn(64, 4).to(device), torch.arange(64) % 3
    build = lambda: SRDescent(model.parameters(), objective, weight_decay=0.01, **options)
    losses = lambda rows: pieces((model(x[rows])[:, 0] - x[rows].sum(1)) ** 2, groups[rows])
    halves, opt, counts = [slice(0, 32), slice(32, 64)], build(), []
    for step in range({"minibatches": 80, "network": 16}.get(name, 4)):
        rows, before = halves[step % 2] if name == "minibatches" else slice(None), len(waits)
        opt.step(Chunked(losses, halves) if name == "chunks" else lambda rows=rows: losses(rows))
        counts.append((len(waits) - before, opt.info.closure_calls, opt.info.backward_passes))
        if step == 1:
            state, opt = opt.state_dict(), build()
            opt.load_state_dict(state)
    assert opt.info.weights.device == x.device
    return opt.info.value, counts


def train_on_the_fake_device():
    from .fake_device import DEVICE, waits

    return {name: train(name, DEVICE, waits) for name in CASES}


@pytest.fixture(scope="module")
def results():
    if not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this PyTorch has no back end in Python")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(train_on_the_fake_device)


def test_the_values_are_those_of_the_cpu_and_waits_are_few(results):
    for name in CASES:
        # On minibatches, rounding grows from step to step.
        accuracy = 0.3 if name == "minibatches" else 1e-2
        assert results[name][0] == pytest.approx(train(name, "cpu")[0], rel=accuracy), name
    assert median(waits for waits, *_ in results["minibatches"][1][40:]) <= 3
    assert all(waits <= 3 * calls for waits, calls, _ in results["small"][1])
    assert median(waits / moves for waits, _, moves in results["network"][1][10:]) <= 9


def test_our_products_are_exact_and_the_models_are_as_the_user_chose():
    backend = getattr(torch.backends.mkldnn, "matmul", None)
    read = lambda: backend.fp32_precision if backend else torch.get_float32_matmul_precision()
    seen = {"closure": set(), "backward": set(), "ours": set()}

    class Watched(Max):
        def value(self, pieces):
            seen["ours"].add(read())
            return super().value(pieces)

    def closure():
        seen["closure"].add(read())
        (pieces := x**2).register_hook(lambda _: seen["backward"].add(read()))
        return pieces

    x = torch.ones(2, requires_grad=True)
    torch.set_float32_matmul_precision("high")
    try:
        users = read()
        SRDescent([x], Watched()).step(closure)
        assert seen["closure"] == seen["backward"] == {read()} == {users} != seen["ours"]
    finally:
        torch.set_float32_matmul_precision("highest")
