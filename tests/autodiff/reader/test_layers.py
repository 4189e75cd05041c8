"""The gradients from one backward pass, against plain autograd."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.parametrizations import weight_norm
from torch.utils.checkpoint import checkpoint

from tests.closure.gpu_kernels import KERNELS, gpu_graphs
from tests.support import flat
from torch_srd import Constrained, group_means
from torch_srd import torch_internals as internals
from torch_srd.autodiff.parameters import FlatParameters
from torch_srd.autodiff.reader import rules
from torch_srd.autodiff.reader.owners import find_owners
from torch_srd.closure.calls import ClosureCache
from torch_srd.closure.runner import ClosureRunner
from torch_srd.pieces.layout import flatten_result
from torch_srd.tensors import children_first

SAMPLES, TOKENS, WIDTH = 70, 4, 6


class Apply(nn.Module):
    """`function(x, *parts)`, where a part is a module or the shape of a parameter."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function = function
        self.parts = nn.ParameterList(torch.randn(p) if isinstance(p, tuple) else p for p in parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def images(layer, channels_last=False):
    form = torch.channels_last if channels_last else torch.contiguous_format
    return Apply(lambda x, f: f(x.view(-1, 2, 2, WIDTH).contiguous(memory_format=form)), layer)


def encoder(**options):
    return nn.TransformerEncoderLayer(WIDTH, 2, 8, 0.0, **options)


def lookup(x, table):
    return x * table(x.detach().argmax(dim=2))


def with_class_token(x, token, layer):
    return layer(torch.cat([token.expand(len(x), -1, -1), x], dim=1))[:, 0]


def routed(x, first, second):
    rows = x.flatten(0, 1)
    chosen, result = rows[:, 0] > 0, torch.zeros_like(rows)
    result[chosen], result[~chosen] = first(rows[chosen]), second(rows[~chosen])
    return result.view_as(x)


linear = lambda bias=True: nn.Linear(WIDTH, WIDTH, bias)
attention = lambda: nn.MultiheadAttention(WIDTH, 2, batch_first=True)
READABLE = {
    "linear": linear,
    "no bias": lambda: linear(bias=False),
    "inputs first": lambda: Apply(torch.matmul, (WIDTH, 3)),
    "vector": lambda: Apply(torch.matmul, (WIDTH,)),
    "in place": lambda: nn.Sequential(nn.Flatten(), nn.Linear(24, 5), nn.ReLU(inplace=True)),
    "used twice": lambda: Apply(lambda x, f: f(f(x).tanh()), linear()),
    "residual": lambda: Apply(lambda x, f, g: x + f(g(x)), linear(), nn.LayerNorm(WIDTH)),
    "conv1d": lambda: nn.Conv1d(TOKENS, 3, 2, dilation=2, padding=1),
    "conv2d": lambda: images(nn.Conv2d(2, 3, 2, stride=(1, 2), padding=(1, 0))),
    "channels last": lambda: images(nn.Conv2d(2, 3, 2, bias=False), channels_last=True),
    "grouped": lambda: images(nn.Conv2d(2, 4, 2, groups=2)),
    "transposed": lambda: images(nn.ConvTranspose2d(2, 3, 2, stride=2)),
    "embedding": lambda: Apply(lookup, nn.Embedding(WIDTH, WIDTH, padding_idx=1)),
    "tied": lambda: Apply(lambda x, e: F.linear(lookup(x, e), e.weight), nn.Embedding(9, WIDTH)),
    "positions": lambda: Apply(lambda x, e: x + e(torch.arange(TOKENS)), nn.Embedding(9, WIDTH)),
    "sliced positions": lambda: Apply(lambda x, p: x + p[:, :TOKENS], (1, 9, WIDTH)),
    "class token": lambda: Apply(with_class_token, (1, 1, WIDTH), encoder(batch_first=True)),
    "layer norm": lambda: nn.LayerNorm((TOKENS, WIDTH)),
    "rms norm": lambda: nn.RMSNorm(WIDTH),
    "group norm": lambda: nn.GroupNorm(2, TOKENS),
    "batch norm, eval": lambda: nn.BatchNorm1d(TOKENS).eval(),
    "weight norm": lambda: weight_norm(linear()),
    "encoder": lambda: encoder(batch_first=True, norm_first=True),
    "sequence first": lambda: Apply(lambda x, f: f(x.transpose(0, 1)).transpose(0, 1), encoder()),
    "cross attention": lambda: Apply(lambda x, f: f(x, x.sin(), x.cos())[0], attention()),
    "experts": lambda: Apply(routed, linear(), linear()),
}
PARTLY = {
    "batch norm": lambda: nn.BatchNorm1d(TOKENS),
    "centred": lambda: Apply(lambda x: x - x.mean(dim=0)),
    "rolled": lambda: Apply(lambda x: x + x.roll(64, dims=0)),
    "no rule": lambda: nn.PReLU(TOKENS),
    "checkpoint": lambda: Apply(lambda x, f: checkpoint(f, x, use_reentrant=False), linear()),
}
sparse = lambda x: torch.eye(SAMPLES * TOKENS, WIDTH, dtype=x.dtype).to_sparse()
ODD = {
    "complex": lambda: Apply(lambda x, w: torch.fft.irfft(torch.fft.rfft(x) * w), (4,)),
    "sparse input": lambda: Apply(lambda x, f: x + f(sparse(x)).view_as(x), linear()),
    "distances": lambda: Apply(lambda x, c: torch.cdist(x.flatten(1), c, p=1), (3, 24)),
    "idle expert": lambda: Apply(lambda x, f: torch.cat([f(x[:0]), x]), linear()),
    "one bias for all": lambda: Apply(lambda x, w, b: F.linear(x.flatten(1), w, b), (3, 24), (1,)),
}
LABELS = torch.arange(SAMPLES) ** 2 % 5
FORMS = {
    "samples": lambda losses: losses,
    "some samples": lambda losses: losses[2:].flip(0),
    "group_means": lambda losses: group_means(losses, LABELS),
    "by hand": lambda losses: [losses[group == LABELS].mean() for group in LABELS.unique()],
}


class Network:
    def __init__(self, layer, dtype=torch.float64):
        self.x = torch.randn(SAMPLES, TOKENS, 50, dtype=dtype)
        body = nn.Sequential(nn.Linear(50, WIDTH), nn.Tanh(), layer, nn.Flatten()).to(dtype)
        self.model = body.append(nn.Linear(body(self.x).shape[1], 1, dtype=dtype))
        self.tensors = list(self.model.parameters())
        self.parameters, self.memory = FlatParameters(self.tensors), ClosureCache()

    def losses(self):
        return (self.model(self.x).squeeze(1) - 1).square()

    def compare(self, closure, tolerance=1e-10):
        """Check J and two weightings, and return the work that they took."""
        pieces = flatten_result(closure())[0]
        unit = torch.eye(len(pieces), dtype=pieces.dtype)[:: -(-len(pieces) // 4)]
        weights = torch.cat([unit, torch.randn(2, len(pieces), dtype=pieces.dtype)])
        options = {"retain_graph": True, "materialize_grads": True}
        rows = [flat(torch.autograd.grad(pieces, self.tensors, y, **options)) for y in weights]
        expected = torch.stack(rows).double()
        self.memory.counts.reset()
        step = ClosureRunner(closure, self.parameters, self.memory, None, False)
        with torch.no_grad(), step:
            evaluation, weights = step.begin(), weights.double()
            for found in evaluation.gradients(weights.numpy()), weights @ evaluation.jacobian():
                assert (found - expected).abs().max() <= tolerance * expected.abs().max()
        return self.memory.counts


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layer", READABLE)
def test_each_kind_of_layer_takes_one_pass(layer, form):
    network = Network(READABLE[layer]())
    for _ in range(3):
        counts = network.compare(lambda: FORMS[form](network.losses()))
        assert (counts.backward_passes, counts.by_layers, counts.by_autograd) == (1, True, False)


ON_A_GPU = {
    "linear": (linear, "LinearBackward0"),
    "no bias": (READABLE["no bias"], "LinearBackward0"),
    "transposed": (lambda: Apply(lambda x, w: F.linear(x, w.t()), (WIDTH, 3)), "TBackward0"),
    "encoder": (READABLE["encoder"], "LinearBackward0"),
    "batch norm": (READABLE["batch norm, eval"], "CudnnBatchNormBackward0"),
    "rms norm": (READABLE["rms norm"], "FusedRmsNormBackward0"),
}


@pytest.mark.parametrize("layer", ON_A_GPU)
def test_the_nodes_of_cuda_and_mps_take_one_pass(layer):
    if layer == "rms norm" and "_fused_rms_norm" not in KERNELS:
        pytest.skip("this PyTorch has no such node")
    build, node = ON_A_GPU[layer]
    with gpu_graphs():
        network = Network(build())
        assert node in {name for _, name, _ in children_first(network.losses().grad_fn)}
        for _ in range(2):
            counts = network.compare(network.losses)
            assert (counts.backward_passes, counts.by_autograd) == (1, False)


@pytest.mark.parametrize("form", ["samples", "group_means"])
@pytest.mark.parametrize("layer", PARTLY)
def test_other_layers_fall_back_parameter_by_parameter(layer, form):
    if layer == "checkpoint" and not hasattr(torch._C._autograd.SavedTensor, "unpack_hook"):
        pytest.skip("this PyTorch does not tell which tensors are checkpointed")
    network = Network(PARTLY[layer]())
    for _ in range(3):
        counts = network.compare(lambda: FORMS[form](network.losses()))
        assert counts.by_layers and counts.by_autograd


def test_a_forward_pass_for_each_group_and_a_penalty():
    network = Network(linear())
    means = lambda: torch.stack([network.model(x).square().mean() for x in network.x.split(30)])
    penalty = lambda: sum(tensor.square().sum() for tensor in network.tensors)
    for _ in range(3):
        assert not network.compare(lambda: means() + 0.1 * penalty()).by_autograd


@pytest.mark.parametrize("mixing", [0.0, 0.1])
def test_a_costly_jacobian_in_few_parameters_takes_one_pass(mixing):
    roots, x = torch.randn(30, 100, 100).double(), torch.randn(100).double().requires_grad_()
    mix = torch.eye(30).double() + mixing
    closure = lambda: mix @ (roots @ x).square().sum(dim=1)
    step = ClosureRunner(closure, FlatParameters([x]), memory := ClosureCache(), None, False)
    with torch.no_grad(), step:
        jacobian = step.begin().jacobian()
    torch.testing.assert_close(jacobian, 2 * mix @ (roots.mT @ roots @ x))
    assert memory.counts.by_autograd == bool(mixing)


def test_groups_that_overlap():
    network, members = Network(linear()), torch.rand(SAMPLES, 3) < 0.5
    assert not network.compare(lambda: group_means(network.losses(), members)).by_autograd
    assert network.compare(lambda: members.T.double() @ network.losses()).by_autograd


@pytest.mark.parametrize("penalised", [False, True])
def test_a_mean_and_limits_on_the_same_samples(penalised):
    network = Network(linear())

    def closure():
        losses = network.losses()
        penalty = network.parameters.tensors[0].square().sum() if penalised else 0.0
        return Constrained(losses.mean() + penalty, group_means(losses, LABELS) - 1)

    assert network.compare(closure).by_autograd == penalised


def test_new_labels_and_samples_that_wake_up_are_followed():
    network = Network(linear())
    for _ in range(6):
        labels, awake = LABELS[torch.randperm(SAMPLES)], torch.rand(SAMPLES) < 0.5
        closure = lambda g=labels, a=awake: F.one_hot(g).T.double() @ (network.losses() * a)
        assert not network.compare(closure).by_autograd
        assert not network.compare(lambda g=labels: group_means(network.losses(), g)).by_autograd


def test_mixing_behind_a_gate_that_starts_shut():
    gate = Apply(lambda x, gate: x + gate * x.roll(1, dims=0), (WIDTH,))
    network = Network(gate)
    for opening in 0.0, 0.0, 0.0, 1.0:
        gate.parts[0].data.fill_(opening)
        counts = network.compare(network.losses)
    assert counts.by_autograd


def test_a_hook_on_a_gradient_is_respected():
    network = Network(linear())
    network.tensors[0].register_hook(lambda gradient: gradient * (torch.arange(50) % 2))
    assert network.compare(lambda: group_means(network.losses(), LABELS)).by_autograd


@pytest.mark.parametrize("autocast, tolerance", [(False, 1e-5), (True, 3e-2)])
def test_lower_precision(autocast, tolerance):
    network = Network(nn.Sequential(linear(), nn.LayerNorm(WIDTH)), torch.float32)
    closure = torch.autocast("cpu", enabled=autocast)(lambda: group_means(network.losses(), LABELS))
    assert not network.compare(closure, tolerance).by_autograd


@pytest.mark.parametrize("fault", ["renamed", "changed"])
def test_a_pytorch_whose_graph_differs_is_noticed(fault, monkeypatch):
    if fault == "renamed":
        monkeypatch.setitem(internals._SAVED[internals.ADDMM], "left", "no_such_name")
    else:
        monkeypatch.setattr(rules.Linear, "weight_gradient", lambda _, a, b: 1.01 * a.T @ b)
    network = Network(linear())
    assert network.compare(lambda: group_means(network.losses(), LABELS)).by_autograd


def test_a_masked_nan_beside_a_sparse_tensor():
    layer = Apply(lambda x, w: x + (sparse(x) * w[0]).to_dense().view_as(x), (WIDTH,))
    network, kept = Network(layer), torch.arange(SAMPLES) > 0
    network.compare(lambda: group_means(network.losses() / kept, LABELS, kept))


def test_a_bug_in_the_reader_surfaces(monkeypatch):
    monkeypatch.setattr(rules.Linear, "weight_gradient", lambda _, a, b: a @ b)
    network = Network(linear())
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        network.compare(lambda: group_means(network.losses(), LABELS))


def test_a_device_without_the_memory_falls_back(monkeypatch):
    monkeypatch.setattr(rules.Linear, "weight_gradient", Mock(side_effect=torch.OutOfMemoryError))
    network = Network(linear())
    assert network.compare(lambda: group_means(network.losses(), LABELS)).by_autograd


@pytest.mark.parametrize("layer", ODD)
def test_odd_layers_get_the_right_gradients(layer):
    network = Network(ODD[layer]())
    network.compare(lambda: group_means(network.losses(), LABELS))


@pytest.mark.parametrize("count", [1, 64, 65, 5000, 300_000])
def test_any_number_of_pieces_can_be_told_apart(count):
    owners, rows = np.random.default_rng(0).integers(count, size=200), torch.randn(200, 3)
    backward = lambda weights: [rows * torch.tensor(weights[owners]).float()[:, None]]
    assert find_owners(backward, [rows], count)[0].tolist() == owners.tolist()
