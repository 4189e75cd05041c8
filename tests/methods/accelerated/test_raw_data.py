"""Unstandardised columns make long flat valleys, where a careless test would claim convergence."""

import numpy as np
import pytest
import torch
from statsmodels.datasets import longley

from benchmarks.problems.convex import solve_regression
from torch_srd import L1, CVaR, Hinge, MaxAbs, Mean, minimize

NOISE, YEARS = np.random.default_rng(0).normal(size=71), np.arange(1950.0, 2021)
LONGLEY = longley.load_pandas()
DATA = {
    "unix time": ((YEARS - 1970) * 3.15e7 / 20 + 1.6e9, (YEARS - 1950) / 7 + NOISE),
    "years": (YEARS, (YEARS - 1950) / 50 + NOISE / 10),
    "years squared": (np.c_[YEARS, YEARS**2], (YEARS - 1970) ** 2 / 1e3 + NOISE / 10),
    "longley": (LONGLEY.exog.to_numpy(), LONGLEY.endog.to_numpy()),
}
FITS = {
    "mean": (Mean(), "squared", torch.square),
    "scalar": (Mean(), "squared", lambda r: r.square().mean()),
    "cvar": (CVaR(0.3), "squared", torch.square),
    "max": (MaxAbs(), "residual", torch.clone),
    "l1": (L1(), "residual", torch.clone),
}


@pytest.mark.parametrize("data", DATA)
@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("dtype, accuracy", [(torch.float64, 1e-6), (torch.float32, 1e-2)])
def test_regression_on_raw_columns(data, fit, dtype, accuracy):
    (columns, targets), (objective, loss, pieces) = DATA[data], FITS[fit]
    design, spread = np.c_[np.ones(len(targets)), columns], targets.std()
    # An orthogonal basis of the same columns has the same optimum, and is easy for cvxpy.
    basis = np.linalg.qr(design / np.linalg.norm(design, axis=0))[0]
    optimum = solve_regression(basis, (targets - targets.mean()) / spread, objective, loss, 1e-8)
    optimum *= spread**2 if loss == "squared" else spread
    a, b = torch.tensor(design, dtype=dtype), torch.tensor(targets, dtype=dtype)
    result = minimize(lambda x: pieces(a @ x - b), a.new_zeros(a.shape[1]), objective)
    assert result.success and result.fun == pytest.approx(optimum, rel=accuracy)


@pytest.mark.parametrize("objective", [MaxAbs(), L1(), Hinge()], ids=repr)
@pytest.mark.parametrize("target", [1.0, 0.3, 1e4])
@pytest.mark.parametrize("size", [2, 5])
def test_an_exact_fit_converges(objective, target, size):
    result = minimize(lambda x: target - x, np.zeros(size), objective)
    assert result.success and result.fun <= 1e-12 * target
