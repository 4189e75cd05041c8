"""Time and memory on both sides of each size in the plan, and at ten times the usual size.

Each run has a process of its own, forked after the libraries have loaded. It needs Linux.
"""

import math
import multiprocessing
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import median

import torch

from torch_srd import SRDescent, Status, limits, plan

from ..peak_memory import PeakBytes
from ..problems import sized
from ..problems.sized import FITS, Sized
from ..report import Report, cell

Maker = Callable[[], Sized]
#: What differs, the problem's name, and the problem on each side.
Pair = tuple[str, str, Maker, Maker]
_LIMIT = 90  # Seconds for one run.
_NEAR = 1.01
_LEAST_MEMORY = 32  # MiB. Differences below this are the allocator's.


@dataclass(frozen=True)
class Run:
    ending: str
    #: The time and the objective after each step.
    trace: list[tuple[float, float]]
    megabytes: float

    @property
    def seconds(self) -> float:
        return self.trace[-1][0]

    @property
    def unevenness(self) -> float:
        """The longest step over the median one."""
        ends = [0.0, *(seconds for seconds, _ in self.trace)]
        steps = [b - a for a, b in zip(ends, ends[1:])]
        return max(steps) / median(steps)

    def time_to(self, value: float) -> float:
        return next(seconds for seconds, reached in self.trace if reached <= value)


def measure(make: Maker) -> Run:
    torch.manual_seed(0)
    problem = make()
    opt = SRDescent(problem.parameters, problem.objective, **problem.options)
    peak, trace, started = PeakBytes(), [], time.process_time()
    while not opt.done and len(trace) != problem.steps:
        opt.step(problem.closure)
        trace.append((time.process_time() - started, opt.info.value))
        if trace[-1][0] > _LIMIT:
            break
    is_cut = problem.steps is not None and opt.info.status is not Status.CONVERGED
    ending = "cut off" if is_cut else opt.info.status.name
    return Run(f"{opt.info.model}, {ending}", trace, peak.added() / 2**20)


def isolated(make: Maker) -> Run:
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=lambda: sender.send(measure(make)))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(2 * _LIMIT) else Run("hung", [(math.inf, 0)], 0)
    finally:
        process.kill()
        process.join()


def across(name: str, size: int, makers: dict[str, Callable[[int], Sized]]) -> Iterator[Pair]:
    for problem, make in makers.items():
        yield f"{name} {size:,}", problem, partial(make, size), partial(make, size + 1)


def padded(name: str, size: int, makers: dict[str, Maker]) -> Iterator[Pair]:
    """One more parameter that nothing uses."""
    return across(name, size, {k: lambda n, make=v: make().padded(n) for k, v in makers.items()})


def convex_pairs() -> Iterator[Pair]:
    tall = lambda kind: lambda n: sized.fit(kind, 4 * n, n)
    by_rows = lambda n: {f"{kind} fit": partial(sized.fit, kind, size=n) for kind in FITS}
    bounded = lambda rows: {
        f"bounded {kind}, {rows} rows": partial(sized.bounded_fit, kind, rows) for kind in FITS
    }
    penalised = {
        "lasso, 100 rows": partial(sized.lasso, 100),
        "lasso, 3,000 rows": partial(sized.lasso, 3000),
        "L1 ball, 100 rows": partial(sized.l1_ball, 100),
        "total variation": sized.signal,
        "largest of 40 quadratics": partial(sized.quadratics, 40),
    }
    in_float32 = {"float32 fit": lambda n: sized.fit("least squares", 20, n, torch.float32)}
    yield from across("parameters", plan.MEASURED_HESSIAN, in_float32)
    yield from across("parameters", plan.QUICKLY_LEARNED, {"L1 fit": tall("L1")})
    small = penalised | bounded(40) | bounded(1000) | {f"{k} fit": tall(k) for k in FITS}
    yield from across("parameters", plan.FEW_PIVOTS, small)
    yield from across("parameters", limits.SMALL_MODEL, small)
    yield from across("parameters", plan.BOUNDS_IN_QP, bounded(40) | bounded(1000))
    yield from across("parameters", plan.DENSE_MATRIX, penalised | bounded(40))
    yield from across("parameters", limits.FLOAT64_VECTORS, {"total variation": sized.signal})
    largest = {"largest of quadratics": partial(sized.quadratics, size=5000)}
    yield from across("pieces", limits.FEW_PIECES, largest)
    yield from across("pieces", plan.TINY_JACOBIAN // 64, by_rows(64))
    yield from across("pieces", plan.QUICK_FACTORISATION // 200**2, by_rows(200))
    yield from across("pieces", plan.QUICK_FACTORISATION // 400**2, by_rows(400))
    yield from across("maxima", 500, {"sum of maxima": partial(sized.sum_of_maxima, 20)})


def network_pairs() -> Iterator[Pair]:
    net = sized.network
    tiny = {
        "8 groups": partial(net, 2000, [10, 20, 3], 8),
        "CVaR": partial(net, 2000, [10, 20, 3], 0),
    }
    yield from padded("parameters", limits.SMALL_MODEL, tiny)
    yield from padded("parameters", limits.SMALL_MODEL, {"equation": partial(sized.equation, 14)})
    wide = {"16 groups": partial(net, 2000, [100, 128, 10], 16)}
    yield from padded("parameters", limits.FLOAT64_VECTORS, wide)
    wide = {"16 groups": partial(net, 2000, [500, 128, 10], 16)}
    yield from padded("parameters", plan.SMALL_JACOBIAN // 16, wide)
    yield from padded("parameters", plan.GAUSS_NEWTON, {"equation": partial(sized.equation, 256)})
    huge = {"8 groups": partial(net, 200, [2000, 3970, 10], 8, 10)}
    yield from padded("parameters", limits.LARGE_MODEL, huge)
    groups = {"network": partial(net, 5000, [30, 64, 64, 5])}
    yield from across("groups", limits.FEW_PIECES, groups)
    linear = {"linear model": partial(net, 5000, [200, 5])}
    yield from across("groups", limits.FEW_GROUPS, groups | linear)
    yield from across("residuals", plan.PREDICTED_RESIDUALS, {"regression": sized.curve})


def other_pairs() -> Iterator[Pair]:
    """Changes that are no size of the plan, and must not become one."""
    rows = {
        "banded rows": partial(sized.sparse_rows, 1000),
        "scattered rows": partial(sized.sparse_rows, 1000, banded=False),
    }
    yield from across("entries in a row", 24, rows)
    yield from across("parameters", 41_250, {"total variation": sized.signal})
    for name, make in {"total variation": sized.signal, "lasso": partial(sized.lasso, 100)}.items():
        yield "lr 1 or 0.99", name, partial(make, 1000), lambda m=make: m(1000).using(lr=0.99)
    equation = partial(sized.equation, 20)
    yield "L1 penalty 0 or 1e-8", "equation", equation, partial(equation, penalty=1e-8)
    yield "inputs up to 1 or 1,000", "regression", *(partial(sized.curve, 200, u) for u in (1, 1e3))


def pair_row(pair: Pair) -> list[object]:
    change, name, *makers = pair
    runs = [isolated(make) for make in makers]
    seconds = [run.seconds for run in runs]
    if any("cut off" in run.ending for run in runs) and max(seconds) < math.inf:
        # Both clocks stop near the value that both sides reach. Their minima may differ a little.
        value = _NEAR * max(min(reached for _, reached in run.trace) for run in runs)
        seconds = [run.time_to(value) for run in runs]
    memory = [max(run.megabytes, _LEAST_MEMORY) for run in runs]
    both = lambda figures: " / ".join(map(cell, figures))
    endings = " / ".join(dict.fromkeys(run.ending for run in runs))
    ratios = (max(each) / min(each) for each in (seconds, memory))
    return [change, name, endings, both(seconds), both(round(r.megabytes) for r in runs), *ratios]


def growth_rows(full: bool) -> Iterator[list[object]]:
    makers = {
        "lasso, 100 rows": partial(sized.lasso, 100),
        "lasso, 300 rows": partial(sized.lasso, 300),
        "total variation of a signal": sized.signal,
        "of an image": lambda size: sized.image(round(size**0.5)),
        **{f"bounded {kind}, 40 rows": partial(sized.bounded_fit, kind, 40) for kind in FITS},
    }
    for name, make in makers.items():
        last = None
        for size in (1000, 10_000, 100_000)[: 2 + full]:
            now = isolated(partial(make, size))
            growth: list[object] = ["", ""]
            if last is not None:
                memory = [max(run.megabytes, _LEAST_MEMORY) for run in (now, last)]
                growth = [now.seconds / last.seconds, memory[0] / memory[1]]
            yield [name, size, now.ending, now.seconds, now.megabytes, now.unevenness, *growth]
            last = now


def warm_up() -> None:
    """Load the solvers before any fork."""
    measure(partial(sized.lasso, 20, 400))
    measure(partial(sized.bounded_fit, "MaxAbs", 40, 20))
    measure(partial(sized.network, 100, [20, 20, 2], 4, 3))
    measure(partial(sized.equation, 20, 2))


def run(report: Report, full: bool) -> None:
    warm_up()
    header = ["size", "problem", "method and ending", "seconds", "MiB", "time ×", "memory ×"]
    pairs = [*convex_pairs(), *network_pairs()][:: 1 if full else 6]
    report.table("At each size of the plan, and one beyond", header, map(pair_row, pairs))
    report.table("Other small changes", header, map(pair_row, other_pairs()))
    header = ["problem", "variables", "method and ending", "seconds", "MiB"]
    header += ["longest step over the median", "time ×", "memory ×"]
    report.table("At ten times the size", header, growth_rows(full))
