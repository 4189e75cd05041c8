"""Sample weights, masks, shift costs and sums of maxima."""

import cvxpy as cp
import numpy as np
import pytest
import torch

import torch_srd as srd
from tests.support import run, untouched, variable
from torch_srd import Chunked, CVaR, Spectral, SRDescent, SumOfMax, Weighted, group_means, minimize

WEIGHABLE = [
    srd.Mean(),
    srd.Max(),
    CVaR(0.3),
    CVaR(1.0),
    CVaR(0.3, penalty=0.2),
    CVaR(0.3, penalty=0.2, divergence="kl"),
    Spectral.extremile(2.5),
    Spectral.exponential(3, penalty=0.1),
    srd.ChiSquare(radius=0.05),
    srd.ChiSquare(radius=1.0, penalty=0.01),
    srd.KL(radius=0.3),
    srd.KL(penalty=0.5),
    srd.PhiDivergence(lambda t: (t.sqrt() - 1) ** 2, radius=0.1),
]


def data(rows=14):
    return torch.randn(rows, 3).double(), torch.randn(rows).double(), torch.randint(4, (rows,))


@pytest.mark.parametrize("objective", WEIGHABLE, ids=repr)
def test_integer_weights_equal_repeated_samples(objective):
    a, b, counts = data()
    for pieces in 3 * torch.randn(20, 14).double():
        repeated = objective(pieces.repeat_interleave(counts)).item()
        assert objective(Weighted(pieces, counts)).item() == pytest.approx(
            repeated, rel=1e-9, abs=1e-9
        )
    losses = lambda x: (a @ x - b) ** 2
    weighted = minimize(lambda x: Weighted(losses(x), counts), np.zeros(3), objective)
    plain = minimize(lambda x: losses(x).repeat_interleave(counts), np.zeros(3), objective)
    assert weighted.success and weighted.fun == pytest.approx(plain.fun, rel=1e-7)
    assert weighted.info.weights.shape == (14,) and not weighted.info.weights[counts == 0].any()


@pytest.mark.parametrize("objective", [srd.L1(), srd.L2(), srd.TopK(2), CVaR(0.5)], ids=repr)
def test_a_mask_removes_samples_whose_targets_are_nan(objective):
    a, b, counts = data()
    kept, holed = counts > 0, torch.where(counts > 0, b, torch.nan)
    masked = minimize(lambda x: Weighted((a @ x - holed) ** 2, kept), np.zeros(3), objective)
    plain = minimize(lambda x: (a[kept] @ x - b[kept]) ** 2, np.zeros(3), objective)
    assert masked.success and masked.fun == pytest.approx(plain.fun, rel=1e-9)


def test_weights_in_a_sum_and_over_chunks():
    (a, b, counts), x = data(), variable(0.0, 0, 0)
    objective = srd.Sum(CVaR(0.4), srd.L1())
    losses = lambda x: ((a @ x - b) ** 2).repeat_interleave(counts)
    plain = minimize(lambda x: (losses(x), 0.1 * x), np.zeros(3), objective)
    half = lambda i: (Weighted((a[i] @ x - b[i]) ** 2, counts[i]), 0.05 * x)
    info = run(SRDescent([x], objective), Chunked(half, torch.arange(14).split(7)))
    assert info.value == pytest.approx(plain.fun, rel=1e-8)


def test_group_means_with_weights_and_a_label_for_each_sequence():
    losses = torch.tensor([[1.0, 3, torch.nan], [2, 4, 9], [5, 5, 5]], requires_grad=True)
    mask = torch.tensor([[1, 1, 0], [1, 1, 1], [0, 0, 0]]).bool()
    assert group_means(losses, ["b", "a", "c"], mask).tolist() == [5, 2]
    assert group_means(losses[1:], [7, 7], [1, 3]).tolist() == [5]
    overlapping = torch.tensor([[1, 0], [1, 1], [0, 1]]).bool()
    assert group_means(losses, overlapping, mask).tolist() == pytest.approx([3.8, 5])
    (gradient,) = torch.autograd.grad(group_means(losses**2, [0, 0, 0], mask), losses)
    assert gradient[0].tolist() == pytest.approx([0.4, 1.2, 0])


@pytest.mark.parametrize(
    "objective, weights, message",
    [
        (CVaR(0.5), [1, -1], "not negative, got -1.0 at index 1"),
        (CVaR(0.5), [1, float("nan")], "finite"),
        (CVaR(0.5), [0, 0], "all its weights are zero"),
        (CVaR(0.5), [1, 2, 3], r"shape \(2,\) and the weights have shape \(3,\)"),
        (CVaR(0.5), torch.ones(2, requires_grad=True), "Detach"),
        (srd.L1(), [1, 2], "no other sample weights"),
        (Spectral([0.7, 0.3]), [1, 2], "no other sample weights"),
    ],
)
def test_bad_weights(objective, weights, message):
    opt = SRDescent([x := variable(3.0, 4.0)], objective, batches="full")
    opt.step(lambda: x**2)
    with untouched(opt), pytest.raises(ValueError, match=message):
        opt.step(lambda: Weighted(x**2, weights))


@pytest.mark.parametrize("divergence", ["chi2", "kl"])
@pytest.mark.parametrize("penalty", [0.01, 0.3, 10])
@pytest.mark.parametrize("spectrum", [[0.4, 0.4, 0.2, 0, 0], [0.5, 0.2, 0.15, 0.1, 0.05]])
def test_a_shift_cost_agrees_with_cvxpy(divergence, penalty, spectrum):
    pieces, y = torch.randn(5).double(), cp.Variable(5, nonneg=True)
    costs = {"chi2": cp.sum_squares(5 * y - 1) / 10, "kl": cp.sum(cp.rel_entr(y, 0.2))}
    rules = [cp.sum(y) == 1, *(cp.sum_largest(y, k) <= sum(spectrum[:k]) for k in range(1, 5))]
    goal = cp.Maximize(y @ pieces.numpy() - penalty * costs[divergence])
    best = cp.Problem(goal, rules).solve(cp.CLARABEL)
    assert Spectral(spectrum, penalty, divergence)(pieces) == pytest.approx(best, abs=1e-6)
    assert Spectral(spectrum, penalty, divergence).value(pieces) == pytest.approx(best, abs=1e-6)
    if not spectrum[-1]:
        risk = CVaR(0.5, penalty, divergence)
        weights = risk.maximiser(pieces)
        assert weights @ pieces - risk.penalty(weights) == pytest.approx(best, abs=1e-6)
        assert CVaR(0.5, penalty, divergence)(pieces) == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("chunks", [1, 3])
def test_a_multiclass_hinge_loss_agrees_with_cvxpy(chunks):
    (a, _, labels), w = data(24), torch.zeros(3, 4, dtype=torch.float64, requires_grad=True)
    own, z = torch.eye(4).double()[labels], cp.Variable((3, 4))
    scores = a.numpy() @ z
    hinge = cp.sum(
        cp.max(scores + 1 - own.numpy(), axis=1) - cp.sum(cp.multiply(scores, own), axis=1)
    )
    best = cp.Problem(cp.Minimize(hinge + cp.sum_squares(z) / 2)).solve(cp.CLARABEL)
    margins = lambda i: a[i] @ w + 1 - own[i] - (a[i] @ w * own[i]).sum(1, keepdim=True)
    rows = torch.arange(24)
    closure = Chunked(margins, rows.chunk(chunks)) if chunks > 1 else lambda: margins(rows)
    info = run(SRDescent([w], SumOfMax(), weight_decay=1.0), closure)
    assert info.status is srd.Status.CONVERGED and info.value == pytest.approx(best, rel=1e-6)


def test_a_mask_leaves_a_sum_of_maxima_its_rows():
    pieces = torch.tensor([[9.0, 1, 2], [7, 8, 9], [3, 4, 9]])
    assert SumOfMax()(pieces) == 27
    assert SumOfMax()(Weighted(pieces, [[0, 1, 1], [0, 0, 0], [1, 1, 0]])) == 6


@pytest.mark.parametrize("keepdim", [False, True])
def test_a_missing_target_may_pass_through_a_norm(keepdim):
    x, targets = variable(1.0, 1.0), torch.tensor([[4.0, 5], [torch.nan] * 2, [1, 0]]).double()
    distances = (x - targets).norm(dim=1, keepdim=keepdim)
    (gradient,) = torch.autograd.grad(srd.Mean()(Weighted(distances, [1, 0, 1])), x)
    assert gradient.tolist() == pytest.approx([-0.3, 0.1])


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_weights_may_be_beyond_the_range_of_the_losses(unit):
    means = group_means(torch.tensor([1.0, 5, 7]), [0, 0, 1], np.array([3, 1, 2]) * unit)
    assert means.dtype == torch.float32 and means.tolist() == [2, 7]


def test_a_given_jacobian_has_rows_for_masked_pieces_and_constraints():
    targets, rows = torch.tensor([0.0, torch.nan, 4]), torch.tensor([[1.0], [9], [1], [-1]])

    def program(x):
        pieces = Weighted(x.detach() - targets, [1, 0, 1])
        return srd.WithJacobian(srd.Constrained(pieces, 3 - x.detach()), rows)

    result = minimize(program, [7.0], srd.MaxAbs())
    assert result.success and result.x.item() == pytest.approx(3)
    with pytest.raises(TypeError, match=r"write WithJacobian\(Constrained"):
        minimize(lambda x: srd.Constrained(srd.WithJacobian(x, rows[:1]), 3 - x), [7.0])


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_masked_loss_that_was_computed_alone_may_be_nan(shape):
    x = variable(3.0)
    losses = torch.stack([(x.view(shape) - target) ** 2 for target in (1.0, torch.nan)])
    (gradient,) = torch.autograd.grad(srd.Mean()(Weighted(losses, [1, 0])), x)
    assert gradient.tolist() == [4]
