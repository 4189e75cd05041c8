"""Networks that solve equations and fit functions: the true error after a fixed time."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median

from torch_srd import L2, Constrained, MaxAbs, SRDescent

from ..peers.residuals import adam_then_lbfgs, levenberg_marquardt, soap
from ..problems.equations import EQUATIONS, FUNCTIONS, Equation, Instance
from ..report import Report

Solver = Callable[[Instance, float], None]
PEERS: list[Solver] = [levenberg_marquardt, adam_then_lbfgs]
LARGE = {"width": 98, "points": 4300}


def ours(instance: Instance, seconds: float, equalities: bool = False) -> None:
    def constrained() -> Constrained:
        inside, boundary = instance.residuals()
        return Constrained(inside, equalities=boundary)

    objective = L2() if instance.equation.operator else MaxAbs()
    opt, started = SRDescent(instance.network.parameters(), objective), time.perf_counter()
    while not opt.done and time.perf_counter() - started < seconds:
        opt.step(constrained if equalities else instance.residuals)


def errors(equation: Equation, solver: Solver, seconds: float, seeds: int, **sizes: int) -> float:
    """Return the median over the seeds."""
    found = []
    for seed in range(seeds):
        solver(instance := Instance(equation, seed, **sizes), seconds)
        found.append(instance.error())
    return median(found)


def rows(equations: list[Equation], own: list[Solver], seeds: int) -> Iterator[list[object]]:
    for equation in equations:
        found = [errors(equation, solver, 10, seeds) for solver in (*own, *PEERS)]
        ratios = [error / found[len(own)] for error in found[: len(own)]]
        name = f"{equation.name}, {equation.activation.__name__}"
        yield [name, *(f"{figure:.1e}" for figure in (*found, *ratios))]


def large_row(equation: Equation) -> list[object]:
    solvers = ours, *PEERS, partial(soap, rate=0.01), partial(soap, rate=0.03)
    *found, slow, quick = (errors(equation, solver, 60, 1, **LARGE) for solver in solvers)
    found.append(min(slow, quick))
    return [equation.name, *(f"{figure:.1e}" for figure in (*found, found[0] / min(found[1:])))]


def run(report: Report, full: bool) -> None:
    own, seeds = [ours, partial(ours, equalities=True)], 3 if full else 1
    # Keeps the imports of a first call off the clock.
    for solver in (ours, *PEERS):
        solver(Instance(EQUATIONS[0], 0), 0.3)
    peers = ["Levenberg-Marquardt", "Adam, then L-BFGS"]
    header = ["equation", "L2", "equalities", *peers, "L2 over LM", "equalities over LM"]
    report.table(
        "Relative L2 error after 10 s", header, rows(EQUATIONS[: 7 if full else 1], own, seeds)
    )
    if full:
        header = ["function", "MaxAbs", *peers, "MaxAbs over LM"]
        report.table("The largest error after 10 s", header, rows(FUNCTIONS, own[:1], seeds))
        header = ["equation", "L2", *peers, "SOAP", "L2 over the best"]
        report.table("10,000 parameters, after 60 s", header, map(large_row, EQUATIONS[4:5]))
