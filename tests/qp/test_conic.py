"""The interior-point method, on ‖c + d‖ + ½‖d‖², whose minimiser is −c/‖c‖ if ‖c‖ ≥ 1."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from torch_srd.qp import WeightSet
from torch_srd.qp.conic.solver import ConicProblem, Warm
from torch_srd.qp.conic.sparse import Hessian, Rows, SparseSystem

PIECES = np.array([3.0, -4.0, 12.0])


def jammed_problem(monkeypatch, levels):
    """Each start in turn breaks down once its complementarity is below its level."""
    ball = WeightSet(-np.ones(3), np.ones(3), balls=[(0, 3)])
    rows = Rows(csr_array((3, 3)), np.eye(3), np.arange(3), ball.group_of)
    system = SparseSystem(rows, Hessian.of(np.eye(3)))
    problem = ConicProblem(ball, np.linalg.norm, system, PIECES, np.zeros(3))

    def iterate(at, standing, real=problem._iterate):
        if levels and at.complementarity < levels[0]:
            del levels[0]
            return None
        return real(at, standing)

    monkeypatch.setattr(problem, "_iterate", iterate)
    return problem


def excess(solution):
    return np.linalg.norm(PIECES + solution.step) + solution.step @ solution.step / 2 - 12.5


def test_a_solve_that_rounding_has_jammed_starts_again_from_its_best(monkeypatch):
    found = jammed_problem(monkeypatch, levels := [1e-5]).solve(13.0, 0.0)
    assert not levels
    assert found.error < 1e-11
    assert excess(found) == pytest.approx(0, abs=1e-11)


def test_if_every_start_jams_the_best_of_them_is_kept(monkeypatch):
    warm = Warm(0.999 * PIECES / 13, np.ones(3))
    found = jammed_problem(monkeypatch, levels := [1e-6, 1.0, np.inf]).solve(13.0, 0.0, warm)
    assert not levels
    assert excess(found) - 1e-14 <= found.error < 1e-5
