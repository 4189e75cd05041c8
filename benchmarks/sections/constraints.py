"""Constraints: smooth programs, nonsmooth ones, and a limit on each group of a network."""

import itertools
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import torch
from torch import Tensor, nn

from torch_srd import L1, Constrained, CVaR, MaxAbs, Mean, SRDescent, group_means, minimize

from ..peers import constrained as peers
from ..problems.hock_schittkowski import PROGRAMS, Program
from ..report import Report
from ..tasks import Task
from ..timing import seconds_of

LIMIT, STEPS, _FEASIBLE = 0.7, 400, 1e-6


def smooth() -> Iterator[list[object]]:
    def ours(program: Program) -> tuple[float, float]:
        result = program.solve()
        return result.fun, result.info.violation

    methods = {"SRDescent": ours, "SLSQP": peers.slsqp}
    solved = {name: [p.is_solved(*solve(p)) for p in PROGRAMS] for name, solve in methods.items()}
    shared = [program for program, *both in zip(PROGRAMS, *solved.values()) if all(both)]
    for name, solve in methods.items():
        yield [name, sum(solved[name]), sum(seconds_of(partial(solve, p), 3) for p in shared)]


def timed(work: Callable[[], object]) -> tuple[object, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def nonsmooth(size: int) -> Iterator[list[object]]:
    """A linear fit, inside a ball and some half-spaces. PyGRANSO has the objective as a scalar."""
    torch.manual_seed(0)
    a, b, c = (torch.randn(*shape).double() for shape in [(4 * size, size), [4 * size], (5, size)])
    limits = lambda x: torch.cat([c @ x + 0.1, (x @ x - 0.1)[None]])
    start, program = torch.ones(size).double(), lambda x: Constrained(a @ x - b, limits(x))
    scalars = [lambda r: r.abs().sum(), lambda r: r.abs().max(), lambda r: r.topk(size)[0].mean()]
    for objective, scalar in zip([L1(), MaxAbs(), CVaR(0.25)], scalars):
        ours, seconds = timed(partial(minimize, program, start, objective))
        x, theirs = timed(
            partial(peers.pygranso, lambda z, h=scalar: (h(a @ z - b), limits(z)), start)
        )
        excess = float(scalar(a @ x - b)) / ours.fun - 1
        yield [
            objective,
            size,
            ours.status.name,
            seconds,
            theirs,
            seconds / theirs,
            f"{excess:.0e}",
        ]


def network() -> Iterator[list[object]]:
    task = Task.of("randhie", "tanh perceptron", "worst group")

    def program(model: nn.Module) -> tuple[Tensor, Tensor]:
        losses = task.losses(model)
        return losses.mean(), group_means(losses, task.groups) - LIMIT

    def figures(model: nn.Module) -> tuple[float, float]:
        loss, limits = program(model)
        return loss.item() + task.penalty(model), max(limits.max().item(), 0.0)

    def with_decay(model: nn.Module) -> tuple[Tensor, Tensor]:
        loss, limits = program(model)
        return loss + task.decay / 2 * sum(p.square().sum() for p in model.parameters()), limits

    times, feasible = [], []
    for rates in itertools.product((0.008, 0.02, 0.05), (0.004, 0.02, 0.1)):
        model = task.model(0)
        _, seconds = timed(
            lambda m=model, r=rates: peers.cooper(m, lambda: with_decay(m), r, STEPS)
        )
        times.append(seconds)
        feasible += [value for value, violation in [figures(model)] if not violation]
        yield [f"Cooper, rates {rates}", *(f"{f:.5g}" for f in figures(model)), seconds]
    model, started = task.model(0), time.perf_counter()
    opt = SRDescent(model.parameters(), Mean(), weight_decay=task.decay)
    while not opt.done and (seconds := time.perf_counter() - started) < min(times):
        info = opt.info
        if feasible and info and info.value <= min(feasible) and info.violation <= _FEASIBLE:
            yield [
                "SRDescent, when first as good",
                f"{info.value:.5g}",
                f"{info.violation:.2g}",
                seconds,
            ]
            feasible = []
        opt.step(lambda: Constrained(*program(model)))
    yield ["SRDescent", *(f"{f:.5g}" for f in figures(model)), time.perf_counter() - started]


def run(report: Report, full: bool) -> None:
    report.table(
        f"{len(PROGRAMS)} of Hock and Schittkowski's programs",
        ["method", "solved", "seconds for those that both solve"],
        smooth(),
    )
    if find_spec("pygranso"):
        header = ["objective", "n", "status", "seconds", "PyGRANSO's", "ratio", "its excess"]
        rows = (row for size in (10, 50)[: 1 + full] for row in nonsmooth(size))
        report.table("Nonsmooth programs", header, rows)
    if find_spec("cooper") and full:
        header = ["method", "objective", "violation", "seconds"]
        report.table(f"A network, with each group's loss at most {LIMIT}", header, network())
