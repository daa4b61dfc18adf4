"""Penalized and bounded least squares, against NumPy's solver on the stacked system."""

import numpy as np
import pytest

from dolfinx_slod.linalg.least_squares import LeastSquares


def problem(rows, unknowns, decay, dtype):
    """A, B and three starts, where the singular values of A fall by this factor."""
    rng = np.random.default_rng(rows)

    def random(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)

    columns = unknowns + 5
    left, _, right = np.linalg.svd(random(rows, columns), full_matrices=False)
    A = left * np.geomspace(1, decay, len(right)) @ right
    return A, np.linalg.qr(random(columns - 2, unknowns))[0], random(columns, 3)


def stacked_solution(A, B, starts, price):
    matrix = np.vstack([A[:, : len(B)] @ B, price * np.eye(B.shape[1])])
    return np.linalg.lstsq(matrix, np.pad(A @ starts, ((0, B.shape[1]), (0, 0))))[0]


every_problem = pytest.mark.parametrize(
    "arguments",
    [
        (rows, unknowns, decay, dtype)
        for rows, unknowns in ((30, 8), (150, 60), (20, 60))
        for decay in (1e-2, 1e-5, 1e-9)
        for dtype in (float, complex)
    ],
    ids=str,
)


@every_problem
@pytest.mark.parametrize("price", [0.0, 1e-3])
def test_penalized_steps_are_those_of_the_stacked_system(arguments, price):
    A, B, starts = problem(*arguments)
    expected = stacked_solution(A, B, starts, price)
    found = LeastSquares(A, B).penalized(starts, price)
    assert np.linalg.norm(found - expected) < 1e-5 * np.linalg.norm(expected)


@every_problem
def test_bounded_steps_meet_the_conditions_for_a_minimum(arguments):
    A, B, starts = problem(*arguments)
    free = stacked_solution(A, B, starts, 0.0)
    bound = 0.01 * np.linalg.norm(starts[:, 0]) ** 2
    small = np.sqrt(bound) / 2 / np.linalg.norm(free[:, 2])
    starts[:, 2] *= small
    found = LeastSquares(A, B).bounded(starts, bound)
    assert np.linalg.norm(found[:, 2] - small * free[:, 2]) < 1e-5 * np.sqrt(bound)

    product = A[:, : len(B)] @ B
    for step, start in zip(found.T[:2], starts.T[:2], strict=True):
        descent = product.conj().T @ (A @ start - product @ step)
        assert np.linalg.norm(step) ** 2 == pytest.approx(bound, rel=1e-8)
        assert np.allclose(descent / np.linalg.norm(descent), step / np.sqrt(bound), atol=1e-7)


@pytest.mark.parametrize(("rows", "unknowns", "count"), [(0, 40, 2), (9, 0, 2), (90, 40, 0)])
def test_empty_problems_have_no_steps(rows, unknowns, count):
    A = np.random.default_rng(0).normal(size=(rows, 40))
    steps = LeastSquares(A, np.eye(40, unknowns)).bounded(np.ones((40, count)), 1.0)
    assert steps.shape == (unknowns, count)
    assert not steps.any()
