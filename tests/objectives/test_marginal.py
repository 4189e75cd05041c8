"""Marginal functions (section 4 of the paper)."""

import cvxpy as cp
import pytest
import torch

from benchmarks.problems import marginal_function
from tests.support import METHODS, run, solve, untouched, variable
from torch_srd import Marginal, MarginalQP, SRDescent, Status


def tensor(*numbers):
    return torch.tensor(numbers, dtype=torch.float64)


def direction(objective, data, x, epsilon):
    """Return G(x, ε), from the weights of one printed step."""
    z = x.detach().clone().requires_grad_()
    opt = SRDescent([z], objective, method="basic", initial_epsilon=epsilon)
    opt.step(lambda: data(z))
    assert opt.info.epsilon == epsilon
    weighted = sum((w * part).sum() for w, part in zip(opt.info.weights, data(x)))
    return torch.autograd.grad(weighted, x)[0]


def random_data(sign):
    """Every block depends on x, and some constraints are active."""
    shapes = [(3, 3), (3,), (4, 3), (4,), (1, 3), (1,), ()]
    maps = [torch.randn(*shape, 3, dtype=torch.float64) for shape in shapes]

    def data(x):
        root, q, g, h, a, b, r = (m @ torch.cat([tensor(1), x]) for m in maps)
        return sign * (root @ root.T + torch.eye(3)), 9 * q, g, h.abs() + 1, a, b / 9, r

    return data


def as_functions(sense, unique):
    """The same inner problem without its equality, for `Marginal`."""
    function = lambda c, y: y @ c[0] @ y / 2 + c[1] @ y
    return Marginal(function, lambda c, y: c[2] @ y - c[3], [0] * 3, sense=sense, unique=unique)


@pytest.mark.parametrize("sense, sign", [("min", 1), ("max", -1)])
@pytest.mark.parametrize("seed", range(3))
def test_value_and_solution_agree_with_cvxpy(sense, sign, seed):
    torch.manual_seed(seed)
    data = random_data(sign)(tensor(0.1, 0.2))
    (p, q, g, h, a, b, r), y = (part.numpy() for part in data), cp.Variable(3)
    cost = cp.quad_form(y, sign * p) / 2 + sign * (q @ y + r)
    least = cp.Problem(cp.Minimize(cost), [g @ y <= h, a @ y == b]).solve(cp.CLARABEL)
    assert MarginalQP(sense)(data).item() == pytest.approx(sign * least, rel=1e-6)
    assert MarginalQP(sense).solution(data).numpy() == pytest.approx(y.value, abs=1e-5)


@pytest.mark.parametrize("sense, sign", [("min", 1), ("max", -1)])
@pytest.mark.parametrize("unique", ["multipliers", "solution"])
@pytest.mark.parametrize("quadratic", [True, False])
def test_direction_agrees_with_finite_differences(sense, sign, unique, quadratic):
    full, x = random_data(sign), variable(0.1, 0.2)
    data = full if quadratic else lambda x: full(x)[:4]
    objective = MarginalQP(sense, unique) if quadratic else as_functions(sense, unique)
    steps = 1e-5 * torch.eye(2, dtype=torch.float64)
    slopes = [(objective(data(x + e)) - objective(data(x - e))).item() / 2e-5 for e in steps]
    assert direction(objective, data, x, 1e-9).tolist() == pytest.approx(slopes, rel=1e-4)


def many_solutions(x):
    """The maximum of x₀y over |y| ≤ 1 + x₁², plus a smooth part."""
    rest = x[0] / 2 + (x[1] - 1) ** 2
    return torch.zeros(1, 1), x[:1], tensor([1], [-1]), (1 + x[1] ** 2).repeat(2), rest


def many_multipliers(x):
    """The minimum of y²/2 over y ≥ 1 + x₀ and y ≥ 1 − x₀, plus a smooth part."""
    rest = x[0] / 2 + (x[1] - 1) ** 2
    return tensor([1]), tensor(0), tensor([-1], [-1]), -1 - x[0] * tensor(1, -1), rest


def smooth_twin(sense, unique):
    function = lambda c, y: y @ c[0] @ y / 2 + c[1] @ y + c[4]
    return Marginal(function, lambda c, y: c[2] @ y - c[3], [0], sense=sense, unique=unique)


@pytest.mark.parametrize("make", [MarginalQP, smooth_twin])
@pytest.mark.parametrize(
    "data, options, least",
    [(many_solutions, ("max", "multipliers"), 0), (many_multipliers, ("min", "solution"), 0.5)],
)
class TestAtAKink:
    """Both have the subdifferential [−1/2, 3/2] × {−2} at 0, and their minimum at (0, 1)."""

    def test_the_direction_is_the_least_norm_subgradient(self, make, data, options, least):
        found = direction(make(*options), data, variable(0.0, 0.0), 0.1)
        assert found.tolist() == pytest.approx([0, -2], abs=1e-5)

    @pytest.mark.parametrize("method", METHODS[:2])
    def test_it_converges(self, make, data, options, least, method):
        x = variable(0.7, -0.5)
        info = run(SRDescent([x], make(*options), method=method), lambda: data(x))
        assert info.status is Status.CONVERGED and info.value == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_a_fixed_feasible_set_that_is_curved(method):
    # The maximum of c·y over the unit ball is ‖c‖. With the decay, the minimum is at the kink.
    objective, x = Marginal(lambda c, y: c @ y, lambda c, y: y @ y - 1, [0, 0]), variable(2.0, 1.0)
    opt = SRDescent([x], objective, method=method, weight_decay=1.0, tol=1e-5)
    info = run(opt, lambda: x - tensor(0.3, 0.4))
    assert info.status is Status.CONVERGED and x.tolist() == pytest.approx([0.3, 0.4], abs=1e-4)


def test_a_users_own_solver():
    def newton(cost, constraints, start):
        slope = torch.func.grad(cost)(start)
        return start - torch.linalg.solve(torch.func.hessian(cost)(start), slope), tensor()

    objective, x = (
        Marginal(lambda c, y: c @ y - y @ y / 2, None, [0, 0], solver=newton),
        variable(2.0, 1.0),
    )
    info = run(SRDescent([x], objective), lambda: torch.stack([x[0] - 1, x[0] * x[1] - 3]))
    assert info.status is Status.CONVERGED and x.tolist() == pytest.approx([1, 3], abs=1e-5)


def infeasible_below_zero(x):
    return tensor([1]), tensor(0), tensor([1], [-1]), torch.cat([x, x]), (x[0] - 0.01) ** 2


def unbounded_below_zero(x):
    return tensor([0]), x, tensor([-1]), tensor(0), (x[0] - 0.01) ** 2


@pytest.mark.parametrize("data", [infeasible_below_zero, unbounded_below_zero])
@pytest.mark.parametrize(
    "make, method", [(smooth_twin, "accelerated"), *((MarginalQP, method) for method in METHODS)]
)
def test_no_inner_solution(make, data, method):
    x = variable(-1.0)
    opt = SRDescent([x], make("min", "multipliers"), method=method, tol=1e-6, initial_epsilon=0.7)
    with untouched(opt), pytest.raises(ValueError, match=data.__name__.split("_")[0]):
        opt.step(lambda: data(x))
    # From here the first trial goes below zero.
    x.data.fill_(0.3)
    info = run(opt, lambda: data(x))
    assert info.status is Status.CONVERGED and x.item() == pytest.approx(0.01, abs=1e-5)


def test_malformed_data():
    with pytest.raises(ValueError, match=r"\(P, q, G, h\)"):
        MarginalQP()((tensor([1]), tensor(0)))
    with pytest.raises(ValueError, match="not negative semidefinite"):
        MarginalQP("max")(many_multipliers(tensor(0, 0)))


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_marginal_problem(method):
    problem = marginal_function(20, 6, seed=0)
    x, info = solve(problem, method=method, tol=1e-3, steps=5000)
    assert info.status is Status.CONVERGED
    f, steps = lambda z: problem.objective(problem.pieces(z)), 1e-5 * torch.eye(20).double()
    assert torch.tensor([(f(x + e) - f(x - e)).item() / 2e-5 for e in steps]).norm() < 2e-3
