"""CONVERGED is never claimed where a lower value is in plain reach."""

import pytest
import torch
from torch import nn

from benchmarks.problems.rescaled import Rescaled
from tests.support import run_until_done
from torch_srd import L1, L2, MaxAbs, Mean, SRDescent, Status, Sum, minimize

#: Each of these is false under a verdict that trusts one common unit, or the local curvature.
HARD_SEEDS = [1068, 37, 120, 195, 257, 258, 260, 761, 857, 961, 1259, 1436, 1457, 1517, 1534, 1669]


@pytest.mark.parametrize("seed", [*range(25, 37), *range(38, 45), *range(46, 50), *HARD_SEEDS])
def test_no_verdict_is_false_in_awkward_units(seed):
    ending = (problem := Rescaled.of(seed)).solve()
    assert not ending.is_false, (problem, ending)


def test_runs_in_awkward_units_do_converge():
    """A verdict that never says CONVERGED would pass the test above."""
    problems = [
        each for each in map(Rescaled.of, range(100)) if each.kind in ("polyhedral", "curved")
    ]
    assert {problem.solve().name for problem in problems} == {"right"}


@pytest.mark.parametrize("dtype, unit", [(torch.float64, 2e11), (torch.float32, 1e6)])
def test_a_large_coefficient_does_not_make_residuals_look_like_rounding(dtype, unit):
    """The heat equation k u″ = −9 sin 3t, where u = sin 3t is seen, so that k is one unit."""
    layers = nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 1)
    net, conductivity = (
        nn.Sequential(*layers).to(dtype),
        nn.Parameter(torch.tensor(unit / 3, dtype=dtype)),
    )
    t = torch.linspace(0, 2, 24, dtype=dtype)[:, None].requires_grad_()
    solution = (3 * t.detach()).sin()

    def closure():
        curvature = u = net(t)
        for _ in range(2):
            (curvature,) = torch.autograd.grad(curvature.sum(), t, create_graph=True)
        return [conductivity / unit * curvature / 9 + solution, (u - solution)[::2]]

    info = run_until_done(SRDescent([*net.parameters(), conductivity], L2()), closure, 30)
    found, values = conductivity.item(), []
    for factor in (0.9, 0.99, 1.01, 1.1):
        conductivity.data.fill_(factor * found)
        values.append(L2()(closure()).item())
    assert info.status is not Status.CONVERGED or min(values) > 0.99 * info.value - 1e-5


@pytest.mark.parametrize("dtype, low", [(torch.float32, 1e-12), (torch.float64, 1e-20)])
@pytest.mark.parametrize("size", [300, 301])
def test_a_steep_start_is_not_taken_for_a_minimum(dtype, low, size):
    """Relative entropy to a constant, and total variation: both vanish at that constant."""
    x = nn.Parameter(torch.zeros(size, dtype=dtype))
    opt = SRDescent([x], Sum(Mean(), L1()), bounds=(low, None))
    info = run_until_done(opt, lambda: (x * (x / 2).log() - x + 2, x.diff() / size), 4)
    assert info.status is not Status.CONVERGED or info.value < 1e-4


@pytest.mark.parametrize("objective", [L1(), L2(), MaxAbs()], ids=repr)
@pytest.mark.parametrize("units", [(1e-8, 1e8), (1e-12, 1e3), (1e-4, 1e12), (1e-12, 1e12)])
@pytest.mark.parametrize("start", [0.0, 0.3])
def test_a_solved_parameter_does_not_hide_one_in_other_units(objective, units, start):
    units = torch.tensor(units, dtype=torch.float64)
    result = minimize(lambda x: x / units - x.new([1, 2]), start * units, objective, max_steps=100)
    assert not result.success or result.fun < 1e-6


@pytest.mark.parametrize("scale", [1e-170, 1e160])
def test_slopes_whose_squares_leave_float64_give_no_false_verdict(scale):
    result = minimize(lambda x: scale * (x - x.new([1, 2])), [0.0, 0.0], L1(), max_steps=20)
    assert not result.success or result.fun < 1e-6 * scale
