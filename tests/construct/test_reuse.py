"""`LinearProblem` while its coefficients change, on any number of ranks."""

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
from dolfinx import fem
from events import logged
from problems import boundary_dofs, box, constant, diffusion, interpolate

import dolfinx_slod as slod


def linear_problem(problem, **options):
    return slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse=COARSE, **options)


def jiggle(coefficient, spread, seed):
    """Multiply each value by a factor between 1 / spread and spread."""
    x = coefficient.function_space.tabulate_dof_coordinates()
    coefficient.x.array[:] *= spread ** np.sin(1e3 * (seed + 1) * (x[:, 0] + 37 * x[:, 1] ** 2))


@pytest.mark.parametrize("make", [scalar, elastic, neumann, convection])
def test_mild_changes_keep_the_basis_and_meet_rtol(make, caplog):
    problem = make()
    solver = linear_problem(problem, rtol=1e-6)
    solver.solve()
    with logged(caplog, problem) as count:
        for seed in range(3):
            jiggle(problem.coefficient, 1.4, seed)
            error = fine_error(problem, solver.solve())
            assert error <= 1e-6
            assert error <= solver.error or make is convection
    assert count("Renewing") == 0


def test_new_time_steps():
    problem, dt = heat_step()
    solver = linear_problem(problem)
    for value in (0.01, 0.02, 0.005, 1e-6, 1e3):
        dt.value = value
        assert fine_error(problem, solver.solve()) <= 1e-5


def test_picard_steps_get_cheaper_as_they_converge():
    problem = scalar()
    u, v = problem.arguments
    uh = fem.Function(problem.V)
    last = fem.Function(problem.V)
    problem.a = (1 + last**2) * problem.coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    data = interpolate(problem.V, lambda x: 1 + x[0])
    problem.bcs = [fem.dirichletbc(data, boundary_dofs(problem.V))]
    solver = linear_problem(problem, u=uh, rtol=1e-8)
    steps = []
    for _ in range(12):
        last.x.array[:] = uh.x.array
        solver.solve()
        steps.append(solver.solver.getIterationNumber())
    assert fine_error(problem, uh) <= 1e-8
    assert steps[-1] <= steps[0] / 2


@pytest.mark.parametrize("size", [0, 1e-20, -1e20])
def test_the_last_solution_does_not_mislead_after_a_new_load(size):
    problem = scalar()
    f = constant(problem.mesh, 1)
    problem.L = ufl.inner(f, problem.arguments[1]) * ufl.dx
    solver = linear_problem(problem)
    solver.solve()
    jiggle(problem.coefficient, 1.2, 0)
    f.value = size
    uh = solver.solve()
    assert fine_error(problem, uh) <= 1e-5 if size else not uh.x.array.any()


@pytest.mark.parametrize("make", [scalar, elastic, neumann])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_a_kept_preconditioner_still_bounds_the_error(make, factor, caplog):
    problem = make()
    solver = linear_problem(problem)
    solver.solve()
    jiggle(problem.coefficient, 1.8, 0)
    problem.coefficient.x.array[:] *= factor
    with logged(caplog, problem) as count:
        assert fine_error(problem, solver.solve()) <= solver.error <= 1e-5
    assert count("Setting up") == 0


def test_no_preconditioner_is_kept_where_the_diagonal_hides_a_softening(caplog):
    problem = scalar()
    u, v = problem.arguments
    k = constant(problem.mesh, np.eye(2))
    problem.a = problem.coefficient * ufl.inner(k * ufl.grad(u), ufl.grad(v)) * ufl.dx
    solver = linear_problem(problem)
    solver.solve()
    k.value = np.diag([2, 1e-4])
    with logged(caplog, problem) as count:
        assert fine_error(problem, solver.solve()) <= 1e-5
    assert count("Setting up") >= 1


def test_a_new_time_step_keeps_the_preconditioner(caplog):
    problem, dt = heat_step()
    solver = linear_problem(problem)
    solver.solve()
    dt.value = 0.02
    with logged(caplog, problem) as count:
        assert fine_error(problem, solver.solve()) <= 1e-5
    assert count("Setting up") == 0


def cube():
    return diffusion(box(8, "hexahedron"), np.ones((8, 8, 8)))


@pytest.mark.parametrize(
    ("make", "coarse"), [(scalar, COARSE), (convection, COARSE), (cube, (2, 2, 2))]
)
def test_violent_changes_meet_rtol(make, coarse):
    problem = make()
    solver = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse=coarse)
    solver.solve()
    for seed in range(3):
        jiggle(problem.coefficient, 5, seed)
        assert fine_error(problem, solver.solve()) <= 1e-5
    scale(problem.coefficient, 1e-6, reach=0.2)
    assert fine_error(problem, solver.solve()) <= 1e-5


def test_a_basis_that_costs_many_steps_is_renewed(caplog):
    problem = elastic()
    solver = linear_problem(problem, rtol=1e-8)
    solver.solve()
    with logged(caplog, problem) as count:
        for seed in range(8):
            jiggle(problem.coefficient, 30, seed)
            solver.solve()
    assert 1 <= count("Renewing") < 8
    assert fine_error(problem, solver.u) <= 1e-5


def test_coefficients_that_return_find_their_basis_again():
    problem = scalar()
    solver = linear_problem(problem)
    first = solver.solve().copy()
    values = problem.coefficient.x.array.copy()
    jiggle(problem.coefficient, 2, 0)
    solver.solve()
    problem.coefficient.x.array[:] = values
    assert distance(problem, solver.solve(), first) < 1e-4
    new = problem.space(COARSE).solve(problem.L, check=False)
    assert distance(problem, solver.space.solve(problem.L, check=False), new) < 1e-8


def test_the_methods_own_solution_is_that_of_a_new_build():
    problem = scalar()
    solver = linear_problem(problem, layers=2)
    solver.solve()
    scale(problem.coefficient, 3)
    assert distance(problem, solver.solve(), problem.space(COARSE, 2).solve(problem.L)) < 1e-8


def test_a_tolerance_holds_for_the_problem_and_for_its_space():
    problem = scalar()
    solver = linear_problem(problem, tol=1e-3)
    solver.solve()
    jiggle(problem.coefficient, 3, 0)
    assert fine_error(problem, solver.solve()) <= 1e-3
    assert fine_error(problem, solver.space.solve(problem.L)) <= 1e-3


def test_a_nan_is_refused_and_the_problem_goes_on():
    problem = scalar()
    solver = linear_problem(problem)
    solver.solve()
    values = problem.coefficient.x.array.copy()
    scale(problem.coefficient, np.nan)
    with pytest.raises(slod.SLODError, match="NaN"):
        solver.solve()
    problem.coefficient.x.array[:] = 2 * values
    assert fine_error(problem, solver.solve()) <= 1e-5


def test_a_moved_mesh():
    problem = scalar()
    solver = linear_problem(problem)
    solver.solve()
    problem.mesh.geometry.x[:, 0] *= 1.5
    assert fine_error(problem, solver.solve()) <= 1e-5


@pytest.mark.parametrize("options", [{}, {"layers": 2}])
def test_one_rank_may_print_the_space(options):
    problem = scalar()
    solver = linear_problem(problem, **options)

    def print_on_one_rank():
        if problem.mesh.comm.rank == 0:
            assert "dim=64" in repr(solver.space)

    for seed in range(2):
        solver.solve()
        print_on_one_rank()
        jiggle(problem.coefficient, 1.4, seed)
        print_on_one_rank()
    solver.solve()
    print_on_one_rank()
    new = problem.space(COARSE).solve(problem.L, check=False)
    assert distance(problem, solver.space.solve(problem.L, check=False), new) < 1e-8


@pytest.mark.parametrize("solved", [False, True])
def test_the_space_is_a_new_one_that_fits_after_a_change_on_one_rank(solved):
    problem = scalar()
    comm = problem.mesh.comm
    solver = linear_problem(problem)
    solver.solve()
    for rank in range(comm.size):
        old = solver.space
        assert solver.space is old
        if comm.rank == rank:
            problem.coefficient.x.array[:5] *= 3
        if solved:
            solver.solve()
        space = solver.space
        new = problem.space(COARSE).solve(problem.L, check=False)
        assert distance(problem, space.solve(problem.L, check=False), new) < 1e-8
        assert space is not old or comm.rank != rank
        assert solver.space is space
        solver.solve()
        assert solver.space is space
