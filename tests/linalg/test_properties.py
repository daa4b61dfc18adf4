"""The compiled tests of small matrices, against eigenvalues."""

import numpy as np
import pytest

from dolfinx_slod.linalg.properties import examine


@pytest.mark.parametrize("n", [2, 5, 24])
@pytest.mark.parametrize("size", [1e-120, 1.0, 1e120])
def test_each_property_is_found_at_any_scale(n, size):
    rng = np.random.default_rng(n)
    factors = rng.standard_normal((400, n, n - 1))
    lowered, skewed, imaginary = rng.random((3, 400, 1, 1)) < 0.5
    matrices = factors @ factors.mT - 1e-6 * lowered * np.eye(n)
    matrices += 1e-6 * skewed * (np.eye(n, k=1) - np.eye(n, k=-1))
    least = np.linalg.eigvalsh(matrices + matrices.mT)[:, 0]

    for extra in (0, 1e-6j * imaginary):
        found = examine(size * (matrices + extra), 1e-10)
        assert np.array_equal(found.real, ~(imaginary.ravel() & np.iscomplexobj(extra)))
        assert np.array_equal(found.symmetric, ~skewed.ravel())
        assert np.array_equal(found.nonnegative, least > -1e-9)


def test_zero_matrices_and_none():
    assert np.all(examine(np.zeros((2, 3, 3)), 1e-10))
    assert examine(np.zeros((0, 3, 3)), 1e-10).real.shape == (0,)
