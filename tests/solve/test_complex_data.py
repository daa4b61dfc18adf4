"""Complex loads and boundary values for a real operator."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import Problem, boundary_dofs, constant, interpolate, paper

import dolfinx_slod as slod

pytestmark = pytest.mark.complex_build


def test_both_parts_are_solved_for():
    base = paper(32)
    data = interpolate(base.V, lambda x: x[0] + 2j * x[1])
    L = ufl.inner(constant(base.mesh, 1 - 3j), base.arguments[1]) * ufl.dx
    problem = Problem(base.a, L, [fem.dirichletbc(data, boundary_dofs(base.V))])
    space = problem.space((8, 8), 2)
    uh = space.solve(L)
    assert 0 < problem.error(uh) < 2e-3
    assert space.estimate_error(L, uh) == pytest.approx(problem.error(uh), rel=0.3)
    uh = slod.LinearProblem(problem.a, L, bcs=problem.bcs).solve()
    assert np.allclose(uh.x.array, problem.fine.x.array, rtol=0, atol=1e-4)
