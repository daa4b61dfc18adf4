"""Patches in single precision give the space that double precision does."""

import numpy as np
import pytest
from problems import box, diffusion

from dolfinx_slod.construct import local_problems

COARSE = (3, 3, 3)


def errors_in_both_precisions(problem, monkeypatch, **options):
    errors = []
    for single in (True, False):
        monkeypatch.setattr(local_problems, "suits_single", lambda *_, single=single: single)
        space = problem.space(COARSE, 1, **options)
        errors.append(problem.error(space.solve(problem.L, check=False)))
    return errors


@pytest.mark.parametrize("unit", [1, 1e-40, 1e45])
def test_rounding_hardly_changes_the_error_in_any_units(unit, monkeypatch):
    values = np.random.default_rng(0).uniform(0.01, 1, (12, 12, 12))
    problem = diffusion(box(12, "hexahedron"), values * unit)
    single, double = errors_in_both_precisions(problem, monkeypatch, sources="linear")
    assert single != double
    assert single == pytest.approx(double, rel=1e-2)


@pytest.mark.parametrize("contrast", [1e4, 1e5, 1e6, 1e7, 1e10])
def test_floating_inclusions_are_solved_again_in_double_precision(contrast, monkeypatch):
    stiff = np.random.default_rng(1).random((12, 12, 12)) < 0.02
    problem = diffusion(box(12, "hexahedron"), np.where(stiff, contrast, 1))
    single, double = errors_in_both_precisions(problem, monkeypatch, sources="linear")
    assert single == pytest.approx(double, rel=2e-2)
