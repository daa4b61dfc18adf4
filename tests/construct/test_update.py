"""`SLODSpace.update` against a new build and the fine solution, on any number of ranks."""

import gc
import tracemalloc
import weakref

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from changes import (
    COARSE,
    convection,
    distance,
    elastic,
    fine_error,
    heat_step,
    neumann,
    scalar,
    scale,
)
from dolfinx import fem, mesh
from events import logged
from petsc4py import PETSc
from problems import boundary_dofs, box, diffusion, interpolate

import dolfinx_slod as slod
from dolfinx_slod.coarse.matrices import mended_matrix
from dolfinx_slod.patches.loop import PatchLoop


def assert_as_new(problem, space, layers=1, coarse=COARSE, **options):
    new = problem.space(coarse, layers, **options)
    assert space.dim == new.dim
    solutions = [each.solve(problem.L, check=False) for each in (space, new)]
    assert distance(problem, *solutions) < 1e-8


def assert_equal_matrices(first, second):
    difference = first.copy()
    difference.axpy(-1, second, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    assert difference.norm() < 1e-8 * second.norm()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (scalar, {"layers": 2}),
        (scalar, {"sources": "quadratic"}),
        (scalar, {"method": "lod"}),
        (scalar, {"method": "lod-stabilized"}),
        (scalar, {"method": "slod-grouped"}),
        (scalar, {"harmonics": "random"}),
        (scalar, {"harmonics": "steklov"}),
        (elastic, {"sources": "linear"}),
        (neumann, {}),
        (convection, {}),
    ],
)
def test_an_update_gives_the_space_of_a_new_build(make, options):
    options = {"layers": 1} | options
    problem = make()
    space = problem.space(COARSE, **options)
    assert space.update() == 0
    scale(problem.coefficient, 30)
    with pytest.raises(slod.SLODError, match=r"update\(\)"):
        space.solve(problem.L)
    assert space.update() >= 1
    assert_as_new(problem, space, **options)
    scale(problem.coefficient, 0.05, centre=(0.75, 0.75))  # Where four coarse cells meet.
    assert space.update() >= 4
    assert_as_new(problem, space, **options)


def test_only_the_patches_that_hold_a_change_are_solved(monkeypatch):
    problem = scalar()
    space = problem.space(COARSE, 1)
    patches = []
    patch = PatchLoop._patch
    monkeypatch.setattr(PatchLoop, "_patch", lambda *args: patches.append(1) or patch(*args))
    scale(problem.coefficient, 30)
    assert space.update() == 1
    assert problem.mesh.comm.allreduce(len(patches)) == 9


def test_a_change_on_one_rank_is_followed_by_all():
    problem = scalar()
    space = problem.space(COARSE, 1)
    comm = problem.mesh.comm
    for rank in range(comm.size):
        if comm.rank == rank:
            problem.coefficient.x.array[0] *= 7
        assert space.update() == 1
        assert_as_new(problem, space)


def test_a_continuous_coefficient_on_agglomerates_with_a_robin_term():
    domain = box(24, "triangle")
    A = interpolate(fem.functionspace(domain, ("Lagrange", 2)), lambda x: 1 + x[0] * x[1])
    problem = diffusion(domain, A, degree=2)
    problem.a += A * ufl.inner(*problem.arguments) * ufl.ds
    problem.bcs = []
    space = problem.space(30, 1)
    scale(A, 1.5, centre=(0, 0.4), reach=0.05)
    assert 0 < space.update() < 6
    assert_as_new(problem, space, coarse=30)


def test_terms_on_tagged_cells():
    problem = scalar()
    left = mesh.locate_entities(problem.mesh, 2, lambda x: x[0] < 0.33)
    dx = ufl.Measure("dx", subdomain_data=mesh.meshtags(problem.mesh, 2, left, 1))
    problem.a += 50 * problem.coefficient * ufl.inner(*problem.arguments) * dx(1)
    space = problem.space(COARSE, 1)
    scale(problem.coefficient, 30)
    assert space.update() == 1
    assert_as_new(problem, space)


def test_a_constant_changes_every_cell_and_may_make_waves():
    problem, dt = heat_step()
    space = problem.space(COARSE, 1)
    for value in (0.1, -0.5):
        dt.value = value
        scale(problem.coefficient, 2)
        assert space.update() == 64
        assert_as_new(problem, space)


def test_a_moved_mesh():
    problem = scalar()
    space = problem.space(COARSE, 1)
    problem.mesh.geometry.x[:, 0] *= 1.5
    assert space.update() == 64
    assert_as_new(problem, space)


def test_a_region_turns_zero_and_comes_back():
    problem = scalar()
    problem.L = problem.coefficient * ufl.inner(1, problem.arguments[1]) * ufl.dx
    space = problem.space(COARSE, 1)
    values = problem.coefficient.x.array.copy()
    scale(problem.coefficient, 0, reach=0.05)
    assert space.update() == 1
    assert_as_new(problem, space)
    problem.coefficient.x.array[:] = values
    assert space.update() == 1
    assert_as_new(problem, space)


def test_a_defect_in_a_periodic_medium():
    problem = diffusion(box(32), np.tile([[1, 5], [3, 9.0]], (8, 8)))
    space = problem.space(COARSE, 1, periodic=True)
    scale(problem.coefficient, 30)
    assert space.update() == 1
    assert_as_new(problem, space)


def test_the_tolerance_holds_after_each_update():
    problem = scalar()
    space = problem.space(COARSE, tol=1e-3)
    for factor, reach in ((3, 0.03), (1e5, 0.15), (1e-7, 0.1)):
        scale(problem.coefficient, factor, reach=reach)
        space.update()
        values = np.random.default_rng(0).standard_normal(64)
        problem.L = problem.cellwise_load(space, values)
        assert fine_error(problem, space.solve(problem.L)) < 1e-3


@pytest.mark.parametrize("options", [{"layers": 1, "sources": "linear"}, {"tol": 1e-3}])
def test_a_loaded_space(folder, options):
    problem = scalar()
    problem.space(COARSE, **options).save(folder / "space.h5")
    space = slod.SLODSpace.load(folder / "space.h5", problem.a, bcs=problem.bcs)
    scale(problem.coefficient, 30)
    assert space.update() == 1
    space.save(folder / "space.h5")
    for each in (space, slod.SLODSpace.load(folder / "space.h5", problem.a, bcs=problem.bcs)):
        if "tol" in options:
            assert fine_error(problem, each.solve(problem.L)) < 1e-3
        else:
            assert_as_new(problem, each, **options)


def test_the_coarse_matrix_is_mended_when_patches_grow():
    problem = scalar()
    small, large = (problem.space(COARSE, layers)._handle.solver.space for layers in (1, 2))
    old = small.galerkin.matrix.matrix
    mended = mended_matrix(old, large.basis, large.problem.operator, np.arange(large.basis.dim))
    assert_equal_matrices(mended, large.galerkin.matrix.matrix)


def test_matrices_correctors_and_averages_follow():
    problem = scalar()
    data = interpolate(problem.V, lambda x: np.sin(5 * x[0]) + x[1])
    problem.bcs = [fem.dirichletbc(data, boundary_dofs(problem.V))]
    space = problem.space(COARSE, 1)
    sources = np.ones(len(space.partition.owned))
    prolongation = space.prolongation
    matrix = space.matrix
    space.solve(problem.L, check=False)
    space.solve_averages(sources)
    sigma = space.sigma.copy()

    scale(problem.coefficient, 30, centre=(0.0625, 0.4375))
    space.update()
    new = problem.space(COARSE, 1)
    assert_equal_matrices(prolongation, new.prolongation)
    assert_equal_matrices(matrix, new.matrix)
    assert_as_new(problem, space)
    assert space.solve_averages(sources) == pytest.approx(new.solve_averages(sources), rel=1e-8)
    assert space.sigma == pytest.approx(new.sigma, rel=1e-5)
    assert problem.mesh.comm.allreduce(np.abs(space.sigma - sigma).sum()) > 0


def test_held_matrices_that_cannot_follow_are_spoilt_with_a_warning():
    problem = scalar()
    problem.L = problem.coefficient * ufl.inner(1, problem.arguments[1]) * ufl.dx
    space = problem.space(COARSE, 1)
    matrix = space.matrix
    scale(problem.coefficient, 0, reach=0.06)  # A whole coarse cell, which loses its function.
    with pytest.warns(slod.SLODWarning, match="Ask the space for them again"):
        space.update()
    assert np.isnan(matrix.getDiagonal().array).all()
    assert_equal_matrices(space.matrix, problem.space(COARSE, 1).matrix)


def test_a_configured_pc_follows():
    problem = scalar()
    form = fem.form(problem.a)
    A = dolfinx.fem.petsc.assemble_matrix(form, bcs=problem.bcs)
    A.assemble()
    result, load = A.createVecs()
    load.set(1)

    def configured(space):
        pc = PETSc.PC().create(A.comm)
        pc.setOperators(A)
        space.configure_pc(pc)
        return pc

    space = problem.space(COARSE, 1)
    pc = configured(space)
    pc.apply(load, result)
    scale(problem.coefficient, 1000)
    A.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(A, form, bcs=problem.bcs)
    A.assemble()
    space.update()
    pc.apply(load, result)
    expected = result.duplicate()
    configured(problem.space(COARSE, 1)).apply(load, expected)
    assert (result - expected).norm() < 1e-8 * expected.norm()


@pytest.mark.parametrize(("factor", "cause"), [(np.nan, "NaN"), (-1, "negative")])
def test_a_failed_update_leaves_the_space_as_it_was(factor, cause):
    problem = scalar()
    space = problem.space(COARSE, 1)
    before = space.solve(problem.L, check=False)
    values = problem.coefficient.x.array.copy()
    scale(problem.coefficient, factor)
    with pytest.raises(slod.SLODError, match=cause):
        space.update()
    problem.coefficient.x.array[:] = values
    assert distance(problem, space.solve(problem.L, check=False), before) == 0
    scale(problem.coefficient, 30, centre=(0.8125, 0.8125))
    assert space.update() == 1
    assert_as_new(problem, space)


def test_many_updates_leave_no_drift_and_no_garbage():
    problem = scalar(16)
    space = problem.space((4, 4), 1)
    first = weakref.ref(space._handle.solver.space)
    rng = np.random.default_rng(0)

    def memory_after(updates):
        for _ in range(updates):
            scale(problem.coefficient, 10 ** rng.uniform(-1, 1), rng.random(2), reach=0.05)
            space.update()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    memory_after(20)
    tracemalloc.start()
    try:
        early = memory_after(4)
        late = memory_after(12)
    finally:
        tracemalloc.stop()
    assert first() is None
    assert (
        late - early < space._handle.solver.space.basis.nbytes * 4
    )  # Keeping each would make it 12.
    assert_as_new(problem, space, coarse=(4, 4))


def test_a_contrast_that_has_grown_costs_one_estimate_and_no_more(caplog):
    problem = scalar()
    space = problem.space(COARSE, 2)
    space.solve(problem.L)
    with logged(caplog, problem) as count:
        for factor in (1e6, 0.9, 1.1, 0.9):
            scale(problem.coefficient, factor)
            space.update()
            assert fine_error(problem, space.solve(problem.L)) < 0.05
    assert count("Estimated") == 1
