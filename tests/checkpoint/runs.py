"""A run for each model and metric, stopped midway. Run as a script, it stores them in a file.

`python -m tests.checkpoint.runs FILE` is how a release gets its fixture. Never write an old file
again, and never change a problem here: the files hold their parameters, but not their data.
"""

import io
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import nn

import torch_srd as srd

DOUBLE = torch.float64


@dataclass
class Run:
    parameters: list
    closure: Callable
    objective: srd.Objective
    #: The step after which it is stored.
    steps: int
    #: In closed form. Without one, the run must only go on descending.
    optimum: float | None = None
    options: dict = field(default_factory=dict)
    #: Each parameter's `lr`, if they differ.
    rates: tuple = ()

    def optimizer(self):
        groups = [{"params": [p], "lr": lr} for p, lr in zip(self.parameters, self.rates)]
        return srd.SRDescent(groups or self.parameters, self.objective, **self.options)


def wave(*shape):
    """Data that depend on no random generator."""
    count = torch.Size(shape).numel()
    return torch.arange(1, count + 1, dtype=DOUBLE).square().sin().view(shape)


def two_bowls(size, steps, rates=(), **options):
    """max(q + s, q − s) + 1 = q + |s| + 1, where q ≥ 0 and s vanish together."""
    halves = [nn.Parameter(half.clone()) for half in (2 * wave(size)).chunk(2)]
    curvatures = torch.logspace(0, 1, size, dtype=DOUBLE) / size

    def closure():
        x = torch.cat(halves) - 0.5
        bowl, slope = curvatures @ (x.square() + x.pow(4)) + 1, x.mean()
        return torch.stack([bowl + slope, bowl - slope])

    return Run(halves, closure, srd.Max(), steps, 1.0, options, rates)


def many_kinks(steps):
    x = nn.Parameter(wave(4))
    design = wave(12, 4)
    closure = lambda: (design @ (x - 0.5)).sinh()
    return Run([x], closure, srd.L1(), steps, 0.0, {"gram": "atoms"})


def hidden_kinks(steps):
    x = nn.Parameter(3 * wave(4))
    closure = lambda: (wave(6, 4) @ (x - 0.5)).abs().sum() + 1
    return Run([x], closure, srd.Max(), steps, 1.0)


def marginal(steps):
    """The maximum of c·y over the cube is ‖c‖₁."""
    x, unit = nn.Parameter(3 * wave(3)), torch.eye(3, dtype=DOUBLE)
    cube = torch.cat([unit, -unit]), torch.ones(6, dtype=DOUBLE)
    closure = lambda: (0 * unit, (x - 0.5).sinh(), *cube, 1 + (x - 0.5).square().sum())
    return Run([x], closure, srd.MarginalQP("max"), steps, 1.0)


def total_variation(steps):
    x = nn.Parameter(2 * wave(320))
    closure = lambda: ((x - 0.5).cosh(), 1e-3 * x.diff())
    return Run([x], closure, srd.Sum(srd.Mean(), srd.L1()), steps, 1.0)


def on_a_disc(steps):
    """The point of the unit disc that is nearest to (3, 4) is 4 away."""
    x = nn.Parameter(3 * wave(2))
    closure = lambda: srd.Constrained((x - x.new_tensor([3, 4])).square().sum(), x @ x - 1)
    return Run([x], closure, srd.Max(), steps, 16.0)


def under_a_limit(steps):
    """The same disc, as a limit on a norm."""
    x = nn.Parameter(3 * wave(2))
    distance = lambda: (x - x.new_tensor([3, 4])).square().sum()
    closure = lambda: srd.Constrained(distance(), srd.AtMost(srd.L2(), x, 1.0))
    return Run([x], closure, srd.Max(), steps, 16.0)


def in_a_box(size, steps, **options):
    """All but the first four entries end at their bound of 0, where each term is cosh 1."""
    x, centre = nn.Parameter(wave(size).abs()), -torch.ones(size, dtype=DOUBLE)
    centre[:4] = 0.5
    curvatures = torch.logspace(0, 1, size, dtype=DOUBLE)

    def closure():
        bowl, slope = curvatures @ (x - centre).cosh() / size, (x[:4] - 0.5).sum()
        return torch.stack([bowl + slope, bowl - slope])

    optimum = float(curvatures @ (centre.clamp(min=0) - centre).cosh() / size)
    return Run([x], closure, srd.Max(), steps, optimum, {"bounds": (0.0, None), **options})


def network(pieces, objective, steps, **options):
    model = nn.Sequential(nn.Linear(4, 52), nn.Tanh(), nn.Linear(52, 1))
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(wave(*parameter.shape) / parameter.shape[-1] ** 0.5)
    x = wave(120, 4).float()
    closure = lambda: pieces(model(x).squeeze(1) - x.prod(dim=1))
    return Run(list(model.parameters()), closure, objective, steps, None, options)


def by_group(residuals):
    return srd.group_means(residuals.square(), torch.arange(len(residuals)) % 3)


def without_residuals(residuals):
    return residuals.cosh().log()


RUNS = {
    "jacobian, diagonal": lambda: two_bowls(6, 1),
    "jacobian, bfgs": lambda: two_bowls(6, 4),
    "jacobian, bfgs, unequal lr": lambda: two_bowls(6, 4, (1.0, 0.3)),
    "jacobian, diagonal, unequal lr": lambda: two_bowls(6, 1, (1.0, 0.3)),
    "jacobian, lbfgs": lambda: two_bowls(310, 4),
    "jacobian, lbfgs, unequal lr": lambda: two_bowls(310, 4, (1.0, 0.3)),
    "sketch, bfgs": lambda: two_bowls(6, 4, gram="atoms"),
    "sketch, lbfgs": lambda: two_bowls(310, 4, gram="atoms"),
    "atoms": lambda: many_kinks(16),
    "rough": lambda: hidden_kinks(13),
    "family": lambda: marginal(2),
    "newton": lambda: total_variation(2),
    "penalties": lambda: on_a_disc(2),
    "limit": lambda: under_a_limit(2),
    "faces": lambda: in_a_box(8, 2),
    "held entries": lambda: in_a_box(1010, 2),
    "working set": lambda: in_a_box(1010, 8),
    "basic": lambda: two_bowls(4, 4, method="basic", tol=1e-4),
    "adaptive": lambda: two_bowls(4, 4, method="adaptive", tol=1e-4),
    "smoothed moves": lambda: network(without_residuals, srd.CVaR(0.3), 3, batches="full"),
    "qp moves": lambda: network(lambda r: by_group(r.cosh()), srd.Max(), 3, batches="full"),
    "exact steps, layer-wise": lambda: network(
        by_group, srd.Max(), 3, gram="jacobian", batches="full"
    ),
    "gauss-newton, waiting": lambda: network(torch.square, srd.Mean(), 3, batches="full"),
    "gauss-newton, begun": lambda: network(lambda r: r, srd.L2(), 2, batches="full"),
    "opening": lambda: network(by_group, srd.Max(), 1),
    "minibatch": lambda: network(by_group, srd.Max(), 6, batches="mini"),
}


def stored(name):
    run = RUNS[name]()
    opt = run.optimizer()
    for _ in range(run.steps):
        opt.step(run.closure)
    assert not opt.done, name
    return {"parameters": [p.detach() for p in run.parameters], "optimizer": opt.state_dict()}


if __name__ == "__main__":
    with zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive:
        for name in RUNS:
            torch.save(stored(name), buffer := io.BytesIO())
            archive.writestr(name, buffer.getvalue())
