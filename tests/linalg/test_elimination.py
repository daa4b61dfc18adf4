"""The elimination against dense NumPy."""

import numpy as np
import pytest

from dolfinx_slod.linalg.elimination import (
    ELIMINATED,
    FIXED,
    KEPT,
    BlockMatrix,
    Elimination,
    NotDefiniteError,
)


@pytest.mark.parametrize("seed", range(10))
def test_elimination_of_random_blocks(seed):
    rng = np.random.default_rng(seed)
    lists = [rng.choice(90, rng.integers(1, 25), replace=False) for _ in range(rng.integers(1, 60))]
    used, dofs = np.unique(np.concatenate(lists), return_inverse=True)
    offsets = np.cumsum([0, *map(len, lists)])
    blocks = [(m := rng.normal(size=(len(d), 2 * len(d)))) @ m.T for d in lists]
    A = np.zeros((len(used), len(used)))
    for block, rows in zip(blocks, np.split(dofs, offsets[1:-1]), strict=True):
        A[np.ix_(rows, rows)] += block
    roles = rng.choice([ELIMINATED, KEPT, FIXED], len(A), p=[0.7, 0.2, 0.1]).astype(np.int8)
    i, k = roles == ELIMINATED, roles == KEPT
    matrix, b = BlockMatrix(blocks, dofs, offsets), rng.normal(size=(len(A), 3))
    elimination = Elimination(matrix, rng.random((len(blocks), 3)).round(1), roles)

    inverse = np.linalg.inv(A[i][:, i])
    assert np.allclose(matrix @ b, A @ b)
    assert np.allclose(elimination.schur, A[k][:, k] - A[k][:, i] @ inverse @ A[i][:, k])
    x = b.copy()
    elimination.forward(x)
    assert np.allclose(x[k], b[k] - A[k][:, i] @ inverse @ b[i])
    elimination.backward(x)
    assert np.allclose(x[i], inverse @ (b[i] - A[i][:, k] @ x[k]))


def test_elimination_refuses_a_singular_matrix():
    matrix = BlockMatrix.of_elements(np.array([[[0.3, -0.3], [-0.3, 0.3]]]), np.array([[0, 1]]))
    with pytest.raises(NotDefiniteError):
        Elimination(matrix, np.zeros((1, 3)), np.zeros(2, dtype=np.int8))
