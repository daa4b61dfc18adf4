"""What stays refused although forms need not be definite."""

import numpy as np
import pytest
from equations import EQUATIONS, convection, named
from problems import constant
from ufl import dx, grad, inner

import dolfinx_slod as slod


@pytest.mark.parametrize(
    "name", named("convection", "cavity", "vibration", "impedance", "magnetic")
)
def test_a_negative_diffusion_coefficient(name):
    problem = EQUATIONS[name]()
    A = problem.coefficient
    A.x.array[A.function_space.tabulate_dof_coordinates().max(axis=1) < 0.1] *= -1
    with pytest.raises(slod.SLODError, match=r"negative.*in the cell at \(0\.0"):
        problem.linear_problem().solve()


@pytest.mark.parametrize("name", named("convection", "impedance", "magnetic"))
def test_steklov_modes(name):
    with pytest.raises(slod.SLODError, match=r"not symmetric, or not real.*'exact' or 'random'"):
        EQUATIONS[name]().space((8, 8), harmonics="steklov")


def test_convection_that_nothing_holds():
    problem = convection()
    problem.bcs = []
    with pytest.raises(slod.SLODError, match="singular"):
        problem.linear_problem().solve()


@pytest.mark.parametrize("options", [{}, {"coarse": (8, 8), "layers": 2}])
def test_convection_in_conservative_form_that_nothing_holds(options):
    problem = convection()
    u, v = problem.arguments
    a = problem.norm - inner(u * constant(problem.mesh, np.array([0.03, 0.0])), grad(v)) * dx
    with pytest.raises(slod.SLODError, match="singular"):
        slod.LinearProblem(a, problem.L, **options).solve()
