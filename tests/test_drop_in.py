"""The problems that DOLFINx users have: data, loads, materials and odd domains."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from problems import (
    Problem,
    boundary_dofs,
    box,
    clamp,
    constant,
    diffusion,
    elasticity,
    integrate,
    interpolate,
    paper,
    polar_mesh,
    random_values,
    spe10,
)

import dolfinx_slod as slod
from dolfinx_slod.solve.correctors import Correctors


def left(x):
    return np.isclose(x[0], 0)


def load(problem, source, measure=ufl.dx):
    return ufl.inner(source, problem.arguments[1]) * measure


def no_load(problem):
    return load(problem, constant(problem.mesh, np.zeros(problem.arguments[1].ufl_shape)))


@pytest.fixture(scope="module")
def base():
    return paper()


@pytest.mark.parametrize("offset", [0, 1e5])
def test_linear_dirichlet_data(base, offset):
    bc = fem.dirichletbc(interpolate(base.V, lambda x: offset + x[0]), boundary_dofs(base.V))
    problem = Problem(base.a, no_load(base), [bc])
    space = problem.space((16, 16), 3)
    reference = Problem(
        base.a,
        problem.L,
        [fem.dirichletbc(interpolate(base.V, lambda x: x[0]), boundary_dofs(base.V))],
    )
    for variant in ("galerkin", "collocation"):
        uh = space.solve(problem.L, variant=variant)
        uh.x.array[:] -= offset
        assert reference.error(uh) < 1e-4


def test_oscillating_neumann_data(base):
    flux = ufl.sin(40 * ufl.SpatialCoordinate(base.mesh)[1])
    problem = Problem(base.a, load(base, flux, ufl.ds), [clamp(base.V, left)])
    assert problem.slod_error((16, 16), 3) < 1e-3


@pytest.mark.parametrize("point", [(38, 77), (64, 64), (1, 8)])
def test_point_source_in_a_vector(base, point):
    def at_point(x):
        return np.isclose(128 * x[:2].T, point).all(axis=1).astype(float)

    b = interpolate(base.V, at_point)
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(base.a), bcs=base.bcs)
    A.assemble()
    direct, fine = PETSc.KSP().create(base.mesh.comm), fem.Function(base.V)
    direct.setOperators(A)
    direct.getPC().setType("cholesky")
    direct.solve(b.x.petsc_vec, fine.x.petsc_vec)
    fine.x.scatter_forward()
    assert base.error(base.space((16, 16), 3).solve(b.x.petsc_vec), fine) < 1e-3


@pytest.mark.parametrize(
    "source",
    [
        lambda x: 1.0 * (np.hypot(x[0] - 0.28, x[1] - 0.53) < 0.02),
        lambda x: 1.0 * (x[0] + 0.3 * x[1] < 0.6),
        lambda x: 1 + np.sign(np.sin(90 * x[0])),
    ],
    ids=["inside one cell", "oblique jump", "stripes"],
)
def test_rough_sources(base, source):
    f = interpolate(base.coefficient.function_space, source)
    assert Problem(base.a, load(base, f), base.bcs).slod_error((16, 16), 3) < 1e-3


def test_smooth_and_cellwise_sources_need_no_correctors(base, monkeypatch):
    space, x = base.space((16, 16), 2), ufl.SpatialCoordinate(base.mesh)
    monkeypatch.setattr(Correctors, "__call__", lambda *_: pytest.fail("a corrector was made"))
    cellwise = base.cellwise_load(space, np.random.default_rng(0).normal(size=256))
    for L in (cellwise, load(base, ufl.sin(3 * x[0]) * ufl.sin(3 * x[1]))):
        assert base.error(space.solve(L), base.solve_fine(L)) < 1e-2


def test_robin_reaction_materials_and_several_conditions():
    base = paper(64)
    domain, V, (u, v) = base.mesh, base.V, base.arguments
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    inclusion = (
        np.linalg.norm(mesh.compute_midpoints(domain, 2, cells) - [0.6, 0.4, 0], axis=1) < 0.2
    )
    dx = ufl.Measure(
        "dx", subdomain_data=mesh.meshtags(domain, 2, cells, inclusion.astype(np.int32))
    )
    stiffness = ufl.inner(ufl.grad(u), ufl.grad(v))
    a = base.coefficient * stiffness * dx(0) + (5 * stiffness + 30 * ufl.inner(u, v)) * dx(1)
    a += 3 * ufl.inner(u, v) * ufl.ds
    L = load(base, constant(domain, 4), dx(1)) + load(base, constant(domain, 6), ufl.ds)
    well = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.2, x[1] - 0.8) < 0.1)
    bcs = [
        fem.dirichletbc(interpolate(V, lambda x: np.cos(9 * x[1])), boundary_dofs(V, left)),
        fem.dirichletbc(constant(domain, 3), well, V),
    ]
    problem = Problem(a, L, bcs)
    errors = [problem.slod_error((16, 16), layers) for layers in (2, 3)]
    assert errors[1] < min(errors[0] / 10, 1e-3)


def test_negative_reaction_that_keeps_the_form_definite():
    base = diffusion(box(32))
    a = base.a + ufl.inner(constant(base.mesh, -15) * base.arguments[0], base.arguments[1]) * ufl.dx
    assert Problem(a, base.L, base.bcs).slod_error((8, 8), 3) < 1e-4


def test_pressure_drop_across_spe10():
    base = spe10()
    sides = [boundary_dofs(base.V, lambda x, y=y: np.isclose(x[1], y)) for y in (0, 2200)]
    bcs = [fem.dirichletbc(constant(base.mesh, p), dofs, base.V) for p, dofs in enumerate(sides)]
    problem = Problem(base.a, no_load(base), bcs)
    uh = problem.space((12, 22), 4).solve(problem.L)
    assert problem.energy(uh) ** 2 == pytest.approx(problem.energy(problem.fine) ** 2, rel=5e-3)


def test_conditions_on_single_components():
    base = elasticity(box(48), random_values(48))
    bcs = []
    for component, place, value in ((0, 0, 0.0), (1, 0, 0.0), (0, 1, 0.1)):
        facets = mesh.locate_entities_boundary(
            base.mesh, 1, lambda x, i=component, at=place: np.isclose(x[i], at)
        )
        dofs = fem.locate_dofs_topological(base.V.sub(component), 1, facets)
        bcs.append(fem.dirichletbc(constant(base.mesh, value), dofs, base.V.sub(component)))
    problem = Problem(base.a, base.L, bcs)
    space = problem.space((8, 8), 3)
    assert space.dim == 128
    assert problem.error(space.solve(problem.L)) < 1e-3


def test_new_data_needs_no_rebuild_and_a_new_coefficient_does():
    base = paper(32)
    f, g = constant(base.mesh, 1), constant(base.mesh, 0)
    problem = Problem(
        base.a, load(base, f), [fem.dirichletbc(g, boundary_dofs(base.V, left), base.V)]
    )
    u = fem.Function(base.V)
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, u=u, coarse=(8, 8), layers=3)
    first = linear.space
    for f.value, g.value in ((1, 0), (-2, 5), (3, 5), (3, 7)):
        assert linear.solve() is u is linear.u
        assert problem.error(u, problem.solve_fine(problem.L)) < 1e-3
        assert np.allclose(u.x.array, problem.solve_fine(problem.L).x.array, atol=1e-2)
        assert linear.space is first
    if base.mesh.comm.rank == 0:
        base.coefficient.x.array[:100] *= 9
    assert problem.error(linear.solve(), problem.solve_fine(problem.L)) < 1e-3
    assert linear.space is not first
    with pytest.raises(slod.SLODError, match="has changed since"):
        first.solve(problem.L)


def test_all_kinds_of_load_agree():
    problem = paper(32)
    space, compiled = problem.space((4, 4), 1), fem.form(problem.L)
    vector = dolfinx.fem.petsc.assemble_vector(compiled)
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    expected = space.solve(problem.L).x.array
    for L in (compiled, vector):
        assert np.allclose(space.solve(L).x.array, expected, rtol=1e-12, atol=0)
    assert not space.solve(ufl.ZeroBaseForm(problem.L.arguments())).x.array.any()


def floating_reference(problem):
    """The fine solution of zero mean, as the limit of a vanishing reaction term."""
    u, v = problem.arguments
    tiny = ufl.inner(constant(problem.mesh, 1e-7) * u, v) * ufl.dx
    return Problem(problem.a + tiny, problem.L).fine


@pytest.mark.parametrize(("coarse", "layers", "bound"), [((8, 8), 3, 1e-4), ((2, 2), 2, 1e-6)])
def test_pure_neumann(coarse, layers, bound):
    base = paper(64)
    f = interpolate(base.coefficient.function_space, lambda x: np.sign(x[0] - 0.5))
    problem = Problem(base.a, load(base, f) + load(base, ufl.FacetNormal(base.mesh)[1], ufl.ds))
    space, fine = problem.space(coarse, layers), floating_reference(problem)
    uh = space.solve(problem.L)
    assert problem.error(uh, fine) < bound
    assert abs(integrate(uh * ufl.dx)) < 1e-12
    assert problem.error(space.solve(problem.L, rtol=1e-9), fine) < 1e-6
    with pytest.raises(slod.SLODError, match="incompatible"):
        space.solve(base.L)


def test_free_elastic_body():
    base = elasticity(box(32), random_values(32))
    problem = Problem(base.a, load(base, ufl.FacetNormal(base.mesh), ufl.ds))
    space = problem.space((8, 8), 3)
    assert problem.error(space.solve(problem.L), floating_reference(problem)) < 1e-3
    x = ufl.SpatialCoordinate(base.mesh) - ufl.as_vector([0.5, 0.5])
    with pytest.raises(slod.SLODError, match="incompatible"):
        space.solve(load(base, ufl.perp(x)))


def test_disconnected_domain_with_a_floating_part():
    whole = box(40)
    kept = mesh.locate_entities(whole, 2, lambda x: abs(x[0] - 0.4625) > 0.01)
    base = diffusion(mesh.create_submesh(whole, 2, kept)[0], random_values(40))
    f = interpolate(base.coefficient.function_space, lambda x: np.sign(x[1] - 0.5) + (x[0] < 0.46))
    problem = Problem(base.a, load(base, f), [clamp(base.V, left)])
    u, v = problem.arguments
    tiny = ufl.inner(constant(base.mesh, 1e-7) * u, v) * ufl.dx
    fine = Problem(base.a + tiny, problem.L, problem.bcs).fine
    uh = problem.space((8, 8), 3).solve(problem.L)  # One column of boxes spans the gap.
    assert problem.error(uh, fine) < 1e-3
    assert np.allclose(uh.x.array, fine.x.array, atol=1e-3)


@pytest.mark.parametrize(
    ("place", "degree"),
    [
        (lambda t, s: ((1 + s) * np.cos(t), (1 + s) * np.sin(t)), 2),
        (lambda t, s: (np.cos(t), np.sin(t), 2 * s), 1),
    ],
    ids=["curved ring with a hole", "surface in 3D"],
)
@pytest.mark.parametrize("boxes", [False, True])
def test_curved_domains(place, degree, boxes):
    domain = polar_mesh(place, degree)
    problem = diffusion(domain, random_values(16, domain.geometry.dim), degree)
    coarse = {2: (9, 9), 3: (4, 4, 4)}[domain.geometry.dim] if boxes else 48
    errors = [problem.slod_error(coarse, layers) for layers in (1, 3)]
    assert errors[1] < min(errors[0] / 30, 2e-3)


def test_forms_with_derivatives_and_compound_operators():
    base = elasticity(box(12), random_values(12))
    (u, v), w = base.arguments, fem.Function(base.V)
    strain = ufl.variable(ufl.sym(ufl.grad(u)))
    stress = ufl.diff(
        base.coefficient * (ufl.tr(strain * strain) + ufl.tr(strain) ** 2 / 2), strain
    )
    compound = 2 * ufl.inner(ufl.sym(ufl.nabla_grad(u)), ufl.grad(v)) + ufl.inner(
        ufl.div(u), ufl.div(v)
    )
    compound += ufl.inner(ufl.curl(u) - u[1].dx(0) + u[0].dx(1), ufl.curl(v))  # Zero.
    for a in (
        ufl.derivative(ufl.action(base.a, w), w),
        ufl.inner(stress, ufl.grad(v)) * ufl.dx,
        base.coefficient * compound * ufl.dx,
    ):
        uh = Problem(a, base.L, base.bcs).space((3, 3), 2).solve(base.L)
        assert base.error(uh) < 1e-10
