"""The sparse factorisation against NumPy's dense eigenvalues and solves."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from torch_srd.qp.conic import factorisation
from torch_srd.qp.conic.factorisation import RIDGES, Factoriser


def with_corners(block, hub=0.01):
    """`block` is spread over the first and last rows. With a `hub`, no band is narrow."""
    matrix, places = np.eye(40), np.r_[: len(block) - 1, -1]
    matrix[20, 5:35] = matrix[5:35, 20] = hub
    matrix[20, 20] = 1
    matrix[np.ix_(places, places)] = block
    return matrix


@pytest.mark.parametrize(
    "block",
    [
        [[0, 1], [1, 0]],
        [[1, 2], [2, 1]],
        # Its diagonal is positive, but in any order the second pivot is zero.
        [[1, 1, -1], [1, 1, 1], [-1, 1, 1]],
    ],
)
@pytest.mark.parametrize("ridges", [(0.0,), RIDGES])
@pytest.mark.parametrize("hub", [0, 0.01])
def test_an_indefinite_matrix_has_no_definite_inverse(block, ridges, hub):
    matrix = with_corners(block, hub)
    assert np.linalg.eigvalsh(matrix)[0] < -0.5
    assert Factoriser().inverse(csr_array(matrix), np.zeros(40), ridges) is None


def test_superlu_gets_32_bit_indices(monkeypatch):
    def as_in_scipy_1_11(matrix, *arguments, real=factorisation.splu, **options):
        calls.append(matrix)
        assert matrix.indices.dtype == matrix.indptr.dtype == np.intc
        return real(matrix, *arguments, **options)

    calls = []
    monkeypatch.setattr(factorisation, "splu", as_in_scipy_1_11)
    dense, right = with_corners([[2, 1], [1, 3]]), np.arange(40.0)
    matrix = csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    solution = Factoriser().inverse(matrix, np.zeros(40))(right)
    assert calls and solution == pytest.approx(np.linalg.solve(dense, right))


@pytest.mark.parametrize("form", ["diagonal", "chain", "shuffled chain", "scattered"])
@pytest.mark.parametrize("plus, minus", [(3, 0), (3, 2)])
def test_squares_beside_a_sparse_matrix_are_solved_for(form, plus, minus):
    rng, size = np.random.default_rng(0), 60
    off = {"diagonal": np.zeros((size, size)), "scattered": rng.random((size, size)) < 0.05}
    off = off.get(form, np.eye(size, k=1)) * rng.normal(size=(size, size))
    order = rng.permutation(size) if form == "shuffled chain" else np.arange(size)
    matrix = (off + off.T + 20 * np.eye(size))[np.ix_(order, order)]
    shift, right = rng.random((2, size))
    rows = rng.normal(size=(plus + minus, size)) / 4
    whole = matrix + np.diag(shift) + rows[:plus].T @ rows[:plus] - rows[plus:].T @ rows[plus:]
    solve, _ = factorisation.woodbury(Factoriser(), csr_array(matrix), shift, rows, plus)
    assert solve(right) == pytest.approx(np.linalg.solve(whole, right))
