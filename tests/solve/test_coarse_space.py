"""The space as a part: its matrices, its coarse solver and the preconditioner."""

import gc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from problems import (
    Problem,
    boundary_dofs,
    box,
    constant,
    diffusion,
    elasticity,
    integrate,
    paper,
    random_values,
)

import dolfinx_slod as slod


def fine_system(problem):
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(problem.a), bcs=problem.bcs)
    A.assemble()
    b = dolfinx.fem.petsc.assemble_vector(fem.form(problem.L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    for bc in problem.bcs:
        bc.set(b.array_w)
    return A, b


@pytest.mark.parametrize("kind", ["scalar", "vector", "floating"])
def test_matrices_are_the_galerkin_products(kind):
    problem = elasticity(box(24), random_values(24)) if kind == "vector" else paper(24)
    if kind == "floating":
        problem.bcs = []
    space, (A, b) = problem.space((6, 6), 1), fine_system(problem)
    P = space.prolongation
    assert P.getOwnershipRange() == A.getOwnershipRange()
    for matrix in (space.matrix, space.reduce(problem.a), space.reduce(fem.form(problem.a))):
        assert (matrix - A.ptap(P)).norm() < 1e-12 * matrix.norm()
    expected = P.createVecRight()
    P.multTranspose(b, expected)
    assert (space.reduce(problem.L) - expected).norm() < 1e-12 * expected.norm()
    column = P.getColumnVector(7).array_r
    assert np.allclose(space.basis_function(7).x.array[: len(column)], column)


def test_matrices_outlive_the_space_and_the_space_its_matrices():
    problem = paper(16)
    space = problem.space((4, 4), 3)
    space.matrix.destroy()
    matrix = space.matrix
    assert problem.error(space.solve(problem.L)) < 1e-10
    del space
    gc.collect()
    assert matrix.getDiagonal().sum() == pytest.approx(16)


@pytest.mark.parametrize("kind", ["zero data", "data", "floating", "vector"])
def test_averages_are_those_of_the_fine_scale_solution(kind):
    problem = elasticity(box(24), random_values(24)) if kind == "vector" else paper(24)
    if kind == "data":
        problem.bcs = [
            fem.dirichletbc(constant(problem.mesh, 0.3), boundary_dofs(problem.V), problem.V)
        ]
    if kind == "floating":
        problem.bcs = []
    space, shape = problem.space((4, 4), 1), problem.arguments[0].ufl_shape
    sources = np.random.default_rng(0).normal(size=(16, *shape, 2))
    sources -= sources.mean(axis=0)
    owned = space.partition.owned
    averages = space.solve_averages(sources[owned])
    assert np.allclose(space.solve_averages(sources[owned, ..., 1]), averages[..., 1])

    uh = space.solve(problem.cellwise_load(space, sources[..., 0]))
    weights = np.random.default_rng(1).normal(size=(16, *shape))
    weighted = problem.mesh.comm.allreduce(np.sum(weights[owned] * averages[..., 0])) / 16
    assert weighted == pytest.approx(
        integrate(ufl.action(problem.cellwise_load(space, weights), uh))
    )


def test_petsc_options_reach_the_coarse_solver():
    problem = paper(32)

    def solve(**options):
        return slod.LinearProblem(
            problem.a,
            problem.L,
            bcs=problem.bcs,
            coarse=(8, 8),
            layers=2,
            petsc_options_prefix="mine_",
            petsc_options=options,
        ).solve()

    direct = solve()
    assert problem.error(solve(ksp_type="cg", pc_type="jacobi", ksp_rtol=1e-11), direct) < 1e-9
    assert problem.error(solve(ksp_type="cg", pc_type="jacobi", ksp_rtol=0.3), direct) > 1e-3
    assert problem.error(solve(ksp_type="preonly", pc_type="lu"), direct) < 1e-12
    for preconditioner in ("gamg", "jacobi", "bjacobi"):  # Alone, each means an iteration.
        assert problem.error(solve(pc_type=preconditioner), direct) < 1e-8
    with pytest.raises(slod.SLODError, match="coarse solve failed with DIVERGED"):
        solve(ksp_type="cg", pc_type="none", ksp_max_it=1)
    with pytest.raises(slod.SLODError, match="petsc_options"):
        solve(pc_type="no_such_thing")
    assert not PETSc.Options().hasName("mine_pc_type")


def cg_iterations(problem, coarse):
    A, b = fine_system(problem)
    ksp, uh = PETSc.KSP().create(problem.mesh.comm), fem.Function(problem.V)
    problem.space(coarse, 2).configure_pc(ksp.getPC())
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-8)
    ksp.solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    assert problem.error(uh) < 1e-6
    return ksp.its


def test_preconditioner_is_scalable():
    counts = [cg_iterations(diffusion(box(8 * n), random_values(8 * n)), (n, n)) for n in (16, 32)]
    assert counts[1] <= counts[0] <= 25


@pytest.mark.parametrize("sign", [1, -1])
def test_preconditioner_follows_the_matrix_of_its_ksp(sign):
    base = paper(64)
    u, v = base.arguments
    factor, mass = constant(base.mesh, sign), constant(base.mesh, 0)
    problem = Problem(factor * base.a + mass * ufl.inner(u, v) * ufl.dx, base.L, base.bcs)
    space, uh = problem.space((8, 8), 2), fem.Function(problem.V)

    def new_ksp():
        ksp = PETSc.KSP().create(problem.mesh.comm)
        space.configure_pc(ksp.getPC())
        ksp.setType("cg" if sign > 0 else "gmres")
        ksp.setTolerances(rtol=1e-9)
        return ksp

    kept = new_ksp()
    changes = sign * np.array([(1, 0), (3, 0), (1e4, 0), (1e-3, 0), (1, 1e3)])
    unused = [new_ksp() for _ in changes]
    for new, (factor.value, mass.value) in zip(unused, changes, strict=True):
        A, b = fine_system(problem)
        for ksp in (new, kept):
            ksp.setOperators(A)
            ksp.solve(b, uh.x.petsc_vec)
        uh.x.scatter_forward()
        assert problem.error(uh, problem.solve_fine(problem.L)) < 1e-7
        assert kept.its == new.its <= 10


def test_preconditioner_for_elasticity():
    assert cg_iterations(elasticity(box(32), random_values(32)), (8, 8)) <= 25


@pytest.mark.parametrize("rtol", [1e-4, 1e-9])
def test_rtol_reaches_the_fine_solution(rtol):
    base = paper(64)
    x = ufl.SpatialCoordinate(base.mesh)
    problem = Problem(base.a, ufl.inner(ufl.sin(5 * x[0]), base.arguments[1]) * ufl.dx, base.bcs)
    assert problem.error(problem.space((8, 8), 1).solve(problem.L, rtol=rtol)) < rtol
