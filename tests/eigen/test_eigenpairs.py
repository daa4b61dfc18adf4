"""`eigenpairs` against SciPy on the fine matrices, closed forms and published values."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from everyday import functions, side
from problems import (
    Problem,
    box,
    clamp,
    diffusion,
    elasticity,
    inclusions,
    integrate,
    random_values,
    spe10,
)
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import eigsh
from stepping import matrix
from ufl import dx, grad, inner

import dolfinx_slod as slod


def mass(problem):
    return inner(*problem.arguments) * dx


def fine_values(problem, m, count, below):
    free = np.ones(problem.V.dofmap.index_map.size_local * problem.V.dofmap.index_map_bs, bool)
    for bc in problem.bcs:
        free[bc.dof_indices()[0]] = False
    A, M = (matrix(form)[free][:, free] for form in (problem.a, m))
    if free.sum() < 1000:
        return eigvalsh(A.toarray(), M.toarray())[:count]
    return np.sort(eigsh(A, count + 8, M, sigma=below, return_eigenvectors=False).real)[:count]


def free(problem):
    return Problem(problem.a, problem.L)


def potential(size, offset=0.0):
    problem = diffusion(box(64))
    values = slod.coefficient_from_array(problem.mesh, offset + size * random_values(32))
    return Problem(problem.a + values * inner(*problem.arguments) * dx, problem.L, problem.bcs)


def two_phases(contrast):
    return np.where(random_values(20) < 0.3, contrast, 1.0)


def plate():
    problem = elasticity(box((20, 20, 2), "hexahedron", (1.0, 1.0, 0.02)), np.ones((1, 1, 1)))
    return Problem(problem.a, problem.L, [side(problem.arguments[0])])


#: A problem, how many pairs, and a number below the least value.
CASES = {
    "rough": (lambda: diffusion(box(64), random_values(32)), 40, 0),
    "insulated": (lambda: free(diffusion(box(48, "triangle"), random_values(24))), 12, -1),
    "soft inclusions": (lambda: diffusion(box(64), inclusions(64, 1e-5, 1)), 15, 0),
    "stiff inclusions": (lambda: diffusion(box(64), inclusions(64, 1e6, 1)), 15, 0),
    "free solid": (lambda: free(elasticity(box(32), 0.1 + random_values(16))), 12, -1),
    "free composite": (lambda: free(elasticity(box(40), two_phases(2e4))), 8, -1),
    "insulated composite": (lambda: free(diffusion(box(64), two_phases(1e5))), 12, -1),
    "plate": (plate, 8, 0),
    "barriers": (lambda: potential(3e4), 10, 0),
    "wells": (lambda: potential(-3e4), 10, -3e4),
    "high potential": (lambda: potential(10, 1e6), 10, 1e6),
    "cube": (lambda: diffusion(box(12, "hexahedron")), 17, 0),
    "rod": (lambda: diffusion(box(300, "interval"), random_values(100, 1)), 30, 0),
    "all pairs": (lambda: diffusion(box(6), random_values(6)), 25, 0),
    "SPE10": (spe10, 20, 0),
}


@pytest.mark.serial
@pytest.mark.parametrize("name", CASES)
def test_each_value_meets_rtol(name):
    make, count, below = CASES[name]
    problem = make()
    values, _ = slod.eigenpairs(problem.a, mass(problem), count, bcs=problem.bcs)
    exact = fine_values(problem, mass(problem), count, below)
    assert values == pytest.approx(exact, rel=1e-4, abs=1e-9 * abs(exact[-1]))


@pytest.mark.serial
@pytest.mark.parametrize(
    "options", [{"rtol": 1e-9}, {"coarse": (2, 2), "sources": "constant"}], ids=str
)
def test_a_space_that_is_too_small_is_made_up_for(options):
    problem = diffusion(box(48), random_values(24))
    values, _ = slod.eigenpairs(problem.a, mass(problem), 10, bcs=problem.bcs, **options)
    assert values == pytest.approx(
        fine_values(problem, mass(problem), 10, 0), rel=options.get("rtol", 1e-4)
    )


@pytest.mark.parametrize("count", [1, 3])
def test_rigid_modes_alone(count):
    problem = elasticity(box(24), 0.1 + random_values(12))
    values, _ = slod.eigenpairs(problem.a, mass(problem), count, rtol=1e-6)
    assert values == pytest.approx(np.zeros(count), abs=1e-10)


def test_multiple_values_and_their_functions():
    problem = diffusion(box(16), degree=3)
    values, modes = slod.eigenpairs(problem.a, mass(problem), 8, bcs=problem.bcs)
    assert values / np.pi**2 == pytest.approx([2, 5, 5, 8, 10, 10, 13, 13], rel=1e-4)
    first, second = modes[1:3]
    assert integrate(inner(first, first) * dx) == pytest.approx(1)
    assert abs(integrate(inner(first, second) * dx)) < 1e-10
    assert problem.energy(modes[-1]) ** 2 == pytest.approx(values[-1])


def test_the_l_shaped_membrane():
    """Trefethen and Betcke's values. The mesh limits the first, whose mode is singular."""
    square = box(24, size=2.0)
    cells = mesh.locate_entities(square, 2, lambda x: np.minimum(x[0], x[1]) < 1 + 1e-9)
    problem = diffusion(mesh.create_submesh(square, 2, cells)[0], degree=3)
    values, _ = slod.eigenpairs(problem.a, mass(problem), 3, bcs=problem.bcs, rtol=1e-6)
    assert values[0] == pytest.approx(9.6397238440219, rel=4e-4)
    assert values[1:] == pytest.approx([15.1972519265, 2 * np.pi**2], rel=3e-6)


def condensate(half, cells):
    domain = box(cells, size=2.0 * half)
    domain.geometry.x[:, :2] -= half
    u, v = functions(domain, 3)
    return u, v, ufl.SpatialCoordinate(domain), [clamp(u.ufl_function_space())]


def test_the_ground_state_in_a_box():
    """The value is from moimmahauck/GPE_RT0."""
    u, v, _, bcs = condensate(8, 16)
    a = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    (value,), (state,) = slod.eigenpairs(
        a, inner(u, v) * dx, 1, bcs=bcs, reaction=lambda u: u**3, rtol=1e-6
    )
    assert value == pytest.approx(1.0857330249, abs=1e-6)
    energy = integrate(((inner(grad(state), grad(state)) + state**2) / 2 + state**4 / 4) * dx)
    assert energy == pytest.approx(0.5407229817, abs=1e-6)


def test_the_ground_state_in_four_wells():
    """The problem is that of JWAER/SLOD_BEC, and the value is by spectral elements."""
    u, v, x, bcs = condensate(6, 40)
    V = sum(s**2 / 2 + 4 * ufl.exp(-(s**2) / 2) for s in x)
    a = (inner(grad(u), grad(v)) / 2 + V * inner(u, v)) * dx
    values, _ = slod.eigenpairs(
        a, inner(u, v) * dx, 1, bcs=bcs, reaction=lambda u: 50 * u**3, rtol=1e-6
    )
    assert values == pytest.approx([7.8394035287], abs=1e-5)


def test_an_attraction_that_has_a_ground_state():
    """A soliton: u = sech(x) / √2 solves −u″ − 4u³ = −u."""
    domain = box(200, "interval", 40.0)
    u, v = functions(domain, 3)
    bcs = [clamp(u.ufl_function_space())]
    trap = 1e-9 * (ufl.SpatialCoordinate(domain)[0] - 20) ** 2
    a = (inner(grad(u), grad(v)) + trap * inner(u, v)) * dx
    values, _ = slod.eigenpairs(a, inner(u, v) * dx, 1, bcs=bcs, reaction=lambda u: -4 * u**3)
    assert values == pytest.approx([-1], rel=1e-4)


@pytest.mark.complex_build
def test_a_magnetic_field():
    problem = diffusion(box(30))
    u, v = problem.arguments
    x = ufl.SpatialCoordinate(problem.mesh)
    field = 10j * ufl.as_vector([0.5 - x[1], x[0] - 0.5])
    problem.a = inner(grad(u) + field * u, grad(v) + field * v) * dx
    values, _ = slod.eigenpairs(problem.a, mass(problem), 6, bcs=problem.bcs)
    assert values == pytest.approx(fine_values(problem, mass(problem), 6, 0), rel=1e-4)


def test_refusals():
    problem = diffusion(box(6))
    u, v = problem.arguments
    m = mass(problem)
    for arguments, options, message in [
        ((problem.a + inner(u.dx(0), v) * dx, m, 2), {}, "not symmetric"),
        ((problem.a, -m, 2), {}, "not positive definite"),
        ((problem.a, m, 26), {}, "only 25"),
        ((problem.a, m, 0), {}, "at least 1"),
        ((problem.a, m, 2), {"reaction": np.sin}, "`count` of 1"),
        ((problem.a, m, 1), {"reaction": lambda u: u * np.nan}, "NaN"),
        ((problem.a, m, 2), {"rtol": 2}, "between 0 and 1"),
    ]:
        with pytest.raises(slod.SLODError, match=message):
            slod.eigenpairs(*arguments, bcs=problem.bcs, **options)
