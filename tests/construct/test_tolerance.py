"""Accuracy on request, and the error estimate."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    HARD_CASES,
    Problem,
    boundary_dofs,
    box,
    channels,
    constant,
    diffusion,
    inclusions,
    interpolate,
    paper,
)
from scipy.ndimage import gaussian_filter

import dolfinx_slod as slod


@pytest.mark.parametrize("case", HARD_CASES)
def test_tolerance_is_met(case):
    problem, coarse = HARD_CASES[case]()
    space = problem.space(coarse, tol=1e-4)
    shape = (space.partition.size, *problem.arguments[0].ufl_shape)
    assert space.dim <= 1.5 * np.prod(shape)
    assert problem.error(space.solve(problem.L)) <= 1e-4
    for seed in range(2):
        L = problem.cellwise_load(space, np.random.default_rng(seed).normal(size=shape))
        assert problem.error(space.solve(L), problem.solve_fine(L)) <= 1e-4
    eigenvalues = np.linalg.eigvalsh(space.matrix.getValues(*[range(space.dim)] * 2))
    assert eigenvalues[0] > 1e-12 * eigenvalues[-1]


@pytest.mark.parametrize(("tol", "layers"), [(1e-2, 2), (1e-4, 3)])
def test_a_benign_coefficient_gets_nothing_extra(tol, layers):
    space = paper().space((16, 16), tol=tol)
    assert space.dim == 256
    assert np.all(space.partition.layers == layers)


def test_work_goes_where_the_channels_are():
    problem = channels(1e7)
    space = problem.space((16, 16), tol=1e-4)
    partition = space.partition
    touched = (partition.layers > 3) | (partition.functions != 1)
    assert 0 < touched.mean() < 0.4
    assert np.all(np.abs(partition.centres[touched] - 0.55).min(axis=1) < 0.2)
    with pytest.raises(slod.SLODError, match="Collocation needs"):
        space.solve(problem.L, variant="collocation")


def test_a_source_in_a_single_cell_meets_it_too():
    blobs = gaussian_filter(np.random.default_rng(3).normal(size=(64, 64)), 2) > 0
    problem = diffusion(box(64), np.where(blobs, 1e6, 1.0))
    space = problem.space((16, 16), tol=1e-4)
    for cell in range(0, 256, 5):
        L = problem.cellwise_load(space, np.arange(256) == cell)
        assert problem.error(space.solve(L), problem.solve_fine(L)) <= 1e-4


def test_boundary_data():
    base = channels(1e6)
    bc = fem.dirichletbc(interpolate(base.V, lambda x: x[0] * x[1]), boundary_dofs(base.V))
    assert Problem(base.a, base.L, [bc]).slod_error((16, 16), tol=1e-4) <= 1e-4


def test_pure_neumann():
    base = diffusion(box(48), inclusions(48, 1e3, 5))
    space = Problem(base.a, base.L).space((8, 8), tol=1e-4)
    L = base.cellwise_load(space, np.repeat([1, -1], 32))
    corner = fem.locate_dofs_geometrical(base.V, lambda x: x[0] + x[1] < 1e-9)
    pinned = Problem(base.a, L, [fem.dirichletbc(constant(base.mesh, 0), corner, base.V)])
    assert pinned.error(space.solve(L)) <= 1e-4


def test_an_unreachable_tolerance_is_reported_with_the_figure():
    problem = paper(64)
    with pytest.warns(slod.SLODWarning, match=r"tol=1e-08 was not reached.*`layers`") as caught:
        space = problem.space((8, 8), 2, tol=1e-8)
    reached = float(str(caught[0].message).split("error is ")[1][:8])
    assert space.partition.layers.max() == 2
    assert 0.99 < reached / problem.error(space.solve(problem.L)) < 5


@pytest.mark.parametrize("case", HARD_CASES)
def test_estimate_is_a_lower_bound_within_root_two(case):
    problem, coarse = HARD_CASES[case]()
    space = problem.space(coarse, 2)
    uh = space.solve(problem.L, check=False)
    assert 2**-0.5 < space.estimate_error(problem.L, uh) / problem.error(uh) < 1.01


@pytest.mark.parametrize("options", [{"layers": 1}, {"layers": 3}, {"method": "lod"}])
def test_estimate_of_any_function(options):
    base = paper(64)
    x = ufl.SpatialCoordinate(base.mesh)
    bc = fem.dirichletbc(interpolate(base.V, lambda x: x[0]), boundary_dofs(base.V))
    problem = Problem(base.a, ufl.inner(ufl.sin(4 * x[1]), base.arguments[1]) * ufl.dx, [bc])
    space = problem.space((16, 16), **options)
    for uh in (space.solve(problem.L), fem.Function(base.V), interpolate(base.V, lambda x: x[0])):
        assert 2**-0.5 < space.estimate_error(problem.L, uh) / problem.error(uh) < 1.1
