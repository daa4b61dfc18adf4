"""Polynomial sources. Errors are those of the method's own solution, in energy."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from everyday import elastic, side
from problems import (
    SOURCES,
    Problem,
    boundary_dofs,
    box,
    diffusion,
    elasticity,
    integrate,
    interpolate,
    paper,
    polar_mesh,
    random_values,
)

import dolfinx_slod as slod


def with_source(problem, source):
    f = source(*ufl.SpatialCoordinate(problem.mesh))
    return Problem(problem.a, ufl.inner(f, problem.arguments[1]) * ufl.dx, problem.bcs)


def sines(x, y):
    return ufl.sin(x) * ufl.sin(y)


@pytest.fixture(scope="module")
def base():
    return paper()


@pytest.mark.parametrize(
    ("sources", "layers", "bound"),
    [("linear", 2, 4e-6), ("quadratic", 1, 1.5e-3), ("quadratic", 2, 1e-9)],
)
def test_the_papers_coefficient(base, sources, layers, bound):
    assert base.slod_error((16, 16), layers, sources=sources) < bound


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_order_in_H(base, degree):
    problem = with_source(base, sines)
    errors = [problem.slod_error((n, n), 2, sources=SOURCES[degree]) for n in (2, 4, 8)]
    assert -np.diff(np.log2(errors)) == pytest.approx(degree + 2, abs=0.3)


def test_smooth_boundary_data_adds_nothing_to_that(base):
    data = interpolate(base.V, lambda x: np.cos(2 * x[0]) + x[1] ** 2)
    smooth = with_source(base, sines)
    problem = Problem(base.a, smooth.L, [fem.dirichletbc(data, boundary_dofs(base.V))])
    for n in (4, 8):
        sizes = [
            p.slod_error((n, n), 2, sources="quadratic") * p.energy(p.fine)
            for p in (problem, smooth)
        ]
        assert sizes[0] < 1.5 * sizes[1]


def test_triangles_and_agglomerates():
    problem = diffusion(box(96, "triangle"), random_values())
    for coarse in (box(10, "triangle"), 130):
        assert problem.slod_error(coarse, 2, sources="linear") < 1e-4


def test_3d():
    problem = diffusion(box(24, "hexahedron"), random_values(24, 3))
    for sources, reference in {"linear": 9.9e-3, "quadratic": 7.2e-4}.items():
        assert problem.slod_error((6, 6, 6), 1, sources=sources) < 2 * reference


def test_beams_bend_and_rubber_does_not_lock():
    assert elastic((320, 16), (20.0, 1.0)).slod_error((40, 2), 2, sources="linear") < 1e-4
    assert elastic(64, poisson=0.49).slod_error((8, 8), 2, sources="linear") < 2e-3


@pytest.mark.parametrize(
    ("cell", "n", "degree"), [("interval", 30, 1), ("triangle", 9, 2), ("tetrahedron", 6, 2)]
)
@pytest.mark.parametrize("distance", [0, 1e5])
def test_a_cubic_load_is_exact_with_global_patches(cell, n, degree, distance):
    domain = box(n, cell)
    d = domain.geometry.dim
    domain.geometry.x[:, :d] += distance
    problem = diffusion(domain, random_values(n, d), degree)
    problem = with_source(problem, lambda *x: (x[0] - distance) ** 2 * (x[-1] - distance - 0.3))
    assert problem.slod_error((2,) * d, 2, sources="cubic") < 1e-8


def test_one_layer_is_exact_in_1d():
    problem = with_source(diffusion(box(128, "interval"), random_values(128, 1)), lambda x: x * x)
    assert problem.slod_error((12,), 1, sources="quadratic") < 1e-9


@pytest.mark.parametrize(
    "place",
    [
        lambda t, s: (np.cos(t), np.sin(t), 2 * s),
        lambda t, s: ((1 + s) * np.cos(t), (1 + s) * np.sin(t), (1 + s) * np.cos(t)),
    ],
    ids=["cylinder", "tilted ring"],
)
def test_surfaces(place):
    problem = with_source(
        diffusion(polar_mesh(place), random_values(16, 3)), lambda x, y, z: 3 + x * y
    )
    errors = [problem.slod_error(24, 2, sources=sources) for sources in SOURCES[:3]]
    assert errors[2] < errors[1] / 10 < errors[0] / 100


@pytest.mark.parametrize(("width", "count"), [(2, 1), (3, 4), (4, 8), (5, 10)])
def test_a_small_cell_gets_the_polynomials_that_it_can_carry(width, count):
    problem = paper(4 * width)
    space = problem.space((4, 4), 3, sources="cubic")
    assert space.dim == 16 * count
    assert problem.error(space.solve(problem.L)) < 1e-9


@pytest.mark.parametrize(
    "options",
    [
        {"harmonics": "random"},
        {"harmonics": "steklov"},
        {"harmonics": slod.RandomHarmonics(orthonormalize=True)},
        {"method": "slod-grouped"},
        {"method": "lod", "layers": 5},
        {"tol": 1e-6, "layers": None},
    ],
    ids=str,
)
def test_other_options_gain_from_them(options):
    problem = with_source(paper(42), sines)
    options = {"layers": 2} | options
    constant, linear = (problem.slod_error((6, 6), sources=s, **options) for s in SOURCES[:2])
    assert linear < constant / 8


def test_collocation_correctors_and_averages():
    smooth = with_source(paper(64), sines)
    space = smooth.space((8, 8), 2, sources="quadratic")
    assert smooth.error(space.solve(smooth.L, variant="collocation")) < 1e-5
    spot = with_source(
        smooth, lambda x, y: ufl.conditional(abs(x - 0.3) + abs(y - 0.6) < 0.03, 1, 0)
    )
    assert spot.error(space.solve(spot.L)) < 1e-6
    averages = space.solve_averages(np.ones(len(space.partition.owned)))
    exact = integrate(smooth.solve_fine(ufl.inner(1, smooth.arguments[1]) * ufl.dx) * ufl.dx)
    assert smooth.mesh.comm.allreduce(averages.sum()) / 64 == pytest.approx(exact, rel=1e-9)


def test_a_function_responds_to_its_source():
    problem = elasticity(box(24), random_values(24))
    problem.bcs = [side(problem.arguments[0])]
    space = problem.space((3, 3), 2, sources="quadratic")
    for i in (0, 7, 59):
        L = ufl.inner(space.source(i), problem.arguments[1]) * ufl.dx
        assert problem.error(space.basis_function(i), problem.solve_fine(L)) < 1e-9


@pytest.mark.serial
def test_sigma_and_riesz_bounds_are_those_of_the_sources():
    from dense import DenseSLOD

    problem = paper(20)
    space = problem.space((4, 4), 1, sources="linear")
    G = np.column_stack([space.source(i).x.array.real for i in range(space.dim)])
    W = space.source(0).function_space
    gram = (
        G.T @ DenseSLOD.assemble(ufl.inner(ufl.TrialFunction(W), ufl.TestFunction(W)) * ufl.dx) @ G
    )
    norms = np.sqrt(gram.diagonal())
    extremes = np.linalg.eigvalsh(gram / np.outer(norms, norms))[[0, -1]]
    assert space.riesz_bounds() == pytest.approx(extremes, rel=1e-6)

    dense = DenseSLOD(problem, space.partition.labels, 1)
    cells = dense.patch(5, 1)[0]
    load = fem.assemble_vector(fem.form(ufl.inner(space.source(16), problem.arguments[1]) * ufl.dx))
    g = np.linalg.lstsq(dense.loads(cells), load.array.real)[0]  # All cells have one volume.
    expected = np.linalg.norm(g @ dense.projection_of_harmonics(cells)) / np.linalg.norm(g)
    assert space.sigma[16] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("given", [{}, {"tol": 1e-6}, {"coarse": (8, 8)}, {"layers": 1}], ids=str)
@pytest.mark.parametrize("vector", [False, True])
def test_auto_reaches_the_accuracy_and_shows_its_choice(given, vector):
    problem = (
        elastic(56)
        if vector
        else with_source(diffusion(box(80, "triangle"), random_values(40)), sines)
    )
    space = slod.SLODSpace(problem.a, bcs=problem.bcs, sources="auto", **given)
    assert problem.error(space.solve(problem.L)) < 2 * given.get("tol", 1e-3)
    assert any(f"sources={name!r}" in repr(space) for name in SOURCES[1:])
    assert f"coarse={space.partition.size}," in repr(space)


def test_combinations_without_a_meaning_are_refused():
    problem = paper(8)
    with pytest.raises(slod.SLODError, match=r"'lod-stabilized'.*constant sources only"):
        problem.space((2, 2), method="lod-stabilized", sources="linear")
    with pytest.raises(slod.SLODError, match="'constant', 'linear', 'quadratic', 'cubic', 'auto'"):
        problem.space((2, 2), sources="quartic")
