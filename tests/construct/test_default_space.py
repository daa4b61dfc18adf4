"""A space without `layers`, `tol`, `method` and `harmonics` checks itself."""

import numpy as np
import pytest
import ufl
from everyday import elastic
from problems import berea, box, channels, diffusion, inclusions, integrate, paper, spe10
from ufl import dx, inner

import dolfinx_slod as slod

pytestmark = pytest.mark.serial

HARD = {
    "channels": lambda: channels(1e7),
    "SPE10": spe10,
    "Berea": lambda: berea(1e6, 160),
    "cantilever": lambda: elastic((160, 8), (20.0, 1.0)),
}


def galerkin_solution(space, L):
    """By the user's own solve in the space, which nothing checks or mends."""
    matrix = space.matrix.convert("dense").getDenseArray()
    coefficients = space.reduce(L)
    coefficients.array[:] = np.linalg.solve(matrix, coefficients.array)
    uh = space.basis_function(0)
    space.prolongation.mult(coefficients, uh.x.petsc_vec)
    return uh


@pytest.mark.parametrize("name", HARD)
def test_the_space_itself_is_within_a_percent(name):
    problem = HARD[name]()
    space = slod.SLODSpace(problem.a, bcs=problem.bcs)
    assert problem.error(galerkin_solution(space, problem.L)) < 1e-2
    assert problem.error(space.solve(problem.L)) < 1e-2


def test_a_benign_coefficient_keeps_two_layers_and_collocation():
    problem = paper(64)
    space = problem.space((8, 8))
    assert space.dim == 64
    assert set(space.partition.layers) == {2}
    assert problem.error(space.solve(problem.L, variant="collocation")) < 1e-2


@pytest.mark.parametrize(
    "named", [{"layers": 2}, {"method": "slod"}, {"harmonics": "exact"}], ids=str
)
def test_what_is_asked_for_by_name_is_not_adapted(named):
    problem = diffusion(box(64), inclusions(64, 1e6, 1))
    space = problem.space((8, 8), **named)
    assert (space.dim, set(space.partition.layers)) == (64, {2})
    with pytest.warns(slod.SLODWarning, match="poor"):
        space.solve(problem.L)


def test_a_load_that_is_too_fine_for_the_cells_is_iterated_on():
    problem = paper(48)
    x = ufl.SpatialCoordinate(problem.mesh)
    L = inner(ufl.cos(7 * x[0]), problem.arguments[1]) * dx
    space, right = problem.space((3, 3)), problem.solve_fine(L)
    assert (
        problem.error(space.solve(L), right)
        < 1e-2
        < problem.error(galerkin_solution(space, L), right) / 5
    )


def test_a_periodic_operator_at_high_contrast():
    problem = diffusion(box(64), np.tile([[1, 1e-4]], (1, 16)))
    assert (
        problem.error(galerkin_solution(problem.space((16, 16), periodic=True), problem.L)) < 1e-2
    )


def test_a_loaded_space_still_checks_itself(tmp_path):
    problem = diffusion(box(48), inclusions(48, 1e6, 1))
    values = problem.coefficient.x.array.copy()
    problem.coefficient.x.array[:] = 1
    problem.space((8, 8)).save(tmp_path / "space.h5")
    space = slod.SLODSpace.load(tmp_path / "space.h5", problem.a, bcs=problem.bcs)
    problem.coefficient.x.array[:] = values
    space.update()
    assert problem.error(galerkin_solution(space, problem.L)) < 1e-2


def test_averages_are_right_or_warn():
    problem = diffusion(box(64), inclusions(64, 1e6, 1))
    right = integrate(problem.fine * dx)
    assert problem.space((8, 8)).solve_averages(np.ones(64)).mean() == pytest.approx(
        right, rel=1e-3
    )
    with pytest.warns(slod.SLODWarning, match="poor"):
        problem.space((8, 8), 1).solve_averages(np.outer(np.ones(64), [0, 1]))


def test_averages_in_the_space_of_an_iteration_are_mended():
    problem = diffusion(box(64), inclusions(64, 1e6, 1))
    space = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse=(8, 8)).space
    assert problem.error(galerkin_solution(space, problem.L)) > 0.1
    found = space.solve_averages(np.ones(64)).mean()
    assert found == pytest.approx(integrate(problem.fine * dx), rel=1e-3)


def test_averages_notice_a_changed_coefficient():
    problem = paper(16)
    space = problem.space((4, 4))
    before = space.solve_averages(np.ones(16))
    problem.coefficient.x.array[:] *= 10
    with pytest.raises(slod.SLODError, match="update"):
        space.solve_averages(np.ones(16))
    space.update()
    assert space.solve_averages(np.ones(16)) == pytest.approx(before / 10)


def test_a_periodic_space_picks_its_layers_and_notices_a_change():
    layers = np.array([[1, 0.01]])
    period = diffusion(box(4, size=1 / 24), layers)
    whole = diffusion(box(96), np.tile(layers, 24))
    right = integrate(whole.fine * dx)
    space = slod.PeriodicSpace(period.a, 24, coarse=12)
    assert space.solve().averages.mean() == pytest.approx(right, rel=1e-3)
    two = slod.PeriodicSpace(period.a, 24, coarse=12, layers=2).solve()
    assert two.averages.mean() != pytest.approx(right, rel=1e-2)
    period.coefficient.x.array[:] *= 2
    with pytest.raises(slod.SLODError, match="has changed"):
        space.solve()
