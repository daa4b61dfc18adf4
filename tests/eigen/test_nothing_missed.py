"""Spectra that a coarse space does not see, against dense or closed-form values."""

import dolfinx.fem.petsc
import generator_eigen
import numpy as np
import pytest
import ufl
from dolfinx import fem
from events import logged
from everyday import conduction, functions, rough
from problems import Problem, box, clamp, diffusion, elasticity, random_values
from scipy.linalg import eigh
from stepping import matrix
from ufl import dx, inner

import dolfinx_slod as slod
from dolfinx_slod.linalg.direct import negative_eigenvalues

serial = pytest.mark.serial


def dense(forms, bcs=()):
    matrices = [matrix(form).toarray().real for form in forms]
    fixed = [dof for bc in bcs for dof in bc.dof_indices()[0]]
    free = np.setdiff1d(np.arange(len(matrices[0])), fixed)
    return [whole[np.ix_(free, free)] for whole in matrices], free


def dense_values(a, m, bcs=()):
    return eigh(*dense((a, m), bcs)[0], eigvals_only=True)


@serial
@pytest.mark.parametrize("seed", range(3))
def test_one_soft_pore_among_many_has_a_low_mode(seed):
    rng = np.random.default_rng(seed)
    values = np.ones((40, 40))
    softness = 79 / (6 * 40**2) * np.append(0.9, rng.uniform(1.15, 2, 24))
    for soft, (i, j) in zip(rng.permutation(softness), np.ndindex(5, 5), strict=True):
        values[4 + 7 * i : 6 + 7 * i, 4 + 7 * j : 6 + 7 * j] = soft
    problem = diffusion(box(40), values)
    m = inner(*problem.arguments) * dx
    found, _ = slod.eigenpairs(problem.a, m, 4, bcs=problem.bcs, rtol=1e-2)
    assert found == pytest.approx(dense_values(problem.a, m, problem.bcs)[:4], rel=1e-2)


@pytest.mark.parametrize("options", [{}, {"coarse": (4, 4)}], ids=str)
def test_a_cluster_of_many_equal_values(options):
    """In the H¹ seminorm, any function inside the softest block has its conductivity."""
    problem = diffusion(box(24), np.array([[0.1, 1], [1, 0.5]]))
    seminorm = conduction(*problem.arguments, 1)
    values, _ = slod.eigenpairs(problem.a, seminorm, 5, bcs=problem.bcs, **options)
    assert values == pytest.approx(np.full(5, 0.1), rel=1e-4)


@serial
@pytest.mark.parametrize("options", [{}, {"coarse": 8}], ids=str)
def test_a_free_beam_whose_null_space_is_no_rigid_motion_of_its_components(options):
    V = fem.functionspace(box(120, "interval"), ("Lagrange", 2, (2,)))
    (deflection, angle), (z, q) = ufl.TrialFunction(V), ufl.TestFunction(V)
    shear = inner(deflection.dx(0) - angle, z.dx(0) - q)
    a = (2e-4 * inner(angle.dx(0), q.dx(0)) + 0.3 * shear) * dx
    m = (inner(deflection, z) + 2e-4 * inner(angle, q)) * dx
    values, _ = slod.eigenpairs(a, m, 4, **options)
    assert values == pytest.approx(dense_values(a, m)[:4], rel=1e-4, abs=1e-9)


def test_conduction_along_one_axis_alone():
    u, v = functions(box((24, 4)))
    values, _ = slod.eigenpairs(inner(u.dx(0), v.dx(0)) * dx, inner(u, v) * dx, 7)
    angle = np.pi / 24
    first = 6 * 24**2 * (1 - np.cos(angle)) / (2 + np.cos(angle))
    assert values == pytest.approx([0] * 5 + [first] * 2, rel=1e-4, abs=1e-8)


@serial
def test_a_negative_form():
    problem = diffusion(box(24), random_values(12))
    m = inner(*problem.arguments) * dx
    values, _ = slod.eigenpairs(-problem.a, m, 3, bcs=problem.bcs)
    assert values == pytest.approx(dense_values(-problem.a, m, problem.bcs)[:3], rel=1e-4)


def test_stiff_inclusions_lose_nothing_to_rounding():
    """From a contrast of 1e7 on they are rigid, to far more than the tolerance."""

    def lowest(contrast):
        values = np.ones((6, 6))
        values[1:3, 2:4] = contrast
        problem = elasticity(box(24), values)
        m = inner(*problem.arguments) * dx
        return slod.eigenpairs(problem.a, m, 3, bcs=problem.bcs, rtol=1e-6)[0]

    assert lowest(1e11) == pytest.approx(lowest(1e7), rel=3e-6)


def test_a_solid_is_factorized_unless_a_space_is_asked_for(caplog):
    problem = elasticity(box(24), 0.1 + random_values(12))
    arguments = problem.a, inner(*problem.arguments) * dx, 6
    with logged(caplog, problem) as count:
        direct, _ = slod.eigenpairs(*arguments, bcs=problem.bcs)
        assert count("Built") == 0
        in_space, _ = slod.eigenpairs(*arguments, bcs=problem.bcs, coarse=(4, 4))
        assert (count("Built"), count("Factorizing")) == (1, 1)
    assert direct == pytest.approx(in_space, rel=1e-4)


def test_the_vector_of_a_mode_outlives_the_expression():
    problem = diffusion(box(12))
    _, modes = slod.eigenpairs(problem.a, inner(*problem.arguments) * dx, 2, bcs=problem.bcs)
    assert (
        abs(modes[0].x.petsc_vec.dot(modes[1:][0].x.petsc_vec)) < 1e-3 * modes[0].x.petsc_vec.norm()
    )


def test_all_negative_pivots_are_counted():
    problem = diffusion(box(40))
    form = fem.form(problem.a - 30 * inner(*problem.arguments) * dx)
    A = dolfinx.fem.petsc.assemble_matrix(form, bcs=problem.bcs)
    A.assemble()
    assert negative_eigenvalues(A) == 1  # 2π² < 30 < 5π².


def two_wells():
    problem = diffusion(box(32))
    depth = np.full((32, 32), 5e3)
    depth[3:15, 3:15], depth[22:28, 22:28] = 353, 0
    potential = slod.coefficient_from_array(problem.mesh, depth)
    return Problem(problem.a + potential * inner(*problem.arguments) * dx, None)


def rough_medium():
    domain = box(32)
    u, v = functions(domain)
    return Problem(conduction(u, v, rough(domain, 16)), None, [clamp(u.ufl_function_space())])


@serial
@pytest.mark.parametrize(
    ("make", "strength"), [(two_wells, 1e-3), (two_wells, 1), (rough_medium, 50)]
)
def test_the_ground_state_is_the_lowest_in_its_own_potential(make, strength):
    """For a repulsion, that proves it to have the least energy."""
    problem = make()
    m = inner(*problem.arguments) * dx
    (value,), (state,) = slod.eigenpairs(
        problem.a, m, 1, bcs=problem.bcs, reaction=lambda u: strength * u**3, rtol=1e-6
    )
    own = (
        problem.a
        + fem.Constant(problem.mesh, state.x.array.dtype.type(strength))
        * state**2
        * inner(*problem.arguments)
        * dx
    )
    (H, M), free = dense((own, m), problem.bcs)
    values, vectors = eigh(H, M, subset_by_index=(0, 1))
    assert value == pytest.approx(values[0], rel=1e-5)
    x = state.x.array.real[free]
    assert np.linalg.norm(vectors.T @ M @ x) == pytest.approx(1)
    assert x @ H @ x == pytest.approx(value)


@pytest.mark.serial
@pytest.mark.parametrize("seed", [9067, 9091])
@pytest.mark.parametrize("countable", [True, False])
def test_a_mode_whose_ritz_value_is_too_high_is_not_passed_over(seed, countable, monkeypatch):
    """In these problems the space has a pore's mode, but puts it after the last one wanted."""
    monkeypatch.setattr(slod.eigenproblem, "fits_in_memory", lambda *_: countable)
    assert generator_eigen.excess(**generator_eigen.draw(seed)[0]) <= 1
