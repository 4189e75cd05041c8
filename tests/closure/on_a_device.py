"""The scenarios of test_devices.py. Each takes a device, and returns plain numbers."""

import math
from collections import Counter
from contextlib import nullcontext, suppress
from unittest import mock

import numpy as np
import torch
import torch.distributed as dist
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

from torch_srd import (
    KL,
    AtMost,
    Chunked,
    Constrained,
    CVaR,
    Marginal,
    Max,
    Mean,
    Objective,
    RobustLoss,
    Spectral,
    SRDescent,
    Weighted,
    WithJacobian,
    evaluate,
    fit,
    group_means,
    infer_groups,
)
from torch_srd.autodiff.parameters import FlatParameters
from torch_srd.closure.calls import ClosureCache
from torch_srd.closure.runner import BatchRunner
from torch_srd.methods.minibatch.checksums import checksums
from torch_srd.methods.minibatch.variables import Variable


def simulated(function, *arguments):
    from .fake_device import DEVICE

    return function(DEVICE, *arguments)


class Traffic(TorchDispatchMode):
    """Counts a device's kernels, the reads from it, and the sends to it."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, operator, _, args=(), kwargs=None):
        name, result = operator.overloadpacket.__name__, operator(*args, **(kwargs or {}))
        first = args[0][0] if args and isinstance(args[0], list) and args[0] else args and args[0]
        source = args[1] if name == "copy_" else first
        is_remote = isinstance(source, torch.Tensor) and not source.is_cpu
        if name in ("copy_", "_to_copy") and is_remote == result.is_cpu:
            self.counts["reads" if is_remote else "sends"] += 1
        elif is_remote and name in ("_local_scalar_dense", "equal", "nonzero"):
            self.counts["reads"] += 1
        elif is_remote and not operator.is_view:
            self.counts["kernels"] += 1
        return result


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


def train(device, name):
    """Return the last value, and for each step the reads, the calls and the passes."""
    width, objective, pieces, options = CASES[name]
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(4, width), nn.Tanh(), nn.Linear(width, 1)).to(device)
    x, groups = torch.randn(64, 4).to(device), torch.arange(64) % 3
    build = lambda: SRDescent(model.parameters(), objective, weight_decay=0.01, **options)
    losses = lambda rows: pieces((model(x[rows])[:, 0] - x[rows].sum(1)) ** 2, groups[rows])
    halves, opt, counts = [slice(0, 32), slice(32, 64)], build(), []
    first_counted = {"minibatches": 40, "network": 10, "small": 0}.get(name, math.inf)
    for step in range({"minibatches": 80, "network": 16}.get(name, 4)):
        rows, traffic = halves[step % 2] if name == "minibatches" else slice(None), Traffic()
        with traffic if step >= first_counted and device.type != "cpu" else nullcontext():
            opt.step(Chunked(losses, halves) if name == "chunks" else lambda r=rows: losses(r))
        counts.append((traffic.counts["reads"], opt.info.closure_calls, opt.info.backward_passes))
        if step == 1:
            state, opt = opt.state_dict(), build()
            opt.load_state_dict(state)
    assert opt.info.weights.device == x.device
    return opt.info.value, counts


LABELS = {
    "all present": [2, 0, 1, 1, 0, 2, 2, 1],
    "with gaps": [7, -3, 10**12, 7, 7, -3, 10**12, 0],
    "booleans": [True, False] * 4,
    "names": list("abcabcab"),
}


def _labels(device, name):
    return LABELS[name] if name == "names" else torch.tensor(LABELS[name]).to(device)


def means_of_eight(device, labels):
    losses = torch.arange(8.0).to(device).requires_grad_()
    means = group_means(losses, _labels(device, labels))
    return means.tolist(), torch.autograd.grad(means[-1], losses)[0].tolist()


#: What a closure makes of its losses, with the waits that the manual gives.
RESULTS = {
    "samples": (lambda losses, groups, mask: losses, 2),
    "groups": (lambda losses, groups, mask: group_means(losses, groups), 3),
    "masked samples": (lambda losses, groups, mask: Weighted(losses, mask), 5),
    "masked groups": (group_means, 9),
}


def closure_traffic(device, layers, labels, result="groups"):
    """What a step's call and gradient cost beyond the model's, with no module around the layers."""
    norms = [nn.BatchNorm1d(4).to(device) for _ in range(layers)]
    x, groups = torch.randn(8, 4).to(device), _labels(device, labels)
    parameters, cache = FlatParameters([p for n in norms for p in n.parameters()]), ClosureCache()

    pieces, mask = RESULTS[result][0], (torch.arange(8) > 0).to(device)

    def losses():
        outputs = x
        for norm in norms:
            outputs = norm(outputs)
        return outputs[:, 0]

    for _ in range(2):
        runner = BatchRunner(lambda: pieces(losses(), groups, mask), parameters, cache, None)
        with Traffic() as ours, runner:
            evaluation = runner()
            evaluation.tensor_gradients(np.ones(len(evaluation.values)))
    with Traffic() as plain:
        torch.autograd.grad(losses(), parameters.tensors, x[:, 0])
    extra = ours.counts - plain.counts
    return {"waits": extra["reads"] + extra["sends"], "kernels": extra["kernels"]}


def batches_tracked(device):
    model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4)).to(device)
    opt, counts = SRDescent(model.parameters(), batches="mini"), []
    for factor in 1, 1, math.nan, 1:
        with suppress(ValueError):
            opt.step(lambda f=factor: f * model(torch.randn(8, 4).to(device)).square())
        counts.append(int(model[1].num_batches_tracked))
    return counts


def buffers_that_matter(device, spectral):
    """Return what each of several optimizers comes to believe."""
    torch.manual_seed(0)
    x, groups = torch.randn(240, 30).to(device), torch.arange(240).to(device) % 6
    first = nn.utils.parametrizations.spectral_norm if spectral else lambda layer: layer
    model, beliefs = nn.Sequential(first(nn.Linear(30, 30)), nn.BatchNorm1d(30)).to(device), []
    closure = lambda: group_means(model(x)[:, 0].exp() + model[0](x)[:, 0], groups)
    parameters = FlatParameters(list(model.parameters()))
    for _ in range(8):
        cache = ClosureCache()
        for tensor in parameters.tensors:
            tensor.data.copy_(torch.randn(tensor.shape))
        for _ in range(3):
            with (runner := BatchRunner(closure, parameters, cache, None)):
                runner.preview(None, runner())
        beliefs.append(cache.buffers_matter)
    return beliefs


def gradients_of_layers(device):
    torch.manual_seed(0)
    layers = nn.Linear(8, 40), nn.BatchNorm1d(40).eval(), nn.Tanh(), nn.RMSNorm(40)
    model, x = nn.Sequential(*layers, nn.Linear(40, 1)).to(device), torch.randn(24, 8).to(device)
    opt = SRDescent(model.parameters(), batches="full", gram="jacobian")
    opt.step(lambda: model(x)[:, 0].square())
    return opt.info.gradients


def equation(device):
    """u' = cos x, with u(0) = 0."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(1, 17), nn.Tanh(), nn.Linear(17, 17), nn.Tanh(), nn.Linear(17, 1))
    net, x = net.to(device), torch.linspace(0, 1, 16)[:, None].to(device).requires_grad_()

    def closure():
        (slope,) = torch.autograd.grad((u := net(x)).sum(), x, create_graph=True)
        return (slope - x.detach().cos()).square().mean() + u[0].square().sum()

    opt, models = SRDescent(net.parameters(), batches="full", weight_decay=1e-9), set()
    for _ in range(6):
        opt.step(closure)
        models.add(opt.info.model)
    return models, opt.info.value


class Tilted(Objective):
    """It makes a tensor of its own, which must be on the host as the pieces are."""

    def value(self, pieces):
        return (pieces * torch.linspace(1, 2, len(pieces))).max()


def _value_and_gradient(objective, losses):
    value = objective(losses.requires_grad_())
    return [value.item(), *torch.autograd.grad(value, losses)[0].tolist()]


def _robust_loss(losses, groups):
    criterion = RobustLoss(Tilted())
    trained = _value_and_gradient(lambda c: criterion(c, groups), losses)
    return [*trained, criterion.eval()(losses, groups).item()]


def _marginal(losses, _):
    squares = Marginal(lambda c, y: c @ y - y @ y * torch.ones(1), None, losses * 0)
    return _value_and_gradient(squares, losses)


def _evaluate(losses, groups, pieces=lambda losses, _: losses):
    fn = lambda batch: Constrained(pieces(*batch), AtMost(CVaR(0.5), batch[0], 1.0))
    report = evaluate(fn, list(zip(losses.split(4), groups.split(4))), Tilted())
    return [report.value, *report.constraints, *report.standard_errors.values()]


def _fit(losses, groups, pieces=lambda losses, _: losses):
    model, data = nn.Linear(1, 1, device=losses.device), (losses.repeat(8), groups.repeat(8))
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    fn = lambda batch: pieces((model(batch[0][:, None])[:, 0] - batch[0]).square(), batch[1])
    return [fit(model, fn, data, data, max_epochs=2, progress=False, metric=fn).validation.value]


def _on_groups(function):
    """Group means are followed by a subclass of Tensor, which a simulated tensor is already."""

    def run(losses, groups):
        losses = losses if type(losses) is torch.Tensor else losses.cpu()
        return function(losses, groups, lambda *batch: group_means(*batch).sqrt())

    return run


def _steps(closure, x, **options):
    opt = SRDescent([x.requires_grad_()], batches="full", **options)
    for _ in range(3):
        opt.step(closure)
    return [opt.info.value]


def _bounds(losses, _):
    x = losses * 0
    return _steps(lambda: (x - losses).square(), x, bounds=(-losses, losses / 2))


def _given_jacobian(losses, _):
    x = losses * 0
    return _steps(lambda: WithJacobian((x - losses).square(), 2 * (x - losses).diag()), x)


def _tall_jacobian(losses, _):
    x, targets = losses[:1] * 0, losses.repeat(12)
    return _steps(lambda: (x - targets).square(), x, gram="jacobian")


#: Each takes eight losses and their groups.
CALLS = {
    "an objective": lambda losses, _: _value_and_gradient(KL(0.1), losses),
    "the user's objective": lambda losses, _: _value_and_gradient(Tilted(), losses),
    "a spectrum": lambda losses, _: _value_and_gradient(Spectral(1 / losses), losses),
    "a marginal function": _marginal,
    "RobustLoss": _robust_loss,
    "evaluate": _evaluate,
    "evaluate, groups": _on_groups(_evaluate),
    "fit": _fit,
    "fit, groups": _on_groups(_fit),
    "infer_groups": lambda c, g: infer_groups(c, c.repeat(5), (c > 2).repeat(5)).tolist(),
    "bounds": _bounds,
    "a given Jacobian": _given_jacobian,
    "a tall Jacobian": _tall_jacobian,
}


def call(device, name, is_default):
    losses, groups = torch.arange(1.0, 9.0).to(device) / 2, torch.arange(8).to(device) % 2
    with device if is_default else nullcontext():
        return CALLS[name](losses, groups)


def beside_a_twin(device, served):
    """Train alone, and beside a second rank that does just the same, with the model elsewhere.

    NCCL serves only the device, and FSDP2 may keep the parameters on the host. Gloo serves no MPS.
    """
    home, kind = ("cpu", device.type) if served == "device" else (device, "cpu")

    def taken(tensor):
        assert tensor.device.type == kind
        return tensor

    def run():
        torch.manual_seed(0)
        model, groups = nn.Linear(3, 1).to(home), torch.arange(8) % 2
        opt = SRDescent(model.parameters(), Mean(), batches="mini")
        for x in torch.randn(3, 8, 3).to(home):
            opt.step(lambda x=x: group_means(model(x)[:, 0].square(), groups))
        return model.weight[0].tolist()

    twin = {
        "is_initialized": lambda: True,
        "get_rank": lambda _: 0,
        "get_world_size": lambda _: 2,
        "get_backend_config": lambda _: f"{kind}:twin",
        "all_gather": lambda slots, own, group: [taken(s).copy_(taken(own)) for s in slots],
        "all_reduce": lambda own, group: taken(own).mul_(2),
        "broadcast": lambda own, group, group_src: taken(own),
    }
    alone = run()
    with mock.patch.multiple(dist, **twin):
        return alone, run()


def step_traffic(device, layers):
    """Return the waits of a whole step, and its kernels beyond those of the model."""
    torch.manual_seed(0)
    layer = lambda: nn.Sequential(nn.Linear(20, 20), nn.BatchNorm1d(20))
    model = nn.Sequential(*(layer() for _ in range(layers))).to(device)
    opt, groups = SRDescent(model.parameters(), batches="mini"), (torch.arange(8) % 2).to(device)
    closure = lambda: group_means(model(x).square().sum(1), groups)
    # The eleventh step renews no basis.
    for x in torch.randn(11, 8, 20).to(device):  # noqa: B007
        with Traffic() as whole:
            opt.step(closure)
    with Traffic() as plain:
        torch.autograd.grad(closure().sum(), list(model.parameters()))
    assert opt.info.weights.device == x.device
    waits = whole.counts["reads"] + whole.counts["sends"]
    return waits, whole.counts["kernels"] - plain.counts["kernels"]


def checksums_of(device):
    torch.manual_seed(0)
    tensors = [torch.randn(size).to(device) for size in (3, 70_000, 0, 5)]
    tensors.append(tensors[0].bfloat16())
    return checksums([Variable(0, t, t, t, None, 1.0, 0.0, 0.0) for t in tensors]).tolist()
