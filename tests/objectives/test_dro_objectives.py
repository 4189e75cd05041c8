"""The divergence and spectral objectives, against cvxpy, closed forms and each other."""

import functools
import math
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.problems.convex import translate
from torch_srd import L2, CVaR, Hinge, TopK
from torch_srd.objectives.divergences.chi_square import ChiSquare
from torch_srd.objectives.divergences.kl import KL
from torch_srd.objectives.divergences.phi_divergence import PhiDivergence
from torch_srd.objectives.spectral import Spectral


def square(t):
    return (t - 1) ** 2 / 2


def entropy(t):
    return t * t.log() - t + 1


def variation(t):
    return (t - 1).abs() / 2


def box(t):
    return torch.where(t <= 2.5, 0.0, math.inf)


def dead_zone(t):
    return ((t - 1).abs() - 0.3).relu()


# Each function, its cvxpy form, and the largest ratio that it allows.
FUNCTIONS = {
    "square": (square, lambda t: cp.square(t - 1) / 2, None),
    "entropy": (entropy, lambda t: -cp.entr(t), None),
    "burg": (lambda t: -t.log(), lambda t: -cp.log(t), None),
    "variation": (variation, lambda t: cp.abs(t - 1) / 2, None),
    "dead zone": (dead_zone, lambda t: cp.pos(cp.abs(t - 1) - 0.3), None),
    "huber": (
        lambda t: torch.where((t - 1).abs() < 0.5, (t - 1) ** 2, (t - 1).abs() - 0.25),
        lambda t: cp.huber(t - 1, 0.5),
        None,
    ),
    "capped": (lambda t: square(t) + box(t), lambda t: cp.square(t - 1) / 2, 2.5),
}
SETTINGS = [(0.2, None), (None, 0.5), (0.1, 0.3), (50.0, None)]
EXTREME_SETTINGS = [*SETTINGS, (0, None), (None, 0), (1e-12, None), (1.5, 1e-9), (None, 1e9)]
_random = np.random.default_rng(0)
PIECES = {
    "normal": _random.normal(size=12),
    "ties": np.array([2.0, 0, 2, 1, 1, -1, 0, 1]),
    "near ties": np.array([1, 1 - 1e-13, 0, 0.3, -1, 0.5, 0.2, 0.1]),
    "outlier": np.append(_random.random(20), 8.0),
    "equal": np.full(5, 0.7),
    "one": np.array([-3.0]),
    "two": np.array([0.0, 1.0]),
}
PLACEMENTS = [(0.0, 1.0), (1e4, 1e-7), (0.0, 1e-8), (0.0, 1e8)]


def solve(objective, pieces):
    pieces = torch.from_numpy(pieces)
    return float(objective.value(pieces)), objective.maximiser(pieces).numpy()


def optimum(goal, constraints=()):
    problem = cp.Problem(goal, list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return problem.value


@functools.cache
def reference(phi, psi, radius, penalty, case):
    pieces = PIECES[case]
    count, ratios = len(pieces), cp.Variable(len(pieces), nonneg=True)
    gain, constraints = pieces @ ratios / count, [cp.sum(ratios) == count]
    if radius is not None:
        constraints.append(cp.sum(FUNCTIONS[phi][1](ratios)) / count <= radius)
    if penalty is not None:
        gain -= penalty * cp.sum(FUNCTIONS[psi][1](ratios)) / count
    constraints += [ratios <= FUNCTIONS[name][2] for name in (phi, psi) if FUNCTIONS[name][2]]
    return optimum(cp.Maximize(gain), constraints), ratios.value / count


def assert_feasible_and_attained(objective, phi, pieces):
    value, weights = solve(objective, pieces)
    assert weights.min() >= 0
    assert abs(weights.sum() - 1) <= 2e-15
    if objective.radius is not None:
        ratios = torch.from_numpy(weights * len(pieces) * (1 - 2e-16)).clamp(min=1e-300)
        assert phi(ratios).mean() <= objective.radius * (1 + 1e-14) + 2e-15
    attained = weights @ pieces - objective.penalty(torch.from_numpy(weights))
    assert abs(value - attained) <= 4e-15 * np.abs(pieces).max()


@pytest.mark.parametrize("radius, penalty", SETTINGS)
@pytest.mark.parametrize("kind, name", [(ChiSquare, "square"), (KL, "entropy")])
def test_values_and_weights_agree_with_cvxpy(kind, name, radius, penalty):
    for case, pieces in PIECES.items():
        expected, expected_weights = reference(name, name, radius, penalty, case)
        for shift, scale in PLACEMENTS:
            objective = kind(radius, penalty and penalty * scale)
            value, weights = solve(objective, shift + scale * pieces)
            assert value == pytest.approx(shift + scale * expected, rel=1e-15, abs=1e-7 * scale)
            if case == "near ties" and radius == 50:
                # The ball covers the simplex, and cvxpy cannot tell the two largest pieces apart.
                tied = shift + scale * pieces == (shift + scale * pieces).max()
                assert np.array_equal(weights, tied / tied.sum())
            else:
                assert weights == pytest.approx(expected_weights, abs=1e-4), case


@pytest.mark.parametrize("radius, penalty", SETTINGS[:3])
@pytest.mark.parametrize(
    "phi, psi",
    [(name, name) for name in list(FUNCTIONS)[2:]]
    + [("variation", "entropy"), ("square", "variation"), ("variation", "dead zone")],
)
def test_own_divergences_agree_with_cvxpy(phi, psi, radius, penalty):
    psi = psi if penalty else phi
    options = {} if psi == phi else {"psi": FUNCTIONS[psi][0]}
    objective = PhiDivergence(FUNCTIONS[phi][0], radius, penalty, **options)
    for case, pieces in PIECES.items():
        expected = reference(phi, psi, radius, penalty, case)[0]
        assert solve(objective, pieces)[0] == pytest.approx(expected, abs=1e-7), case
        for shift, scale in PLACEMENTS:
            assert_feasible_and_attained(objective, FUNCTIONS[phi][0], shift + scale * pieces)


@pytest.mark.parametrize("radius, penalty", EXTREME_SETTINGS)
@pytest.mark.parametrize("kind, phi", [(ChiSquare, square), (KL, entropy)])
def test_general_and_special_solvers_agree_to_rounding(kind, phi, radius, penalty):
    special, general = kind(radius, penalty), PhiDivergence(phi, radius, penalty)
    for base in [*PIECES.values(), np.random.default_rng(1).lognormal(size=200)]:
        for shift, scale in PLACEMENTS:
            pieces = shift + scale * base
            assert_feasible_and_attained(special, phi, pieces)
            assert_feasible_and_attained(general, phi, pieces)
            difference = solve(general, pieces)[0] - solve(special, pieces)[0]
            assert abs(difference) <= 2e-15 * np.abs(pieces).max()


@pytest.mark.parametrize("kind, phi", [(ChiSquare, square), (KL, entropy)])
def test_a_smooth_ball_needs_no_search_for_its_multiplier(kind, phi, monkeypatch):
    monkeypatch.delattr("torch_srd.objectives.divergences.phi_divergence._meet_constraint")
    pieces = np.random.default_rng(0).lognormal(size=50)
    found, expected = solve(PhiDivergence(phi, 0.1), pieces), solve(kind(0.1), pieces)
    assert found[0] == pytest.approx(expected[0], rel=1e-13)


def test_closed_forms():
    pieces = np.random.default_rng(2).random(1000)
    mean, variance, ordered = pieces.mean(), pieces.var(), np.sort(pieces)
    worst = float(CVaR(0.4)(torch.from_numpy(pieces)))
    halves = 0.3 * (ordered[500:].mean() - ordered[:500].mean()) / 2
    for objective, expected in [
        (ChiSquare(0.01), mean + math.sqrt(0.02 * variance)),
        (ChiSquare(penalty=2), mean + variance / 4),
        (KL(penalty=0.1), 0.1 * math.log(np.exp(pieces / 0.1).mean())),
        (KL(penalty=1e9), mean + variance / 2e9),
        (KL(1e-20), mean + math.sqrt(2e-20 * variance)),
        (KL(0), mean),
        (KL(math.log(1000)), ordered[-1]),
        (ChiSquare(penalty=0), ordered[-1]),
        (ChiSquare(499.5), ordered[-1]),
        (PhiDivergence(variation, 0.1), 0.1 * ordered[-1] + ordered[100:].sum() / 1000),
        (PhiDivergence(box, 1.0), worst),
        (PhiDivergence(dead_zone, 0), mean + halves),
    ]:
        with torch.inference_mode():
            assert solve(objective, pieces)[0] == pytest.approx(expected, rel=1e-15, abs=0)


@pytest.mark.parametrize(
    "objective", [ChiSquare(0.5), KL(0.3), KL(None, 20), KL(0.3, 0.1)], ids=repr
)
def test_value_is_smooth_to_rounding_beside_an_outlier(objective):
    random = np.random.default_rng(3)
    pieces, direction = np.append(random.random(5000), 100.0), random.normal(size=5001)
    value, weights = solve(objective, pieces)
    for step in 1e-12 * np.arange(1, 20):
        expected = value + step * (weights @ direction)
        assert abs(solve(objective, pieces + step * direction)[0] - expected) <= 1e-15 * value


@pytest.mark.parametrize(
    "objective",
    [kind(*setting) for kind in (ChiSquare, KL) for setting in [*SETTINGS, (0, None), (None, 0)]]
    + [Spectral.extremile(2.5), Spectral.exponential(3), TopK(3), L2(), Hinge()],
    ids=repr,
)
def test_translations_agree(objective):
    for case in ["normal", "ties"]:
        pieces = cp.Variable(len(PIECES[case]))
        expected = optimum(cp.Minimize(translate(objective, pieces)), [pieces == PIECES[case]])
        assert solve(objective, PIECES[case])[0] == pytest.approx(expected, abs=1e-7)


def test_spectral_weights_are_the_best_permutation():
    for pieces in PIECES.values():
        spectrum = np.linspace(3, 0.5, len(pieces))
        plan = cp.Variable((len(pieces), len(pieces)), nonneg=True)
        sums = [cp.sum(plan, axis=0) == 1, cp.sum(plan, axis=1) == 1]
        expected = optimum(cp.Maximize(pieces @ plan @ spectrum), sums)
        for given in [spectrum, list(spectrum), torch.from_numpy(spectrum)]:
            value, weights = solve(Spectral(given), pieces)
            assert [value, weights @ pieces] == pytest.approx([expected] * 2, abs=1e-7)
            assert np.array_equal(np.sort(weights)[::-1], spectrum)


@pytest.mark.parametrize("count", [1, 7, 1000])
def test_ready_spectra_are_integrals_over_bins(count):
    edges = np.linspace(1, 0, count + 1)
    for objective, integral in [
        (Spectral.extremile(1), edges),
        (Spectral.extremile(2.5), edges**2.5),
        (Spectral.exponential(0), edges),
        (Spectral.exponential(4), np.exp(4 * (edges - 1)) / -math.expm1(-4)),
    ]:
        assert objective.spectrum(count).numpy() == pytest.approx(-np.diff(integral), abs=1e-15)


@pytest.mark.parametrize(
    "objective, text",
    [
        (ChiSquare(0.1), "ChiSquare(radius=0.1)"),
        (KL(0.1, 2), "KL(radius=0.1, penalty=2.0)"),
        (
            PhiDivergence(square, None, 1, psi=entropy),
            "PhiDivergence(square, penalty=1.0, psi=entropy)",
        ),
        (Spectral([2, 1, 0]), "Spectral([2, 1, 0])"),
        (Spectral.extremile(2), "Spectral.extremile(2.0)"),
        (Spectral.exponential(2), "Spectral.exponential(2.0)"),
    ],
)
def test_repr_pickle_gradient_and_reuse(objective, text):
    pieces = torch.tensor([0.3, 1.0, -0.2], dtype=torch.float64, requires_grad=True)
    value = objective(pieces)
    copy = pickle.loads(pickle.dumps(objective))
    assert repr(copy) == text
    assert copy(pieces) == value
    objective.maximiser(pieces.detach()).zero_()
    assert torch.autograd.gradcheck(objective, pieces)
    assert objective(torch.tensor([0.0, math.inf, 1.0])) == math.inf


@pytest.mark.parametrize(
    "build, error, message",
    [
        (ChiSquare, ValueError, "a radius, a penalty or both"),
        (lambda: KL(-1), ValueError, "radius.*-1"),
        (lambda: KL(penalty=math.nan), ValueError, "penalty.*nan"),
        (lambda: PhiDivergence(0.1, 0.1), TypeError, "phi must be a function"),
        (lambda: PhiDivergence(torch.square, 0.1), ValueError, r"phi\(1\) must be 0, got 1.0"),
        (lambda: PhiDivergence(torch.log, 0.1), ValueError, "phi must be convex"),
        (lambda: PhiDivergence(square, 1, 1, psi=torch.log), ValueError, "psi must be convex"),
        (lambda: PhiDivergence(square, 1, psi=square), ValueError, "psi shapes the penalty"),
        (lambda: PhiDivergence(lambda t: square(t).sum(), 1), TypeError, "same shape"),
        (lambda: PhiDivergence(lambda t: square(t.detach()), 1), ValueError, "autograd"),
        (lambda: Spectral([1, 2]), ValueError, "must not increase"),
        (lambda: Spectral([1, -1]), ValueError, "non-negative, got -1"),
        (lambda: Spectral([]), ValueError, "non-empty"),
        (lambda: Spectral("steep"), TypeError, "steep"),
        (lambda: Spectral([2, 1])(torch.ones(3)), ValueError, "2 weights for 3 pieces"),
        (lambda: Spectral(lambda m: [1])(torch.ones(3)), ValueError, "1 weights for 3 pieces"),
        (lambda: Spectral.extremile(0.5), ValueError, "order.*0.5"),
        (lambda: Spectral.exponential(-1), ValueError, "rate.*-1"),
    ],
)
def test_errors(build, error, message):
    with pytest.raises(error, match=message):
        build()
