"""Overhead, and how time and memory grow. Each measurement has a fresh process (Linux only)."""

import multiprocessing
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import nn

from torch_srd import CVaR, Max, SRDescent, group_means

from ..report import Report

# Enough to fill the metric's memory.
STEPS = 24


def megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def measure(samples: int, widths: list[int], grouped: bool = False) -> dict[str, float]:
    """Train a tanh network on a noisy linear teacher."""
    torch.manual_seed(0)
    x = torch.randn(samples, widths[0])
    y = (
        x @ torch.randn(widths[0], widths[-1]) / widths[0] ** 0.5 + torch.randn(samples, 1)
    ).argmax(1)
    layers = [each for pair in zip(widths, widths[1:]) for each in (nn.Linear(*pair), nn.Tanh())]
    model, own = nn.Sequential(*layers[:-1]), [0.0]
    opt = SRDescent(model.parameters(), Max() if grouped else CVaR(0.1), weight_decay=1e-3)

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            started = time.perf_counter()
            result = function(*arguments, **options)
            own[0] += time.perf_counter() - started
            return result

        return call

    def closure() -> torch.Tensor:
        losses = F.cross_entropy(model(x), y, reduction="none")
        return group_means(losses, y) if grouped else losses

    torch.autograd.grad, timed_closure = timed(torch.autograd.grad), timed(closure)
    before, started, passes = megabytes("VmRSS"), time.perf_counter(), 0
    while not opt.done and (opt.info is None or opt.info.step < STEPS):
        opt.step(timed_closure)
        passes += opt.info.closure_calls + opt.info.backward_passes
    seconds = time.perf_counter() - started
    return {
        "parameters": sum(p.numel() for p in model.parameters()),
        "ms": 1e3 * seconds / opt.info.step,
        "passes": passes / opt.info.step,
        "share": own[0] / seconds,
        "added": megabytes("VmHWM") - before,
        "peak": megabytes("VmHWM"),
    }


def isolated(*arguments: Any) -> dict[str, float]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, arguments)


def growth(cases: list[tuple[int, list[int]]]) -> Iterator[list[object]]:
    last = None
    for samples, widths in cases:
        now = isolated(samples, widths)
        ratios = [now[key] / last[key] if last else "" for key in ("ms", "added")]
        yield [samples, now["parameters"], now["passes"], now["ms"], now["added"], *ratios]
        last = now


def run(report: Report, full: bool) -> None:
    def overhead(samples: int, widths: list[int], grouped: bool) -> list[object]:
        got = isolated(samples, widths, grouped)
        risk = "worst of 10 groups" if grouped else "CVaR"
        return [risk, samples, got["parameters"], got["ms"], f"{got['share']:.0%}", got["peak"]]

    cases = [(3000, [100, 1000, 10], grouped) for grouped in (False, True)[: 1 + full]]
    cases += [(5000, [100, 950, 950, 10], False)] * full
    header = ["risk", "samples", "parameters", "ms a step", "in the user's passes", "peak MiB"]
    report.table("Overhead", header, (overhead(*case) for case in cases))

    header = [
        "pieces",
        "parameters",
        "passes a step",
        "ms a step",
        "added MiB",
        "time ×",
        "memory ×",
    ]
    pieces = [(count, [20, 16, 3]) for count in (10_000, 100_000, 1_000_000)]
    report.table("Growth in the pieces", header, growth(pieces[: 2 + full]))
    sizes = [(300, [990, width, 10]) for width in (100, 1000, 10_000)]
    report.table("Growth in the parameters", header, growth(sizes[: 2 + full]))
