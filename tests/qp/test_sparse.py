"""The sparse factorisation against NumPy's dense eigenvalues and solves."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from torch_srd.qp.conic import sparse


def with_corners(block):
    """The identity with `block` spread over its first and last rows, so that its band is wide."""
    matrix, places = np.eye(40), np.r_[: len(block) - 1, -1]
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
@pytest.mark.parametrize("ridges", [(0.0,), sparse.RIDGES])
def test_an_indefinite_matrix_has_no_definite_inverse(block, ridges):
    matrix = with_corners(block)
    assert np.linalg.eigvalsh(matrix)[0] < -0.5
    assert sparse.definite_inverse(csr_array(matrix), ridges) is None


def test_superlu_gets_32_bit_indices(monkeypatch):
    def as_in_scipy_1_11(matrix, *arguments, real=sparse.splu, **options):
        assert matrix.indices.dtype == matrix.indptr.dtype == np.intc
        return real(matrix, *arguments, **options)

    monkeypatch.setattr(sparse, "splu", as_in_scipy_1_11)
    dense, right = with_corners([[2, 1], [1, 3]]), np.arange(40.0)
    matrix = csr_array(dense)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    assert sparse.definite_inverse(matrix)(right) == pytest.approx(np.linalg.solve(dense, right))
