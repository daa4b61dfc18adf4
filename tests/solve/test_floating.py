"""Parts that nothing holds, or almost nothing, and regions where the coefficient is zero."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from everyday import conduction, darcy, functions, rough, side
from problems import Problem, box, constant, diffusion, integrate, interpolate
from scipy.ndimage import gaussian_filter, label
from ufl import dx, inner

import dolfinx_slod as slod


def solutions(problem):
    """By the default, and by the method alone."""
    for options in ({}, {"coarse": (6, 6), "layers": 3, "sources": "linear"}):
        yield slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, **options).solve()


@pytest.mark.parametrize("corner", [(0, 0), (5e5, 6.7e6)])
@pytest.mark.parametrize("cell", ["quadrilateral", "triangle"])
def test_a_free_body_swells_alike_anywhere(corner, cell):
    domain = box(35, cell, size=48.0)
    domain.geometry.x[:, :2] += corner
    u, v = functions(domain, vector=True)
    a = (2 * inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + inner(ufl.div(u), ufl.div(v))) * dx
    problem = Problem(a, inner(ufl.FacetNormal(domain), v) * ufl.ds)
    exact = interpolate(problem.V, lambda x: (x[:2].T - corner - 24).T / 4)
    for uh in solutions(problem):
        assert problem.value_error(uh, exact) < 1e-4


@pytest.mark.parametrize("reaction", [1e-5, 1e-7, 1e-9, 1e-11])
def test_a_weak_reaction_sets_the_mean(reaction):
    domain = box(64)
    u, v = functions(domain)
    weak = constant(domain, reaction)
    steps = interpolate(fem.functionspace(domain, ("DG", 0)), lambda x: np.sign(x[0] - 0.5))
    a = conduction(u, v, rough(domain, 64)) + weak * inner(u, v) * dx
    uh = slod.LinearProblem(a, inner(300 * weak + steps, v) * dx).solve()
    assert integrate(uh * dx) == pytest.approx(300, rel=1e-4)


def test_one_zero_cell_in_a_corner():
    values = np.ones((16, 16))
    values[0, 0] = 0
    nearly = darcy(values + 1e-13, (1, 1))
    problem = darcy(values, (1, 1))
    for uh in solutions(problem):
        assert problem.energy(uh) == pytest.approx(nearly.energy(nearly.fine), rel=1e-7)


def test_insulating_grains_with_isolated_pores():
    pores = gaussian_filter(np.random.default_rng(4).normal(size=(48, 48)), 1.5) > -0.04
    parts, count = label(pores, np.ones((3, 3)))
    isolated = pores & ~np.isin(parts, parts[:, [0, -1]])
    assert count > 3
    assert isolated.any()
    assert (set(parts[:, 0]) & set(parts[:, -1])) - {0}, "nothing percolates"
    problem = darcy(1.0 * pores, (1, 1))
    nearly = darcy(pores + 1e-11, (1, 1))
    x, y, _ = np.rint(problem.V.tabulate_dof_coordinates().T).astype(int)
    inner_nodes = (x > 0) & (x < 48)

    def touching(cells):
        padded = np.pad(cells, 1)
        return (padded[1:, 1:] | padded[1:, :-1] | padded[:-1, 1:] | padded[:-1, :-1])[y, x]

    for uh in solutions(problem):
        assert problem.energy(uh) == pytest.approx(nearly.energy(nearly.fine), rel=1e-4)
        assert not uh.x.array[inner_nodes & ~touching(pores)].any()
        assert np.abs(uh.x.array[touching(isolated)]).max(initial=0) < 1e-5


@pytest.mark.parametrize(
    "options", [{}, {"tol": 1e-5}, {"layers": 3, "sources": "quadratic"}], ids=str
)
def test_inactive_cells_are_like_a_hole(options):
    values = np.random.default_rng(0).uniform(0.1, 1, (40, 40))
    values[7:29, 11:24] = 0
    whole = diffusion(box(40), values)
    k = whole.coefficient
    L = inner(k, whole.arguments[1]) * dx
    uh = slod.LinearProblem(whole.a, L, bcs=[side(whole.arguments[0])], **options).solve()

    cells = np.flatnonzero(k.x.array > 0).astype(np.int32)
    holed = diffusion(mesh.create_submesh(whole.mesh, 2, cells)[0], values)
    u, v = holed.arguments
    holed = Problem(holed.a, inner(holed.coefficient, v) * dx, [side(u)])
    assert whole.energy(uh) == pytest.approx(holed.energy(holed.fine), rel=1e-7)


def test_a_load_on_a_dead_region_is_refused_with_its_place():
    values = np.ones((16, 16))
    values[4:6, 10:12] = 0
    problem = diffusion(box(16), values)
    with pytest.raises(slod.SLODError, match=r"acts at \(0.6875, 0.3125\).*zero on a region"):
        problem.space((4, 4)).solve(problem.L)


def test_a_source_in_an_isolated_pore_is_refused_with_its_place():
    values = np.ones((16, 16))
    values[3:9, 3:9] = 0
    values[5:7, 5:7] = 1
    problem = diffusion(box(16), values)
    L = inner(problem.coefficient, problem.arguments[1]) * dx
    with pytest.raises(slod.SLODError, match=r"incompatible.* at \(0.[34]\d*, 0.[34]\d*\)"):
        problem.space((4, 4)).solve(L)
