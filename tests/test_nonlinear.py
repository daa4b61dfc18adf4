"""`NonlinearProblem` beside DOLFINx's own, on any number of ranks."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from events import logged
from everyday import functions, rough, side
from petsc4py import PETSc
from problems import Problem, box, clamp, integrate, paper
from ufl import dx, grad, inner

import dolfinx_slod as slod

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
TIGHT = {"snes_rtol": 1e-10}
needs_snes = pytest.mark.skipif(
    dolfinx.__version__.startswith("0.9."), reason="DOLFINx has no SNES"
)


def unknown(cells=32, vector=False):
    domain = box(cells)
    trial, v = functions(domain, vector=vector)
    return fem.Function(trial.ufl_function_space()), v, trial, rough(domain, 16)


def semilinear():
    u, v, _, k = unknown()
    return (
        (inner(k * grad(u), grad(v)) + inner(100 * u**3 - 5, v)) * dx,
        u,
        [clamp(u.function_space)],
    )


def quasilinear():
    u, v, trial, k = unknown()
    return (
        inner(k * (1 + 10 * u**2) * grad(u), grad(v)) * dx,
        u,
        [side(trial), side(trial, 1, far=True)],
    )


def hyperelastic():
    """A neo-Hookean block that is squeezed and sheared."""
    u, v, trial, k = unknown(24, vector=True)
    F = ufl.Identity(2) + grad(u)
    energy = (0.2 + k) * (inner(F, F) / 2 - ufl.ln(ufl.det(F)) + 2 * ufl.ln(ufl.det(F)) ** 2) * dx
    return ufl.derivative(energy, u, v), u, [side(trial), side(trial, -0.08, far=True)]


def distance(u, other):
    return np.sqrt(integrate(inner(u - other, u - other) * dx) / integrate(inner(u, u) * dx))


@needs_snes
@pytest.mark.parametrize("make", [semilinear, quasilinear, hyperelastic])
def test_it_finds_what_dolfinx_finds(make):
    F, u, bcs = make()
    theirs = dolfinx.fem.petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options_prefix="fine_", petsc_options=LU | TIGHT
    )
    exact = theirs.solve().copy()
    for start in (0, 0.9):  # From the second, a squeezed block has cells of negative stiffness.
        u.x.array[:] = start * exact.x.array
        ours = slod.NonlinearProblem(F, u, bcs=bcs, petsc_options=TIGHT)
        assert ours.solve() is u
        assert distance(exact, u) < 1e-8
        assert 0 < ours.solver.its <= theirs.solver.its + 1
        assert ours.solver.getLinearSolveIterations() <= 25 * ours.solver.its


def test_options_and_monitors_reach_the_snes(caplog):
    F, u, bcs = semilinear()
    problem = slod.NonlinearProblem(
        F,
        u,
        bcs=bcs,
        petsc_options_prefix="mine_",
        petsc_options={"snes_max_it": 2, "snes_linesearch_type": "basic"},
    )
    norms = []
    problem.solver.setMonitor(lambda snes, step, norm: norms.append(norm))
    with pytest.warns(slod.SLODWarning, match="DIVERGED_MAX_IT"):
        problem.solve()
    assert isinstance(problem.solver, PETSc.SNES)
    assert len(norms) == 3
    assert problem.A.getOptionsPrefix() == "mine_A_"
    with logged(caplog, Problem(ufl.derivative(F, u), None)) as count:
        slod.NonlinearProblem(F, u, bcs=bcs, petsc_options=LU).solve()
    assert count("Built") == 0


def test_the_space_is_kept_while_it_serves_and_then_renewed(caplog):
    u, v, _, k = unknown(48)
    F = (inner(k * grad(u), grad(v)) + inner(u**3 - 5, v)) * dx
    problem = slod.NonlinearProblem(F, u, bcs=[clamp(u.function_space)])
    with logged(caplog, Problem(ufl.derivative(F, u), None)) as count:
        problem.solve()
        k.x.array[:] *= 3
        problem.solve()
        assert (count("Built"), count("Renewing")) == (1, 0)
        x = k.function_space.tabulate_dof_coordinates()
        k.x.array[:] = np.where(np.sin(40 * x[:, 0]) * np.sin(47 * x[:, 1]) > 0.3, 1e6, 1)
        for _ in range(4):
            u.x.array[:] = 0
            problem.solve()
    assert count("Renewing") >= 1


@needs_snes
def test_our_preconditioner_under_cg_in_dolfinxs_own_problem():
    F, u, bcs = semilinear()
    options = {"ksp_type": "cg", "snes_error_if_not_converged": True}
    theirs = dolfinx.fem.petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options_prefix="cg_", petsc_options=options
    )
    slod.SLODSpace(ufl.derivative(F, u), bcs=bcs).configure_pc(theirs.solver.getKSP().getPC())
    found = theirs.solve().copy()
    u.x.array[:] = 0
    assert distance(found, slod.NonlinearProblem(F, u, bcs=bcs, petsc_options=LU).solve()) < 1e-6


def test_a_periodic_problem():
    u, v = functions(box((16, 2)), 3)
    u = fem.Function(u.ufl_function_space())
    exact = 1 + ufl.sin(2 * np.pi * ufl.SpatialCoordinate(u.function_space.mesh)[0]) / 2
    F = (inner(grad(u - exact), grad(v)) + inner(u + u**3 - exact - exact**3, v)) * dx
    slod.NonlinearProblem(F, u, bcs=[slod.PeriodicBC(u.function_space)]).solve()
    assert distance(u, exact) < 1e-5


def test_linear_problems_have_dolfinxs_habits():
    problem = paper(32)
    u = fem.Function(fem.functionspace(problem.mesh, ("Lagrange", 1)))
    linear = slod.LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, u=u, petsc_options_prefix="my_"
    )
    assert problem.error(linear.solve(), problem.fine) < 1e-5
    assert linear.P_mat is None
    assert (linear.A.getOptionsPrefix(), linear.b.getOptionsPrefix()) == ("my_A_", "my_b_")
    residual = linear.b - linear.A * linear.x
    assert linear.solver.getResidualNorm() == pytest.approx(residual.norm(), rel=1e-4)
