"""The fast path against the plain statement of the method."""

import numpy as np
import pytest
from dense import DenseSLOD
from problems import box, diffusion, random_values

from dolfinx_slod.linalg.elimination import (
    ELIMINATED,
    FIXED,
    KEPT,
    BlockMatrix,
    Elimination,
    NotDefiniteError,
)


def as_array(matrix):
    return matrix.getValues(*map(range, matrix.size)).real


def cell_sources(space, i):
    values = np.zeros(space.partition.size)
    values[space.partition.labels] = space.source(i).x.array.real
    return values


@pytest.mark.parametrize("method", ["slod", "lod"])
@pytest.mark.parametrize(
    ("cell", "n", "degree", "coarse", "layers"),
    [
        ("quadrilateral", 24, 1, (6, 6), 1),
        ("quadrilateral", 26, 1, (7, 5), 2),
        ("triangle", 24, 1, 30, 2),
        ("quadrilateral", 12, 2, (4, 4), 1),
        ("hexahedron", 8, 1, (4, 4, 4), 1),
    ],
)
def test_basis_and_solution(cell, n, degree, coarse, layers, method):
    domain = box(n, cell)
    problem = diffusion(domain, random_values(n, domain.geometry.dim) ** 2, degree)
    space = problem.space(coarse, layers, method=method)
    dense = DenseSLOD(problem, space.partition.labels)
    P = dense.basis(layers, method)
    assert np.abs(as_array(space.prolongation) - P).max() < 1e-7 * np.abs(P).max()
    expected = P @ np.linalg.solve(P.T @ dense.A @ P, P.T @ dense.B.sum(axis=1))
    assert np.abs(space.solve(problem.L).x.array - expected).max() < 1e-8 * expected.max()


@pytest.fixture(scope="module")
def small():
    problem = diffusion(box(28), random_values(28))
    space = problem.space((7, 7), 2)
    return problem, space, DenseSLOD(problem, space.partition.labels)


def test_a_function_is_the_response_to_its_source(small):
    _, space, dense = small
    interior = dense.patch(24, 2)[2]
    load = dense.B @ cell_sources(space, 24)
    assert np.allclose((dense.A @ space.basis_function(24).x.array)[interior], load[interior])


def test_sigma_is_the_definition(small):
    _, space, dense = small
    for i in (0, 10, 24):
        cells = dense.patch(i, 2)[0]
        g = (cell_sources(space, i) * np.sqrt(dense.volumes))[cells]
        expected = np.linalg.norm(g @ dense.projection_of_harmonics(cells)) / np.linalg.norm(g)
        assert space.sigma[i] == pytest.approx(expected, rel=1e-6)


def test_sigma_of_orthonormalized_samples_is_the_smallest_singular_value(small):
    from dolfinx_slod import RandomHarmonics

    problem, _, dense = small
    harmonics = RandomHarmonics(orthonormalize=True)  # 125 samples span all 80 rim values.
    space = problem.space((7, 7), 2, method="slod-grouped", harmonics=harmonics)
    smallest = np.linalg.svd(dense.projection_of_harmonics(dense.patch(24, 2)[0]))[1][-1]
    assert space.sigma[24] == pytest.approx(smallest, rel=1e-6)


def test_riesz_bounds_are_the_extreme_eigenvalues(small):
    _, space, dense = small
    G = np.column_stack([cell_sources(space, i) for i in range(space.dim)])
    G *= np.sqrt(dense.volumes[:, None])
    G /= np.linalg.norm(G, axis=0)
    assert space.riesz_bounds() == pytest.approx(np.linalg.eigvalsh(G.T @ G)[[0, -1]], rel=1e-6)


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
