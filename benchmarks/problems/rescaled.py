"""Seeded problems of known optimum in awkward units, for every method that the default can take.

Each is stated in variables z of size about 1, around a minimiser at which the optimality conditions
hold by construction. The optimizer sees x = units · z, where a few of the units are far from 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from torch_srd import (
    KL,
    L1,
    L2,
    AtMost,
    ChiSquare,
    Constrained,
    CVaR,
    MarginalQP,
    Max,
    MaxAbs,
    Mean,
    Objective,
    SRDescent,
    Status,
    Sum,
    SumOfNorms,
    group_means,
)

from .problem import Constants

#: The most that a unit is from 1, in powers of ten.
DECADES = {torch.float64: 12, torch.float32: 6}
#: A verdict is false if f can fall by this fraction of 1 + |f|.
MARGINS = {torch.float64: 1e-6, torch.float32: 1e-3}
#: Convex functions with their derivatives. All but the first two are steep at 0.
POTENTIALS = {
    "x²": (torch.square, lambda z: 2 * z),
    "cosh x": (torch.cosh, torch.sinh),
    "x log x": (lambda z: z * z.log(), lambda z: z.log() + 1),
    "−√x": (lambda z: -z.sqrt(), lambda z: -0.5 / z.sqrt()),
    "−log x": (lambda z: -z.log(), lambda z: -1 / z),
}
STEEP = list(POTENTIALS)[2:]


@dataclass(frozen=True)
class Natural:
    """A problem in the variables z. `pieces` takes z in either dtype."""

    name: str
    pieces: Callable[..., Any]
    objective: Objective
    start: np.ndarray
    #: Both are None on a network, which is judged by moving its lone coefficient z.
    minimiser: np.ndarray | None
    optimum: float | None
    bounds: tuple[np.ndarray, np.ndarray] | None = None
    options: dict[str, Any] = field(default_factory=dict)
    most_steps: int = 150
    #: The widths of a network, which `pieces` then takes after z.
    widths: tuple[int, ...] = ()


@dataclass(frozen=True)
class Ending:
    status: Status
    #: `info.model` of the last step.
    model: str
    steps: int
    #: What f could still fall by, as a fraction of 1 + |f|.
    excess: float
    margin: float

    @property
    def is_false(self) -> bool:
        return self.status is Status.CONVERGED and not self.excess <= self.margin

    @property
    def name(self) -> str:
        if self.status is Status.CONVERGED:
            return "FALSE" if self.is_false else "right"
        return "out of steps" if self.status is Status.RUNNING else self.status.name.lower()


@dataclass(frozen=True, repr=False)
class Rescaled:
    seed: int
    kind: str
    natural: Natural
    units: np.ndarray
    dtype: torch.dtype

    @staticmethod
    def of(seed: int) -> "Rescaled":
        """Consecutive seeds take the kinds in turn."""
        rng, kind = np.random.default_rng(seed), _TURNS[seed % len(_TURNS)]
        dtype = torch.float32 if rng.random() < 0.35 else torch.float64
        natural = KINDS[kind][0](rng)
        units = np.ones(len(natural.start))
        count = min(rng.choice(4, p=[0.1, 0.6, 0.2, 0.1]), len(units))
        # A fifth of them are at the very ends of the range.
        powers = DECADES[dtype] * rng.uniform(-1.25, 1.25, count).clip(-1, 1)
        units[rng.choice(len(units), count, replace=False)] = 10**powers
        return Rescaled(seed, kind, natural, units, dtype)

    def __repr__(self) -> str:
        start = self.natural.start
        odd = [f"{self.units[i]:.0e} at {start[i]:.1g}" for i in np.flatnonzero(self.units != 1)]
        return (
            f"seed {self.seed}: {self.kind} ({self.natural.name}), {len(start)} variables, "
            f"{str(self.dtype).removeprefix('torch.')}, units {', '.join(odd) or '1'}"
        )

    def setup(self) -> tuple[SRDescent, Callable[[], Any], Callable[[], float]]:
        """Return a new optimizer, its closure, and a function that measures the present excess."""
        natural, units = self.natural, torch.tensor(self.units, dtype=self.dtype)
        x = nn.Parameter(torch.tensor(natural.start * self.units, dtype=self.dtype))
        networks = [_network(natural.widths, self.seed).to(self.dtype)] if natural.widths else []
        bounds = natural.bounds and tuple(end * self.units for end in natural.bounds)
        parameters = [*(p for each in networks for p in each.parameters()), x]
        options = {"batches": "fixed", "distributed": False, "bounds": bounds, **natural.options}
        opt = SRDescent(parameters, natural.objective, **options)
        closure = lambda: natural.pieces(x / units, *networks)
        return opt, closure, lambda: self._excess(x.detach().double() / units.double(), *networks)

    def solve(self) -> Ending:
        opt, closure, excess = self.setup()
        for _ in range(self.natural.most_steps):
            opt.step(closure)
            if opt.done:
                break
        return Ending(opt.info.status, opt.info.model, opt.info.step, excess(), MARGINS[self.dtype])

    def value(self, z: Tensor, *networks: Callable[[Tensor], Tensor]) -> tuple[float, float]:
        """Return f, and by how much the worst constraint is broken."""
        result, broken = self.natural.pieces(z, *networks), [0.0]
        if isinstance(result, Constrained):
            if isinstance(limit := result.inequalities, AtMost):
                broken.append(limit.objective(limit.pieces).item() - limit.limit)
            else:
                broken += [*result.inequalities.tolist(), *result.equalities.abs().tolist()]
            result = result.pieces
        return self.natural.objective(result).item(), max(broken)

    def _excess(self, z: Tensor, network: nn.Module | None = None) -> float:
        """Measured in float64. A broken constraint counts as well."""
        if network is None:
            (value, broken), least = self.value(z), self.natural.optimum
            return max((value - least) / (1 + abs(least)), broken)
        weights = {name: p.detach().double() for name, p in network.named_parameters()}
        exact = lambda inputs: torch.func.functional_call(network, weights, inputs)
        # With the network held, f is convex in the coefficient.
        shifts = [0.0, *(sign * 0.25**power for power in range(10) for sign in (-1, 1))]
        values = [self.value(z + shift, exact)[0] for shift in shifts]
        return (values[0] - min(values)) / (1 + abs(min(values)))


def _network(widths: tuple[int, ...], seed: int) -> nn.Module:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        pairs = zip(widths, widths[1:])
        return nn.Sequential(*[m for pair in pairs for m in (nn.Linear(*pair), nn.Tanh())][:-1])


def _pick(rng: Generator, choices: Any) -> Any:
    return list(choices)[rng.integers(len(choices))]


def _points(rng: Generator, most: int = 12) -> tuple[np.ndarray, np.ndarray]:
    """Return a start, which is sometimes zero, and a minimiser."""
    size = rng.integers(2, most + 1)
    return rng.normal(size=size) * rng.choice([0, 1, 5], p=[0.2, 0.7, 0.1]), rng.normal(size=size)


def _level(rng: Generator) -> float:
    """An optimum of zero meets other tests of rounding than the rest."""
    return 0.0 if rng.random() < 0.3 else float(rng.normal())


def _balanced(rng: Generator, weights: np.ndarray, size: int) -> np.ndarray:
    """Return random rows whose sum under `weights` is zero."""
    rows = rng.normal(size=(len(weights), size)) / math.sqrt(size)
    return rows - np.outer(weights, weights @ rows) / (weights @ weights)


def _bowls(
    rng: Generator, minimiser: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Callable[[Tensor], Tensor]:
    """Return convex quadratics with these values there, whose weighted gradients cancel."""
    size = len(minimiser)
    curvatures = rng.uniform(0.1, 2, (len(values), size)) / size
    data = Constants(minimiser, values, _balanced(rng, weights, size), curvatures)

    def pieces(z: Tensor) -> Tensor:
        centre, heights, slopes, bends = data.like(z)
        return heights + slopes @ (z - centre) + bends @ (z - centre).square()

    return pieces


def _lines(
    rng: Generator, minimiser: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> Callable[[Tensor], Tensor]:
    """The same without curvature. Zero weights ask for no balance."""
    size = len(minimiser)
    rows = _balanced(rng, weights, size) if weights.any() else rng.normal(size=(len(values), size))
    data = Constants(rows, rows @ minimiser - values)
    return lambda z: data.like(z)[0] @ z - data.like(z)[1]


def _ties(rng: Generator, size: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return values of which some tie at `level`, and weights on those."""
    tied = np.arange(size + 4) < rng.integers(2, size + 2)
    return level - ~tied * rng.uniform(0.1, 1, size + 4), tied * rng.uniform(0.2, 1, size + 4)


def _outliers(rng: Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return residuals of which `size` vanish, and a subgradient of their L1 norm."""
    values = rng.normal(size=3 * size) * (np.arange(3 * size) >= size) / size
    return values, np.where(values == 0, rng.uniform(-0.8, 0.8, 3 * size), np.sign(values))


def _polyhedral(rng: Generator, **options: Any) -> Natural:
    (start, best), name = _points(rng), _pick(rng, ["Max", "MaxAbs", "L1", "exact fit"])
    size, level = len(best), _level(rng)
    if name == "Max":
        pieces, objective = _bowls(rng, best, *_ties(rng, size, level)), Max()
    elif name == "MaxAbs":
        pieces, objective, level = _lines(rng, best, *_ties(rng, size, 1.0)), MaxAbs(), 1.0
    elif name == "L1":
        values, weights = _outliers(rng, size)
        pieces, objective, level = _lines(rng, best, values, weights), L1(), np.abs(values).sum()
    else:
        objective, level = _pick(rng, [L1(), L2(), MaxAbs()]), 0.0
        pieces = _lines(rng, best, np.zeros(2 * size), np.zeros(2 * size))
    return Natural(f"{name}, {objective!r}", pieces, objective, start, best, level, None, options)


def _curved(rng: Generator, **options: Any) -> Natural:
    (start, best), name = _points(rng, 8), _pick(rng, ["L2", "norms", "softmax", "tie"])
    values = rng.normal(size=2 * len(best) + 2) / len(best)
    if name == "L2":
        pieces, objective, level = _lines(rng, best, values, values), L2(), np.linalg.norm(values)
    elif name == "norms":
        norms = np.linalg.norm(values.reshape(-1, 2), axis=1)
        lines = _lines(rng, best, values, values / norms.repeat(2))
        pieces, objective, level = lambda z: lines(z).view(-1, 2), SumOfNorms(), norms.sum()
    elif name == "softmax":
        pieces, objective = _bowls(rng, best, values, np.exp(values)), KL(penalty=1.0)
        level = math.log(np.exp(values).mean())
    else:
        # Each of these is at least the mean, and equals it where all pieces tie.
        objective, level = _pick(rng, [CVaR(0.3), ChiSquare(0.2), KL(0.1)]), _level(rng)
        pieces = _bowls(rng, best, np.full_like(values, level), np.ones_like(values))
    return Natural(f"{name}, {objective!r}", pieces, objective, start, best, level, None, options)


def _separable(rng: Generator) -> Natural:
    """Each piece has one variable, so that solving one tells nothing of another's unit."""
    best = rng.normal(size=rng.integers(2, 4))
    objective, data = _pick(rng, [L1(), L2(), MaxAbs()]), Constants(best)
    start = rng.normal(size=len(best)) * rng.integers(2)
    return Natural(repr(objective), lambda z: z - data.like(z)[0], objective, start, best, 0.0)


def _on_atoms(rng: Generator) -> Natural:
    return (_polyhedral if rng.random() < 0.7 else _curved)(rng, gram="atoms")


def _scalar(rng: Generator) -> Natural:
    (start, best), level = _points(rng), _level(rng)
    lines = _lines(rng, best, np.zeros(2 * len(best)), np.zeros(2 * len(best)))
    losses = {"squares": torch.square, "pseudo-Huber": lambda r: (1 + r.square()).sqrt() - 1}
    name = _pick(rng, losses)
    return Natural(name, lambda z: losses[name](lines(z)).mean() + level, Max(), start, best, level)


def _hidden_kinks(rng: Generator) -> Natural:
    (start, best), level = _points(rng, 5), _level(rng)
    if rng.random() < 0.5:
        bowls = _bowls(rng, best, *_ties(rng, len(best), level))
        return Natural("max", lambda z: bowls(z).max(), Max(), start, best, level, most_steps=60)
    values, weights = _outliers(rng, len(best))
    lines, level = _lines(rng, best, values, weights), np.abs(values).sum()
    return Natural("abs", lambda z: lines(z).abs().sum(), Max(), start, best, level, most_steps=60)


def _marginal(rng: Generator) -> Natural:
    """The maximum of r·y over the cube is the L1 norm of r."""
    start, best = _points(rng, 3)
    values, weights = _outliers(rng, len(best))
    lines, unit = _lines(rng, best, values, weights), np.eye(len(values))
    data = Constants(0 * unit, np.vstack([unit, -unit]), np.ones(2 * len(values)), best)

    def pieces(z: Tensor) -> tuple[Tensor, ...]:
        flat, faces, limits, centre = data.like(z)
        return flat, lines(z), faces, limits, (z - centre).square().mean()

    optimum = np.abs(values).sum()
    return Natural("cube", pieces, MarginalQP("max"), start, best, optimum, most_steps=40)


def _bregman(name: str, minimiser: np.ndarray, slopes: np.ndarray) -> Callable[[Tensor], Tensor]:
    """Return a convex function of each entry, which is zero there and has these slopes."""
    (potential, derivative), centre = POTENTIALS[name], torch.tensor(minimiser)
    data = Constants(centre, potential(centre), torch.tensor(slopes) - derivative(centre))

    def terms(z: Tensor) -> Tensor:
        centre, heights, tilts = data.like(z)
        return potential(z) - heights + tilts * (z - centre)

    return terms


def _against_bounds(rng: Generator, size: int) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Return a start of which all, some or one entry is at a bound near 0, and the bounds."""
    low = np.full(size, 10.0 ** -rng.integers(6, 21))
    pressed = rng.permutation(size) < _pick(rng, [size, size, size // 2, 1])
    return np.where(pressed, low, rng.uniform(0.5, 3, size)), (low, np.full(size, np.inf))


def _steep(rng: Generator) -> Natural:
    size, name, level = int(rng.integers(2, 13)), _pick(rng, STEEP), _level(rng)
    best, (start, bounds) = rng.uniform(0.5, 2, size), _against_bounds(rng, size)
    terms, bowls = _bregman(name, best, np.zeros(size)), _bowls(rng, best, *_ties(rng, size, level))
    if rng.random() < 0.5:
        return Natural(name, lambda z: terms(z) + level, Mean(), start, best, level, bounds)
    pieces = lambda z: terms(z).mean() + bowls(z)
    return Natural(f"{name}, Max", pieces, Max(), start, best, level, bounds)


def _sparse(rng: Generator) -> Natural:
    """Total variation, around a signal with a few jumps."""
    size, name = int(rng.integers(301, 340)), _pick(rng, [*POTENTIALS, "x log x", "x log x"])
    best, strength = rng.uniform(0.5, 2, 5)[np.sort(rng.integers(5, size=size))], 0.3
    jumps = np.diff(best)
    weights = np.where(jumps == 0, rng.uniform(-0.8, 0.8, size - 1), np.sign(jumps))
    terms = _bregman(name, best, strength * np.diff(weights, prepend=0, append=0))
    start, bounds = _against_bounds(rng, size) if name in STEEP else (rng.normal(size=size), None)
    pieces = lambda z: (terms(z), strength / size * z.diff())
    optimum = strength / size * np.abs(jumps).sum()
    return Natural(name, pieces, Sum(Mean(), L1()), start, best, optimum, bounds, most_steps=25)


def _constrained(rng: Generator) -> Natural:
    (start, best), level = _points(rng, 8), _level(rng)
    if rng.random() < 0.3:
        # The distance to a point beyond the ball, on the ray through the minimiser.
        radius, data = float(np.linalg.norm(best)), Constants(2 * best)
        ball = lambda z: Constrained((z - data.like(z)[0]).square(), AtMost(L2(), z, radius))
        return Natural("ball", ball, Mean(), start, best, radius**2 / len(best))
    # The objective, inequalities that bind or not, and then an equality.
    values, weights = _ties(rng, len(best) - 1, 0.0)
    bowls = _bowls(rng, best, np.append(level, values[1:]), weights)
    normal = Constants(row := rng.normal(size=(int(rng.integers(2)), len(best))), row @ best)

    def pieces(z: Tensor) -> Constrained:
        (rows, sides), all_bowls = normal.like(z), bowls(z)
        return Constrained(all_bowls[0], all_bowls[1:], rows @ z - sides)

    return Natural("quadratic", pieces, Max(), start, best, level, most_steps=80)


def _boxed(rng: Generator, size: int, inside: float, most_steps: int) -> Natural:
    """About the fraction `inside` of the entries end off their bounds, and the rest press."""
    name, level, free = _pick(rng, POTENTIALS), _level(rng), rng.random(size) < inside
    start, (low, _) = _against_bounds(rng, size)
    if name not in STEEP:
        start, low = rng.uniform(0, 2, size), np.zeros(size)
    best = rng.uniform(0.5, 2, size)
    terms = _bregman(name, best, ~free * -rng.uniform(0.2, 1, size))
    bounds, pieces = (low, np.where(free, 3.0, best)), lambda z: terms(z).mean() + level
    if rng.random() < 0.5:
        lines = _lines(rng, best, *_ties(rng, 3, level))
        name, pieces = f"{name}, Max", lambda z: terms(z).mean() + lines(z)
    return Natural(name, pieces, Max(), start, best, level, bounds, most_steps=most_steps)


def _few_bounds(rng: Generator) -> Natural:
    return _boxed(rng, int(rng.integers(2, 13)), 0.5, 150)


def _many_bounds(rng: Generator) -> Natural:
    return _boxed(rng, int(rng.integers(1001, 1100)), _pick(rng, [0.02, 0.9]), 30)


def _paired(rng: Generator) -> Callable[[Tensor, Any], Tensor]:
    """Return residuals of a network plus or minus a coefficient, which it cannot stand in for."""
    inputs, signs = np.tile(rng.normal(size=(4, 6)), (4, 1)), np.repeat([1.0, -1, 1, -1], 4)
    noise = _pick(rng, [0, 0.1]) * rng.normal(size=16)
    data = Constants(inputs, signs, np.sin(inputs[:, 0]) + signs * rng.uniform(1, 2) + noise)

    def residuals(z: Tensor, network: Any) -> Tensor:
        inputs, signs, targets = data.like(z)
        return network(inputs).squeeze(1) + signs * z - targets

    return residuals


def _on_network(
    rng: Generator, name: str, pieces: Any, objective: Objective, widths: tuple[int, ...]
) -> Natural:
    start = rng.uniform(0.2, 0.8, 1) * (rng.random() < 0.8)
    return Natural(name, pieces, objective, start, None, None, most_steps=40, widths=widths)


def _layer_wise(rng: Generator) -> Natural:
    residuals, groups = _paired(rng), torch.arange(16) % 3
    losses = lambda *arguments: (1 + residuals(*arguments).square()).sqrt()
    if rng.random() < 0.5:
        pieces = lambda *arguments: group_means(losses(*arguments), groups)
        return _on_network(rng, "groups", pieces, Max(), (6, 40, 1))
    objective = _pick(rng, [Mean(), CVaR(0.5)])
    return _on_network(rng, repr(objective), losses, objective, (6, 40, 1))


def _gauss_newton(rng: Generator) -> Natural:
    if rng.random() < 0.5:
        objective = _pick(rng, [L2(), L2(), MaxAbs()])
        return _on_network(rng, f"fit, {objective!r}", _paired(rng), objective, (6, 40, 1))
    # The inverse problem z u′ = k cos kt, where u = sin kt is seen at some of the points.
    frequency, data = rng.uniform(1, 4), Constants(np.linspace(0, 1, 16)[:, None])

    def pieces(z: Tensor, network: Any) -> list[Tensor]:
        t = data.like(z)[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad((u := network(t)).sum(), t, create_graph=True)
        equation = z * slope / frequency - (frequency * t).cos()
        return [equation, (u - (frequency * t).sin())[::2]]

    return _on_network(rng, "inverse problem", pieces, L2(), (1, 16, 16, 1))


#: Each kind's maker, and how many turns it has in a round. The dear ones have few.
KINDS: dict[str, tuple[Callable[[Generator], Natural], int]] = {
    "polyhedral": (_polyhedral, 3),
    "curved": (_curved, 3),
    "atoms": (_on_atoms, 2),
    "scalar loss": (_scalar, 2),
    "hidden kinks": (_hidden_kinks, 1),
    "marginal": (_marginal, 1),
    "steep bounds": (_steep, 3),
    "sparse": (_sparse, 1),
    "constraints": (_constrained, 2),
    "few bounds": (_few_bounds, 2),
    "many bounds": (_many_bounds, 1),
    "layer-wise": (_layer_wise, 1),
    "residuals": (_gauss_newton, 2),
    "separable": (_separable, 0),
}
# The stored seeds of the tests rest on this order.
_TURNS = [kind for turn in range(3) for kind, (_, turns) in KINDS.items() if turn < turns]
_TURNS.append("separable")
