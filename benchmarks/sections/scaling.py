"""The cost of a step, and how it grows. Each measurement has a fresh process (Linux only)."""

import time
from collections.abc import Iterator
from functools import partial
from statistics import fmean

import torch
import torch.nn.functional as F
from torch import nn

from torch_srd import CVaR, Max, SRDescent, group_means

from ..peak_memory import peak_bytes
from ..processes import in_a_fresh_process
from ..report import Report
from ..timing import seconds_of

# About a hundred moves, which is a usual run.
STEPS = 24
#: Samples, the layers' widths, and groups, with 0 for CVaR.
Case = tuple[int, list[int], int]


def measure(samples: int, widths: list[int], groups: int, gram: str = "auto") -> dict[str, float]:
    """Train a tanh network on a noisy linear teacher."""
    torch.manual_seed(0)
    x, labels = torch.randn(samples, widths[0]), torch.randint(max(groups, 1), (samples,))
    teacher = torch.randn(widths[0], widths[-1]) / widths[0] ** 0.5
    y = (x @ teacher + 0.1 * torch.randn(samples, widths[-1])).argmax(1)
    layers = [each for pair in zip(widths, widths[1:]) for each in (nn.Linear(*pair), nn.Tanh())]
    model = nn.Sequential(*layers[:-1])
    objective = Max() if groups else CVaR(0.1)
    opt = SRDescent(model.parameters(), objective, weight_decay=1e-3, gram=gram)

    def closure() -> torch.Tensor:
        losses = F.cross_entropy(model(x), y, reduction="none")
        return group_means(losses, labels) if groups else losses

    plain = lambda: seconds_of(
        lambda: torch.autograd.grad(closure().sum(), [*model.parameters()]), 1
    )
    plains, times, passes, calls = [plain()], [], 0, []
    before = peak_bytes()
    while not opt.done and len(times) < STEPS:
        started = time.perf_counter()
        opt.step(closure)
        times.append(time.perf_counter() - started)
        passes += opt.info.closure_calls + opt.info.backward_passes
        calls.append(opt.info.closure_calls)
        # In turns, so that both meet the same machine.
        plains.append(plain())
    # The first step loads libraries, and checks the layers.
    seconds = sum(times[1:]) / len(times[1:])
    return {
        "parameters": sum(p.numel() for p in model.parameters()),
        "passes": passes / len(times),
        "ms": 1e3 * seconds,
        # One call in each step only checks the data.
        "plain": sum(times[1:]) / sum(max(each - 1, 1) for each in calls[1:]) / fmean(plains),
        "added": (peak_bytes() - before) / 2**20,
    }


def growth(cases: list[Case]) -> Iterator[list[object]]:
    last = None
    for case in cases:
        now = in_a_fresh_process(measure, *case)
        yield [case[0], case[2] or "CVaR", *now.values(), now["ms"] / last["ms"] if last else ""]
        last = now


def run(report: Report, full: bool) -> None:
    figures = ["parameters", "passes a step", "ms a step", "plain passes a move", "added MiB"]
    on_groups = partial(in_a_fresh_process, measure, 10_000)
    steps = (
        [inputs, gram, *on_groups([inputs, 128, 128, 10], 16, gram).values()]
        for inputs, gram in ((100, "auto"), (784, "auto"), (3000, "auto"), (100, "jacobian"))
    )
    report.table("A step on 16 groups of 10,000 samples", ["inputs", "gram", *figures], steps)
    series: dict[str, list[Case]] = {
        "samples": [(count, [20, 16, 3], 0) for count in (10_000, 100_000, 1_000_000)],
        "groups": [(10_000, [100, 128, 10], count) for count in (10, 100, 1000)],
        "parameters": [(300, [990, width, 10], 0) for width in (100, 1000, 10_000)],
    }
    for name, cases in series.items():
        header = ["samples", "groups", *figures, "time ×"]
        report.table(f"Growth in the {name}", header, growth(cases[: 2 + full]))
