"""No threshold changes the problem: terms that rounding would drown, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from everyday import conduction, functions, grains, side
from problems import Problem, box, constant, integrate, paper
from truth import Truth
from ufl import dx, grad, inner

import dolfinx_slod as slod


def strips(domain, *values):
    return slod.coefficient_from_array(domain, np.array([values], dtype=float))


def strip_problem(k, c, f, held=None, cells=64):
    """Vertical strips of conductivity, reaction and source, with a value `held` on the left."""
    domain = box(cells)
    u, v = functions(domain)
    a = conduction(u, v, strips(domain, *k)) + strips(domain, *c) * inner(u, v) * dx
    return Problem(a, inner(strips(domain, *f), v) * dx, [] if held is None else [side(u, held)])


def ends(uh):
    own = [uh.x.array.real.min(initial=np.inf), -uh.x.array.real.max(initial=-np.inf)]
    low, minus_high = np.min(uh.function_space.mesh.comm.allgather(own), axis=0)
    return low, -minus_high


#: The arguments of `strip_problem`, and the least and the largest value of its solution.
CLOSED_FORMS = {
    "reaction in a conductor": (
        ([1, 1e8, 1e8, 1e8], [1], [0], 1),
        (1 / (np.cosh(0.25) + 0.75 * np.sinh(0.25)), 1),
    ),
    "weak reaction and offset": (([1], [1e-9], [1e-3], 1e5), (1e5, 1e5 + 4.5e-4)),
    "two conductors": (([1e8, 1, 1, 1e8], [1, 0, 0, 1], [1, 0, 0, 0]), (8 / 17, 9 / 17)),
    "negative reaction": (([1, 1e8, 1e8, 1e8], [0, -10, -10, -10], [1], 0), (-0.25, 0)),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_weak_terms_count(case):
    arguments, (low, high) = CLOSED_FORMS[case]
    problem = strip_problem(*arguments)
    uh = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs).solve()
    assert ends(uh) == pytest.approx((low, high), abs=1e-4 * (high - low))


@pytest.mark.parametrize("options", [{}, {"layers": 2}], ids=str)
def test_a_heat_step_at_rest_stays_there(options):
    problem = strip_problem([1, 1e8, 1e8, 1e8], [1], [300], 300)
    uh = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, **options).solve()
    assert ends(uh) == pytest.approx((300, 300), rel=1e-12)


@pytest.mark.parametrize("case", ["reaction in a conductor", "two conductors"])
def test_the_methods_own_solution_keeps_them_too(case):
    arguments, (low, high) = CLOSED_FORMS[case]
    problem = strip_problem(*arguments)
    uh = problem.space((4, 4), 3).solve(problem.L)
    assert ends(uh) == pytest.approx((low, high), abs=2e-3 * (high - low))


def test_a_weak_foundation_carries_a_stiff_free_body():
    domain = box(24)
    u, v = functions(domain, vector=True)
    x = ufl.SpatialCoordinate(domain)
    motion = ufl.as_vector([3 - x[1], 1 + x[0]])
    weak = constant(domain, 1e-13)
    a = inner(ufl.sym(grad(u)), grad(v)) * dx + weak * inner(u, v) * dx
    uh = slod.LinearProblem(a, weak * inner(motion, v) * dx).solve()
    assert integrate(inner(uh - motion, uh - motion) * dx) < 1e-20


@pytest.mark.parametrize("size", [1e-165, 1e-300, 1e200])
def test_a_load_of_any_size(size):
    problem = paper(32)
    load = inner(constant(problem.mesh, size), problem.arguments[1]) * dx
    linear = slod.LinearProblem(problem.a, load, bcs=problem.bcs)
    uh = linear.solve()
    uh.x.array[:] /= size
    assert problem.error(uh) <= linear.error <= 1e-5


@pytest.mark.serial
def test_the_error_holds_where_a_direct_solver_is_off():
    problem = grains(1e-12, 64)
    truth = Truth(problem.a, problem.L, problem.bcs, problem.a)
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, rtol=1e-6)
    error = truth.errors(linear.solve().x.array)[0]
    assert error <= linear.error <= 1e-6 < truth.errors(problem.fine.x.array).max()


@pytest.mark.serial
def test_the_error_counts_the_rounding_of_an_offset():
    problem = strip_problem([1], [0], [1e-3], 1e7)
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, rtol=1e-7)
    with pytest.warns(slod.SLODWarning, match="Subtract the offset"):
        uh = linear.solve()
    error = Truth(problem.a, problem.L, problem.bcs, problem.a, 1e7).errors(uh.x.array)[0]
    assert 1e-7 < error <= linear.error < 20 * error


def test_a_solution_without_energy():
    domain = box(16)
    u, v = functions(domain, vector=True)
    turn = fem.Function(u.ufl_function_space())
    turn.interpolate(lambda x: np.array([-x[1], x[0]]))
    bcs = [fem.dirichletbc(turn, side(u).dof_indices()[0][::2] // 2)]
    nothing = inner(constant(domain, [0, 0]), v) * dx
    uh = slod.LinearProblem(inner(ufl.sym(grad(u)), grad(v)) * dx, nothing, bcs=bcs).solve()
    assert np.abs(uh.x.array - turn.x.array).max(initial=0) < 1e-10


def test_newtons_method_without_a_dirichlet_condition():
    domain = box(32, "triangle")
    u, v = functions(domain)
    w = fem.Function(u.ufl_function_space())
    x = ufl.SpatialCoordinate(domain)
    F = ((1 + inner(grad(w), grad(w))) * inner(grad(w), grad(v)) - 10 * (x[0] - 0.5) * v) * dx
    step = slod.LinearProblem(ufl.derivative(F, w, u), -F)
    for _ in range(12):
        w.x.array[:] += step.solve().x.array
    assert np.ptp(ends(w)) == pytest.approx(0.577292, abs=1e-6)


def test_prisms():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 6, 6, 6, mesh.CellType.prism)
    u, v = functions(domain)
    uh = slod.LinearProblem(inner(grad(u), grad(v)) * dx, v * dx, bcs=[side(u, axis=2)]).solve()
    assert ends(uh) == pytest.approx((0, 0.5), abs=1e-5)
