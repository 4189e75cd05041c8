"""Families of seeded runs. They use only what every release since 0.2.0 exports."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch_srd import (
    L1,
    L2,
    Constrained,
    CVaR,
    MaxAbs,
    Mean,
    Result,
    SRDescent,
    Sum,
    group_means,
    minimize,
)

from .. import problems
from ..problems.chained import chained
from ..problems.equations import EQUATIONS, FUNCTIONS, Equation, Instance
from ..problems.generated import Generated
from ..problems.hock_schittkowski import PROGRAMS
from ..problems.structured import Structured
from ..sections.kinks import penalised
from ..tasks import Task


@dataclass(frozen=True)
class Ending:
    status: str
    value: float
    calls: int
    #: Values within this of each other, relative to 1 + their size, are equally right.
    tolerance: float = 1e-6


Case = tuple[str, Callable[[], Ending]]
_FLOAT32_TOLERANCE = 1e-2


def _ending(result: Result) -> Ending:
    tolerance = 1e-6 if result.x.dtype == torch.float64 else _FLOAT32_TOLERANCE
    return Ending(result.status.name, result.fun, result.nfev, tolerance)


def _minimised(
    problem: problems.Problem, dtype: torch.dtype = torch.float64, **options: object
) -> Case:
    arguments = problem.pieces, problem.start.to(dtype), problem.objective
    name = " ".join([problem.name, *map(str, options.values())])
    return name, lambda: _ending(minimize(*arguments, **{"max_steps": 2000, **options}))


def _stepped(opt: SRDescent, closure: Callable[[], object], steps: int) -> Ending:
    calls = 0
    for _ in range(steps):
        opt.step(closure)
        calls += opt.info.closure_calls
        if opt.done:
            break
    return Ending(opt.info.status.name, opt.info.value, calls)


def small(full: bool) -> Iterator[Case]:
    yield from map(_minimised, problems.MINIMAX)
    yield _minimised(problems.max_of_quadratics(50, 20, 0))
    yield _minimised(problems.min_of_quadratics(30, 10, 0))
    yield _minimised(problems.marginal_function(10, 5, 0))
    yield _minimised(problems.chebyshev_rosenbrock(4))


def awkward(full: bool) -> Iterator[Case]:
    return map(_minimised, problems.AWKWARD)


def bundles(full: bool) -> Iterator[Case]:
    for problem in [*problems.MINIMAX, *problems.AWKWARD][:: 1 if full else 2]:
        yield _minimised(problem, gram="atoms")
        scalar = lambda x, p=problem: p.objective(p.pieces(x))
        yield _minimised(problems.Problem(f"{problem.name} as a scalar", scalar, problem.start, 0))


def paper(full: bool) -> Iterator[Case]:
    for problem in problems.MINIMAX[::6]:
        yield _minimised(problem, method="basic", max_steps=100)
        yield _minimised(problem, method="adaptive", max_steps=100)


def _random(full: bool, dtype: torch.dtype) -> Iterator[Case]:
    def solve(problem: Generated) -> Ending:
        result = problem.solve()
        exact = replace(
            problem, scale=1.0, design=problem.design.double(), targets=problem.targets.double()
        )
        pieces = exact.pieces(result.x.double())
        pieces = pieces.pieces if isinstance(pieces, Constrained) else pieces
        return replace(_ending(result), value=float(problem.objective(pieces)))

    for seed in range(40_000, 42_000 if full else 40_220):
        problem = (Structured if seed % 11 < 4 else Generated).of(seed, 1000 if full else 400)
        if problem.start.dtype == dtype:
            yield f"seed {seed}: {problem}", partial(solve, problem)


def convex(full: bool) -> Iterator[Case]:
    return _random(full, torch.float64)


def float32(full: bool) -> Iterator[Case]:
    yield from _random(full, torch.float32)
    for problem in [*problems.MINIMAX, *problems.AWKWARD]:
        if problem.start.float().isfinite().all():
            yield _minimised(problem, torch.float32)


def constrained(full: bool) -> Iterator[Case]:
    for program in PROGRAMS:
        yield f"Hock-Schittkowski {program.number}", lambda p=program: _ending(p.solve())
    for size in (5, 20):
        rng = np.random.default_rng(size)
        a, b, c = (
            torch.tensor(rng.normal(size=s)) for s in [(4 * size, size), 4 * size, (5, size)]
        )

        def pieces(x: Tensor, a: Tensor = a, b: Tensor = b, c: Tensor = c) -> Constrained:
            return Constrained(a @ x - b, torch.cat([c @ x + 0.1, (x @ x - 0.1)[None]]))

        for objective in (L1(), MaxAbs(), CVaR(0.25)):
            name = f"{objective!r} in a ball, {size}"
            yield _minimised(problems.Problem(name, pieces, torch.ones(size), 0, objective))


def bounded(full: bool) -> Iterator[Case]:
    shapes = [(12, 4), (40, 12), (8, 30), (150, 50), (300, 120), (30, 400), (10, 1100), (10, 3000)]
    for rows, size in shapes:
        rng = np.random.default_rng(size)
        a = torch.tensor(rng.normal(size=(rows, size)))
        b = torch.tensor(rng.normal(size=rows) * max(size / 8, 1))
        residuals = lambda x, a=a, b=b: a @ x - b
        squares = lambda x, r=residuals: r(x).square()
        forms = [(residuals, MaxAbs()), (residuals, L1()), (residuals, L2()), (squares, Mean())]
        forms.append((squares, CVaR(0.3)))
        forms.append((lambda x, s=squares: (s(x), 0.1 * x), Sum(Mean(), L1())))
        for pieces, objective in forms if size <= 400 else forms[:4]:
            name = f"{objective!r}, {rows} x {size}"
            problem = problems.Problem(name, pieces, torch.zeros(size), 0, objective)
            yield name, _minimised(problem, bounds=[(-0.1, 0.1)])[1]


def sparse(full: bool) -> Iterator[Case]:
    for problem in [*chained(1000 if full else 400), *(each for each, _ in penalised())]:
        yield problem.name, _minimised(problem, max_steps=150)[1]


def _tasks() -> Iterator[Task]:
    yield Task.of("digits", "linear", "CVaR")
    yield Task.of("digits", "perceptron", "worst group")
    yield Task.of("digits", "convolutional", "CVaR")
    yield Task.of("digits", "transformer", "worst group")
    yield Task.of("breast_cancer", "residual", "worst group")
    yield Task.of("affairs", "tanh perceptron", "CVaR")
    yield Task.of("sites", "perceptron", "worst group", site_groups=200)


def networks(full: bool) -> Iterator[Case]:
    def train(task: Task, steps: int = 15, **options: object) -> Ending:
        model = task.model(0)
        opt = SRDescent(model.parameters(), task.objective, weight_decay=task.decay, **options)
        return _stepped(opt, lambda: task.pieces(model), steps)

    def limit(task: Task) -> Ending:
        model = task.model(0)

        def closure() -> Constrained:
            losses = task.losses(model)
            return Constrained(losses.mean(), group_means(losses, task.groups) - 0.7)

        return _stepped(SRDescent(model.parameters(), Mean(), weight_decay=task.decay), closure, 25)

    for task in _tasks():
        yield str(task), partial(train, task.subset(slice(3000)))
    task = Task.of("breast_cancer", "tanh perceptron", "worst group", decay=0.05)
    yield "to the end", partial(train, task, 300)
    yield "with bounds", partial(train, task, bounds=(-0.1, 0.1))
    task = Task.of("randhie", "tanh perceptron", "worst group").subset(slice(None, None, 8))
    yield "with limits on groups", partial(limit, task)


def equations(full: bool) -> Iterator[Case]:
    def solve(equation: Equation, steps: int, equalities: bool = False, **sizes: int) -> Ending:
        instance = Instance(equation, 0, **{"width": 20, "points": 300, **sizes})

        def with_equalities() -> Constrained:
            inside, boundary = instance.residuals()
            return Constrained(inside, equalities=boundary)

        opt = SRDescent(instance.network.parameters(), L2() if equation.operator else MaxAbs())
        return _stepped(opt, with_equalities if equalities else instance.residuals, steps)

    for equation in EQUATIONS[:3]:
        yield equation.name, partial(solve, equation, 15)
    yield "with equalities", partial(solve, EQUATIONS[0], 15, True)
    yield "with a sketch", partial(solve, EQUATIONS[1], 10, points=1500)
    yield "to the end", partial(solve, EQUATIONS[-1], 200, points=40)
    for equation in FUNCTIONS[:2]:
        yield equation.name, partial(solve, equation, 30)


def minibatch(full: bool) -> Iterator[Case]:
    def train(task: Task) -> Ending:
        model = task.model(0)
        opt, calls = SRDescent(model.parameters(), task.objective, weight_decay=task.decay), 0
        for rows in torch.randint(len(task.x), (80, 128)):
            opt.step(partial(task.pieces, model, rows))
            calls += opt.info.closure_calls
        return Ending(opt.info.status.name, task.value(model), calls)

    return ((str(task), partial(train, task)) for task in _tasks())


FAMILIES = {
    family.__name__: family
    for family in (
        small,
        awkward,
        bundles,
        paper,
        convex,
        float32,
        constrained,
        bounded,
        sparse,
        networks,
        equations,
        minibatch,
    )
}
