"""Any module: randomness, buffers, precision, and graphs of every kind."""

import copy
import gc
import random
from functools import partial

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

from tests.support import METHODS, assert_same, flat, run, untouched, variable
from torch_srd import CVaR, SRDescent, Status, group_means


@pytest.mark.parametrize("method", METHODS)
def test_draws_are_the_same_within_a_step_and_new_in_the_next(method):
    def draw():
        return torch.rand(()).item(), random.random(), np.random.randn()

    def seed():
        torch.manual_seed(1), random.seed(1), np.random.seed(1)

    seed()
    expected, x = [draw() for _ in range(4)], variable(3.0)
    opt = SRDescent([x], method=method)
    seed()
    calls = 0
    for wanted in expected[:3]:
        seen = []
        opt.step(lambda seen=seen: seen.append(draw()) or (x - sum(seen[-1])) ** 2)
        assert set(seen) == {wanted}
        calls += len(seen)
    # A minibatch step may need only one call.
    assert calls > 3 and draw() == expected[3]


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls = self.calls + 1
        return x


def normalised_network():
    first = nn.utils.parametrizations.spectral_norm(nn.Linear(4, 8))
    norms = nn.BatchNorm1d(8), nn.Tanh(), nn.BatchNorm1d(8, affine=False, momentum=None)
    return nn.Sequential(first, *norms, Counter(), nn.Linear(8, 1))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batches", ["auto", "fixed"])
def test_buffers_advance_once_a_step(method, batches):
    model, x = normalised_network(), torch.randn(16, 4)
    opt = SRDescent(model.parameters(), CVaR(0.5), method=method, batches=batches)
    closure = lambda: (model(x) - 1).square()
    for _ in range(3):
        twin = copy.deepcopy(model)
        twin(x)
        opt.step(closure)
        assert opt.info.closure_calls > 1
        assert_same(list(model.buffers()), list(twin.buffers()))


@pytest.mark.parametrize("selective", [False, True])
def test_buffers_advance_once_under_checkpointing(selective):
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1))
    contexts = partial(create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default])
    options = {"use_reentrant": False} | ({"context_fn": contexts} if selective else {})
    opt, inputs = SRDescent(model.parameters(), batches="mini"), []
    model[1].register_forward_pre_hook(lambda _, given: inputs.append(given[0].detach()))
    expected = nn.BatchNorm1d(8)
    for x in torch.randn(3, 16, 4):
        inputs.clear()
        opt.step(lambda x=x: checkpoint(model, x, **options).square())
        assert len(inputs) > 1
        expected(inputs[0])
        assert_same(list(model[1].buffers()), list(expected.buffers()))


def test_buffers_of_every_kind_are_put_back_and_constant_ones_left_alone():
    model, x = nn.Linear(4, 1), torch.randn(16, 4)
    constant = {"expanded": torch.ones(1).expand(3), "nan": torch.tensor(torch.nan), "none": None}
    changed = {"mask": torch.eye(2, 3).bool().T, "count": torch.tensor(0), "late": None}
    for name, buffer in {**constant, **changed, "empty": torch.zeros(0)}.items():
        model.register_buffer(name, buffer)
    seen = set()

    def closure():
        result = model(x).square()
        seen.add((int(model.count), int(model.mask.sum()), model.late is None))
        model.count += 1
        model.mask.logical_not_()
        model.late = torch.ones(2)
        return result

    opt = SRDescent(model.parameters(), batches="full")
    for _ in range(2):
        opt.step(closure)
    assert seen == {(0, 2, True), (1, 4, False)} and model.count == 2


@pytest.mark.parametrize("failing_call", [1, 2])
def test_a_failed_step_leaves_buffers_and_draws(failing_call):
    model, x, calls = normalised_network(), torch.randn(16, 4), []
    before = copy.deepcopy(model.state_dict()), torch.get_rng_state()

    def closure():
        calls.append(F.dropout(model(x)).square())
        if len(calls) == failing_call:
            raise KeyboardInterrupt
        return calls[-1]

    with pytest.raises(KeyboardInterrupt):
        SRDescent(model.parameters()).step(closure)
    assert_same(before, (model.state_dict(), torch.get_rng_state()))


def test_bfloat16_autocast_inside_or_around():
    x = torch.randn(64, 8)
    y, ends = x[:, :3].argmax(dim=1), []
    for around in (False, True):
        torch.manual_seed(1)
        model = nn.Sequential(nn.Linear(8, 3000), nn.ReLU(), nn.Linear(3000, 3))

        def closure(model=model, around=around):
            with torch.autocast("cpu") if not around else torch.enable_grad():
                logits = model(x)
                assert logits.dtype == torch.bfloat16
                return group_means(F.cross_entropy(logits, y, reduction="none"), y)

        with torch.autocast("cpu", enabled=around):
            info = run(SRDescent(model.parameters()), closure, steps=10)
            assert closure().max().item() == info.value < 0.1
        ends.append(flat(model.parameters()))
    assert torch.equal(*ends)


@pytest.mark.parametrize(
    "dtype, cure",
    [(torch.half, "autocast"), (torch.cfloat, "view_as_complex")],
)
def test_refused_parameters(dtype, cure):
    with pytest.raises(TypeError, match=cure):
        SRDescent([variable(1.0, dtype=dtype)])


def test_grad_scaler_is_refused():
    x, scaler = variable(1.0, dtype=torch.float32), torch.amp.GradScaler("cpu")
    opt = SRDescent([x])
    scaler.scale(x.square()).backward()
    with untouched(opt), pytest.raises(RuntimeError, match="GradScaler"):
        scaler.step(opt, x.square)
    assert run(opt, x.square).status is Status.CONVERGED


class ThroughNumPy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(
            grad.detach().numpy() * np.cos(ctx.saved_tensors[0].numpy(force=True))
        )


def lstm():
    net, x = nn.LSTM(3, 5, batch_first=True), torch.randn(12, 4, 3)
    return net, lambda: net(x)[0][:, -1]


def transformer():
    layer = nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=True)
    net, x = nn.TransformerEncoder(layer, 1).eval(), torch.randn(12, 4, 8)
    return net, lambda: net(x).mean(dim=1)


def channels_last():
    net = nn.Sequential(nn.Conv2d(3, 4, 3), nn.Tanh(), nn.Conv2d(4, 2, 3))
    net, x = net.to(memory_format=torch.channels_last), torch.randn(12, 3, 6, 6)
    return net, lambda: net(x.contiguous(memory_format=torch.channels_last))


def sparse_embedding():
    net, tokens = nn.Embedding(20, 3, sparse=True), torch.randint(20, (12, 2))
    return net, lambda: net(tokens)


def tied_weights():
    net, x = nn.Sequential(nn.Linear(4, 4), nn.Tanh(), nn.Linear(4, 4)), torch.randn(12, 4)
    net[2].weight = net[0].weight
    return net, lambda: net(x)


def small_network(forward):
    net, x = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)), torch.randn(12, 4)
    return net, lambda: forward(net, x)


def frozen_and_unused():
    net, outputs = small_network(lambda net, x: net(x))
    net[0].weight.requires_grad_(False)
    net.register_parameter("unused", nn.Parameter(torch.ones(3)))
    return net, outputs


def compiled():
    net, x = nn.Sequential(nn.Linear(4, 6), nn.Tanh(), nn.Linear(6, 2)), torch.randn(12, 4)
    wrapped = torch.compile(net, backend="aot_eager")
    # A plain backward first makes the compiled graph refuse retain_graph.
    wrapped(x).sum().backward()
    return net, lambda: wrapped(x)


def input_gradient(net, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(net(x).sum(), x, create_graph=True)[0]


MODELS = {
    **{make.__name__: make for make in (lstm, transformer, channels_last, sparse_embedding)},
    **{make.__name__: make for make in (tied_weights, frozen_and_unused, compiled)},
    "custom": lambda: small_network(lambda net, x: ThroughNumPy.apply(net(x))),
    "checkpoint": lambda: small_network(lambda net, x: checkpoint(net, x, use_reentrant=False)),
    "input_gradient": lambda: small_network(input_gradient),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("gram", ["jacobian", "atoms"])
def test_module_trains_on_its_true_gradients(name, gram):
    net, outputs = MODELS[name]()
    closure = lambda: (outputs().flatten(1) - 0.3).square().mean(dim=1)
    trainable = [p for p in net.parameters() if p.requires_grad]
    idle = [p for n, p in net.named_parameters() if n == "unused" or not p.requires_grad]
    before = [p.clone() for p in idle], [p.stride() for p in trainable]
    rows = [torch.autograd.grad(closure()[i], trainable, materialize_grads=True) for i in range(12)]
    jacobian, start = (
        torch.stack([flat(g.to_dense() for g in row) for row in rows]),
        closure().max(),
    )

    opt = SRDescent(net.parameters(), gram=gram)
    opt.step(closure)
    norm = (opt.info.weights @ jacobian).norm().item()
    assert opt.info.stationarity == pytest.approx(norm, rel=1e-4)
    assert run(opt, closure, steps=25).value == closure().max().item() < start / 3
    assert_same(before, ([p.clone() for p in idle], [p.stride() for p in trainable]))


@pytest.mark.filterwarnings("error:.*global hooks", "error:Dynamo does not know")
@pytest.mark.parametrize("what", ["module", "closure", "full graph", "full graph, warm"])
def test_compiled_batch_norm_advances_once_a_step(what):
    torch.compiler.reset()
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Linear(8, 1))
    x, groups = torch.randn(16, 4), torch.arange(16) % 3
    net = torch.compile(model, backend="aot_eager") if what == "module" else model
    losses = lambda: (net(x) - 1).square()
    if what.startswith("full graph"):
        losses = torch.compile(losses, backend="aot_eager", fullgraph=True)
    closure = lambda: group_means(losses(), groups)
    closure = torch.compile(closure, backend="aot_eager") if what == "closure" else closure
    if what.endswith("warm"):
        closure()
        model[1].reset_running_stats()
    info = run(SRDescent(model.parameters()), closure, steps=12)
    assert model[1].num_batches_tracked == info.step == 12 and info.value < 1e-2


def test_a_spare_normal_draw_is_replayed():
    """Every other one leaves the generator's words as they were."""
    x, seen, twin = variable(3.0), [], random.Random(5)
    opt = SRDescent([x], batches="full")
    random.seed(5)
    for _ in range(3):
        seen.clear()
        opt.step(lambda: seen.append(random.gauss(0, 1)) or (x - seen[-1]) ** 2)
        assert len(seen) > 1 and set(seen) == {twin.gauss(0, 1)}


def test_generator_objects_are_replayed():
    first, second, x = torch.Generator(), np.random.default_rng(0), variable(3.0)
    opt, seen = SRDescent([x]), []

    def closure():
        seen.append((torch.rand((), generator=first).item(), second.random()))
        return (x - sum(seen[-1])) ** 2

    for _ in range(3):
        opt.step(closure)
    assert len(seen) > 3 and [len(set(draws)) for draws in zip(*seen)] == [3, 3]


def test_a_custom_backward_does_not_corrupt_the_jacobian_by_columns():
    t, x = torch.linspace(0, 1, 200, dtype=torch.float64), variable(0.5, 0.5)
    closure = lambda: ThroughNumPy.apply(x[0] * t) + (x[0] + x[1]) * t**2 - t.sin() - 3 * t**2
    assert run(SRDescent([x]), lambda: [closure(), -closure()]).status is Status.CONVERGED
    assert x.tolist() == pytest.approx([1, 2])


def test_reentrant_checkpointing_gets_the_cure():
    net, outputs = small_network(lambda n, x: n[2](checkpoint(n[1], n[0](x), use_reentrant=True)))
    opt = SRDescent(net.parameters())
    with untouched(opt), pytest.raises(RuntimeError, match="use_reentrant=False"):
        opt.step(outputs)


def test_stale_grad_is_ignored_and_kept():
    x = variable(3.0, -2.0)
    x.grad = torch.full_like(x, torch.nan)
    info = run(SRDescent([x]), lambda: (x - 1).square().sum())
    assert info.status is Status.CONVERGED and x.tolist() == pytest.approx([1, 1])
    assert x.grad.isnan().all()


@pytest.mark.parametrize("minibatch", [False, True])
def test_memory_stays_flat_without_the_garbage_collector(minibatch):
    net = nn.Sequential(nn.Linear(10, 40), nn.Tanh(), nn.Linear(40, 1))
    x, y, counts = torch.randn(600, 10), torch.randn(600, 1), []
    opt = SRDescent(net.parameters(), CVaR(0.5), gram="atoms")
    gc.collect()
    gc.disable()
    try:
        for step in range(1, 251):
            rows = torch.randint(600, (32,)) if minibatch else slice(None)
            opt.step(lambda rows=rows: (net(x[rows]) - y[rows]).square())
            if step in (50, 250):
                counts.append(sum(type(each) is torch.Tensor for each in gc.get_objects()))
    finally:
        gc.enable()
    assert counts[1] <= counts[0] + 10
