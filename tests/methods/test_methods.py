"""The paper's variants."""

import numpy as np
import pytest
from problems import box, channels, diffusion, elasticity, paper, random_values
from scipy.interpolate import BSpline

import dolfinx_slod as slod


@pytest.fixture(scope="module")
def problem():
    return paper()


@pytest.mark.parametrize("method", ["slod", "slod-grouped"])
def test_1d_basis_is_quadratic_b_splines(method):
    problem = diffusion(box(80, "interval"))
    phi = problem.space((10,), 1, method=method).basis_function(4).x.array.real
    x = problem.V.tabulate_dof_coordinates()[:, 0]
    spline = np.nan_to_num(BSpline.basis_element([0.3, 0.4, 0.5, 0.6], extrapolate=False)(x))
    assert np.allclose(phi / phi.sum(), spline / spline.sum(), atol=1e-12)


@pytest.mark.parametrize("method", ["slod", "slod-grouped"])
@pytest.mark.parametrize(
    "harmonics", ["exact", "random", "steklov", slod.RandomHarmonics(orthonormalize=True)], ids=str
)
def test_harmonics(problem, method, harmonics):
    assert problem.slod_error((16, 16), 2, method=method, harmonics=harmonics) < 3e-3


@pytest.mark.parametrize(
    ("cell", "n", "coarse", "bound"),
    [
        ("interval", 64, (8,), 1e-9),
        ("quadrilateral", 32, (4, 3), 0.05),
        ("hexahedron", 12, (4, 4, 4), 0.05),
    ],
)
@pytest.mark.parametrize("harmonics", ["random", "steklov"])
def test_groups_in_each_dimension(cell, n, coarse, bound, harmonics):
    problem = diffusion(box(n, cell), random_values(n, len(coarse)))
    space = problem.space(coarse, 1, method="slod-grouped", harmonics=harmonics)
    assert space.dim == np.prod(coarse)
    assert problem.error(space.solve(problem.L)) < bound


@pytest.mark.parametrize(
    "options", [{"method": "slod-grouped"}, {"method": "lod-stabilized"}, {"harmonics": "steklov"}]
)
def test_variants_on_a_vector_space(options):
    assert elasticity(box(32), random_values(32)).slod_error(box(8), 2, **options) < 0.05


def test_samples_repeat_exactly_and_follow_the_seed():
    problem = paper(32)
    runs = [problem.space((8, 8), 1, harmonics=slod.RandomHarmonics(seed=s)) for s in (3, 3, 4)]
    first, again, other = (space.solve(problem.L) for space in runs)
    assert np.array_equal(first.x.array, again.x.array)
    assert problem.error(other, first) > 1e-5


def test_collocation(problem):
    space = problem.space((16, 16), 2, method="slod-grouped")
    galerkin, collocation = (
        problem.error(space.solve(problem.L, variant=name)) for name in ("galerkin", "collocation")
    )
    assert galerkin < collocation < 2e-2


def test_lod(problem):
    assert problem.slod_error((16, 16), 2, method="lod") == pytest.approx(0.64, abs=0.02)


@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_stabilized_lod_does_not_degrade_as_H_shrinks(cell):
    problem = diffusion(box(96, cell), random_values(96))
    errors = [problem.slod_error(box(n, cell), 1, method="lod-stabilized") for n in (6, 12, 24)]
    assert errors[0] < 0.3
    assert max(errors[1:]) < errors[0]


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_error_is_under_the_bound_of_theorem_6_1(layers):
    problem = paper(64)
    space = problem.space((8, 8), layers)
    lower, upper = space.riesz_bounds()
    bound = np.sqrt(max(upper, 1 / lower)) * layers * space.sigma.max()
    error = problem.error(space.solve(problem.L)) * problem.energy(problem.fine)
    assert 1e-3 * bound < error < 2 * bound


def test_dependent_basis_warns_with_the_cure():
    problem = channels(1e7)
    with pytest.warns(slod.SLODWarning, match="nearly dependent.*method='slod'"):
        problem.space((16, 16), 3, method="slod-grouped")
