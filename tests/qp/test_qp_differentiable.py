"""`solve_simplex_qp`: batches, dtypes, gradients and errors."""

import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

from torch_srd.qp import solve_simplex_qp

SOLVERS = ["auto", "qpth"]


def random_problem(batch, m, rank, seed=0):
    generator = torch.Generator().manual_seed(seed)
    factor = torch.randn(*batch, m, rank, dtype=torch.float64, generator=generator)
    values = torch.randn(*batch, m, dtype=torch.float64, generator=generator)
    epsilon = 1 + torch.rand(batch, dtype=torch.float64, generator=generator)
    return factor @ factor.mT, values, epsilon


def solve_with_gradients(inputs, solver):
    inputs = [tensor.clone().requires_grad_() for tensor in inputs]
    y = solve_simplex_qp(*inputs, solver=solver)
    return y, *torch.autograd.grad((y * torch.arange(y.shape[-1])).sum(), inputs)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_problem_worked_by_hand(solver):
    y = solve_simplex_qp(torch.eye(3), torch.tensor([1.0, 0.0, -5.0]), 2, solver=solver)
    assert_close(y, torch.tensor([0.75, 0.25, 0.0]))


@pytest.mark.parametrize(("batch", "m", "rank"), [(300, 10, 3), (300, 10, 10), (10, 40, 8)])
@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_batches_of_awkward_problems_are_solved_to_rounding(batch, m, rank, scale):
    gram, values, epsilon = random_problem((batch,), m, rank)
    generator = torch.Generator().manual_seed(1)
    rows = torch.randint(m, (m,), generator=generator)
    lengths = 10 ** (4 * torch.rand(batch, m, dtype=torch.float64, generator=generator) - 2)
    lengths[::2] = torch.randint(-1, 2, (batch // 2, m), generator=generator)
    gram = gram[:, rows][:, :, rows] * lengths[:, None] * lengths[:, :, None]
    y = solve_simplex_qp(gram, scale * values, epsilon)

    assert (y >= 0).all()
    assert_close(y.sum(1), torch.ones_like(epsilon), atol=1e-15, rtol=0)
    slope = scale * values - epsilon[:, None] * (gram @ y[..., None])[..., 0]
    size = scale * values.abs().amax(1) + epsilon * (gram.abs() @ y[..., None]).amax((1, 2))
    assert (slope.amax(1) - (slope * y).sum(1) <= 1e-12 * size).all()


def test_batch_dimensions_broadcast():
    gram = random_problem((2, 1, 1), 4, 4)[0]
    values = random_problem((3, 1), 4, 4)[1]
    epsilon = torch.tensor([0.5, 2.0])
    y = solve_simplex_qp(gram, values, epsilon)
    assert y.shape == (2, 3, 2, 4)
    assert_close(y[1, 2, 0], solve_simplex_qp(gram[1, 0, 0], values[2, 0], 0.5))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("batch", "m"), [((0,), 3), ((), 1), ((9,), 1)])
def test_trivial_sizes(batch, m, solver):
    y, *gradients = solve_with_gradients(random_problem(batch, m, 2), solver)
    assert y.shape == (*batch, m) and (y == 1).all()
    assert not any(gradient.any() for gradient in gradients)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_low_precision_inputs_keep_their_dtype(dtype):
    inputs = [tensor.to(dtype) for tensor in random_problem((9,), 8, 3)]
    for result in solve_with_gradients(inputs, "auto"):
        assert result.dtype == dtype and result.isfinite().all()


@pytest.mark.parametrize(("batch", "rank"), [((), 5), ((), 2), ((8,), 3)])
def test_gradcheck(batch, rank):
    inputs = [tensor.requires_grad_() for tensor in random_problem(batch, 5, rank)]
    assert gradcheck(solve_simplex_qp, inputs)
    assert gradgradcheck(solve_simplex_qp, inputs, fast_mode=True)


def test_gradcheck_through_broadcasting():
    gram, values, epsilon = random_problem((3,), 4, 4)
    inputs = [tensor.clone().requires_grad_() for tensor in (gram[0], values, epsilon[0])]
    assert gradcheck(solve_simplex_qp, inputs)


@pytest.mark.parametrize(("batch", "rank"), [((), 10), ((20,), 10), ((20,), 3)])
def test_qpth_agrees_in_value_and_gradient(batch, rank, monkeypatch):
    monkeypatch.delattr("torch_srd.qp.qpth_backend.solve_directly")  # qpth gets no help
    inputs = random_problem(batch, 10, rank)
    ours, theirs = (solve_with_gradients(inputs, solver) for solver in SOLVERS)
    assert_close(ours, theirs, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rows", [[0, 0, 0, 0], [1, 1, 1, 1], [1, 1, -1, -1], [1, 0, 0, -2]])
def test_gradients_are_finite_where_the_maximiser_is_not_unique(rows, solver):
    rows = torch.tensor(rows, dtype=torch.float64)
    inputs = rows.outer(rows), torch.zeros_like(rows), torch.tensor(1.0)
    assert all(result.abs().max() < 100 for result in solve_with_gradients(inputs, solver))


@pytest.mark.parametrize("solver", SOLVERS)
def test_zero_epsilon_picks_the_largest_value(solver):
    gram, values, epsilon = random_problem((9,), 5, 5)
    y, *gradients = solve_with_gradients((gram, values, 0 * epsilon), solver)
    assert_close(y, (values == values.amax(1, keepdim=True)).double())
    assert not any(gradient.any() for gradient in gradients)


def test_gram_is_symmetrised():
    gram, values, epsilon = random_problem((), 5, 5)
    lopsided = gram + gram.triu(1) - gram.tril(-1)
    assert_close(*(solve_simplex_qp(matrix, values, epsilon) for matrix in (gram, lopsided)))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"gram": torch.eye(3)}, ValueError, r"\(3, 3\) and \(2,\)"),
        ({"gram": torch.eye(0), "values": torch.ones(0)}, ValueError, "empty"),
        ({"values": torch.ones(3, 2), "epsilon": torch.ones(4)}, ValueError, "broadcast"),
        ({"values": torch.tensor([0.0, torch.nan])}, ValueError, "values must be finite, got nan"),
        ({"gram": torch.full((2, 2), torch.inf)}, ValueError, "gram must be finite, got inf"),
        ({"gram": torch.tensor([[1.0, 2.0], [2.0, 1.0]])}, ValueError, "eigenvalue -1"),
        ({"values": torch.tensor([1, 2])}, TypeError, "torch.int64"),
        ({"values": [1.0, 2.0]}, TypeError, "got list"),
        ({"epsilon": -0.5}, ValueError, "nonnegative, got -0.5"),
        ({"epsilon": torch.inf}, ValueError, "epsilon must be finite"),
        ({"epsilon": "1"}, TypeError, "got '1'"),
        ({"solver": "osqp"}, ValueError, "'osqp'"),
    ],
)
def test_errors_name_the_cause(changes, error, message):
    arguments = {"gram": torch.eye(2), "values": torch.ones(2), "epsilon": 1.0}
    with pytest.raises(error, match=message):
        solve_simplex_qp(**{**arguments, **changes})
