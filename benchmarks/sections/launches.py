"""A minibatch step's kernels and waits on a device, beside foreach AdamW's on the mean loss."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from tests.closure.on_a_device import Traffic
from torch_srd import SRDescent, group_means

from ..networks import Residual, perceptron
from ..pretrained import Block
from ..processes import in_a_fresh_process
from ..report import Report

_ROWS, _WIDTH, _WARM_UP, _COUNTED, _TIMED = 16, 16, 40, 10, 200
HEADER = ["model", "tensors", "buffers", "kernels", "AdamW's", "ratio", "waits", "most waits"]


def _encoder(layers: int) -> nn.Module:
    layer = partial(nn.TransformerEncoderLayer, 4, 2, 8, 0.0, batch_first=True)
    body = [layer() for _ in range(layers)]
    return nn.Sequential(nn.Unflatten(1, (4, 4)), *body, nn.Flatten(), nn.Linear(_WIDTH, 2))


def _resnet(blocks: int) -> nn.Module:
    body = [Block(4, 4) for _ in range(blocks)]
    return nn.Sequential(nn.Unflatten(1, (4, 2, 2)), *body, nn.Flatten(), nn.Linear(_WIDTH, 2))


MODELS: dict[str, Callable[[], nn.Module]] = {
    "perceptron": partial(perceptron, _WIDTH, 2),
    "residual": partial(Residual, _WIDTH, 2),
    "transformer, 2 layers": partial(_encoder, 2),
    "transformer, 12 layers": partial(_encoder, 12),
    "ResNet, 4 blocks": partial(_resnet, 4),
    "ResNet, 16 blocks": partial(_resnet, 16),
}


def _steps(name: str, is_ours: bool, device: torch.device) -> Iterator[Callable[[], object]]:
    torch.manual_seed(0)
    model, groups = MODELS[name]().to(device), (torch.arange(_ROWS) % 4).to(device)
    opt = (SRDescent if is_ours else partial(torch.optim.AdamW, foreach=True))(model.parameters())

    def step(x: Tensor, y: Tensor) -> None:
        if is_ours:
            opt.step(lambda: group_means(F.cross_entropy(model(x), y, reduction="none"), groups))
        else:
            opt.zero_grad()
            F.cross_entropy(model(x), y).backward()
            opt.step()

    for _ in range(_WARM_UP):
        step(*_batch(device))
    while True:
        yield partial(step, *_batch(device))


def _batch(device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.randn(_ROWS, _WIDTH).to(device), torch.randint(2, (_ROWS,)).to(device)


def _traffic(steps: Iterator[Callable[[], object]]) -> tuple[float, float, int]:
    kernels, waits = [], []
    for _, step in zip(range(_COUNTED), steps):
        with Traffic() as traffic:
            step()
        kernels.append(traffic.counts["kernels"])
        waits.append(traffic.counts["reads"] + traffic.counts["sends"])
    return median(kernels), median(waits), max(waits)


def _seconds(steps: Iterator[Callable[[], object]], device: torch.device) -> float:
    prepared = [step for _, step in zip(range(_TIMED), steps)]
    torch.get_device_module(device).synchronize()
    start = time.perf_counter()
    for step in prepared:
        step()
    torch.get_device_module(device).synchronize()
    return time.perf_counter() - start


def row(name: str, device: torch.device, is_timed: bool) -> list[object]:
    model, runs = MODELS[name](), [_steps(name, is_ours, device) for is_ours in (True, False)]
    (kernels, *waits), (theirs, *_) = map(_traffic, runs)
    sizes = len(list(model.parameters())), len(list(model.buffers()))
    times = [_seconds(runs[0], device) / _seconds(runs[1], device)] if is_timed else []
    return [name, *sizes, round(kernels), round(theirs), kernels / theirs, *waits, *times]


def _rows(device: str | None) -> list[list[object]]:
    if device is None:
        from tests.closure.fake_device import DEVICE
    chosen = DEVICE if device is None else torch.device(device)
    return [row(name, chosen, bool(device)) for name in MODELS]


def run(report: Report, full: bool, device: str | None) -> None:
    header = HEADER + ["time over AdamW's"] * bool(device)
    # Autograd counts the devices at its first backward pass, which an earlier section has made.
    rows = in_a_fresh_process(_rows, device)
    report.table(f"One step on {device or 'a simulated device'}", header, rows)
