"""The rescaled problems' optima are right, judged without any optimizer."""

import numpy as np
import pytest
import torch

from benchmarks.problems.rescaled import KINDS, Rescaled

PROBLEMS = [Rescaled.of(seed) for seed in range(150)]


@pytest.mark.parametrize("kind", [k for k in KINDS if k not in ("layer-wise", "residuals")])
def test_the_minimiser_attains_the_optimum_and_no_point_near_it_is_lower(kind):
    rng = np.random.default_rng(0)
    for problem in (each for each in PROBLEMS if each.kind == kind):
        natural = problem.natural
        value, broken = problem.value(torch.tensor(natural.minimiser))
        assert value == pytest.approx(natural.optimum, abs=1e-9) and broken < 1e-12, problem
        for shift in 1e-3 * rng.normal(size=(6, len(natural.start))):
            near = (natural.minimiser + shift).clip(*natural.bounds or (-np.inf, np.inf))
            value, broken = problem.value(torch.tensor(near))
            assert broken > 0 or value >= natural.optimum - 1e-9, problem


def test_a_start_is_not_taken_for_an_optimum():
    for problem in PROBLEMS[:25]:
        assert problem.setup()[2]() > 1e-3, problem
