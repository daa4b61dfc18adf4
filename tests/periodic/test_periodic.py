"""Periodic operators, against the same problem meshed and solved in full."""

import numpy as np
import pytest
import ufl
from problems import DIMENSIONS, box, diffusion, elasticity, integrate, random_values

import dolfinx_slod as slod
from dolfinx_slod.patches.responses import Patch


def tiled(n, repeats, d=2):
    return np.tile(random_values(n, d), (repeats,) * d)


@pytest.mark.parametrize("method", ["slod", "slod-grouped", "lod-stabilized"])
def test_translation_solves_the_distinct_patches_only(method, monkeypatch):
    problem = diffusion(box(48), tiled(4, 12))
    expected = problem.space((12, 12), 1, method=method).solve(problem.L)
    solved, respond = [], Patch.respond
    monkeypatch.setattr(Patch, "respond", lambda *args: solved.append(1) or respond(*args))
    space = problem.space((12, 12), 1, method=method, periodic=True)
    assert len(solved) <= 25
    assert problem.error(space.solve(problem.L), expected) < 1e-9


def test_translation_of_a_vector_problem_with_a_free_side():
    problem = elasticity(box(32, "triangle"), tiled(4, 8))
    from problems import clamp

    problem.bcs = [clamp(problem.V, lambda x: (x[0] < 1e-9) & (x[1] < 0.6))]
    plain, periodic = (problem.space((8, 8), 2, periodic=p).solve(problem.L) for p in (False, True))
    assert problem.error(periodic, plain) < 1e-8


def test_a_single_defect_is_refused():
    values = tiled(4, 8)
    values[13, 22] *= 1.0001
    with pytest.raises(slod.SLODError, match="not periodic"):
        diffusion(box(32), values).space((8, 8), periodic=True)


@pytest.mark.parametrize(
    ("cell", "n", "degree", "repeats", "coarse", "layers"),
    [
        ("interval", 8, 1, 16, 8, 1),
        ("quadrilateral", 4, 1, 24, 12, 2),
        ("triangle", 2, 2, 8, 4, 2),
        ("hexahedron", 3, 1, 6, 6, 1),
    ],
)
def test_period_cell_gives_the_collocation_solution(cell, n, degree, repeats, coarse, layers):
    d = DIMENSIONS[cell]
    period = diffusion(box(n, cell, 1 / repeats), random_values(n, d), degree)
    whole = diffusion(box(n * repeats, cell), tiled(n, repeats, d), degree)
    source = np.random.default_rng(0).random((coarse,) * d)
    space = whole.space((coarse,) * d, layers)
    uh = space.solve(whole.cellwise_load(space, source.ravel()), variant="collocation")

    solution = slod.PeriodicSpace(period.a, repeats, coarse=coarse, layers=layers).solve(source)
    assert solution.energies.sum() == pytest.approx(whole.energy(uh) ** 2, rel=1e-8)
    work = integrate(ufl.action(whole.cellwise_load(space, source.ravel()), uh))
    assert (source * solution.averages).mean() == pytest.approx(work, rel=1e-8)
    index = (3, 1, 2)[:d]
    inside = np.zeros((repeats,) * d)
    inside[index[::-1]] = 1
    expected = integrate(slod.coefficient_from_array(whole.mesh, inside) * uh * uh * ufl.dx)
    part = solution.function(index)
    assert integrate(part * part * ufl.dx) == pytest.approx(expected, rel=1e-8)


def test_distance_to_more_layers_measures_the_error():
    period, whole = (
        diffusion(box(4, size=1 / 16), random_values(4)),
        diffusion(box(64), tiled(4, 16)),
    )
    two, four = (slod.PeriodicSpace(period.a, 16, coarse=16, layers=k).solve() for k in (2, 4))
    error = whole.error(whole.space((16, 16), 2).solve(whole.L, variant="collocation"))
    assert two.distance(four) / np.sqrt(four.energies.sum()) == pytest.approx(error, rel=1e-3)


def test_refusals():
    period = diffusion(box(4))
    with pytest.raises(slod.SLODError, match="must divide"):
        slod.PeriodicSpace(period.a, 10, coarse=4)
    with pytest.raises(slod.SLODError, match="wrong dimension"):
        slod.PeriodicSpace(period.a, (8, 8, 8), coarse=4)
    with pytest.raises(slod.SLODError, match="scalar forms"):
        slod.PeriodicSpace(elasticity(box(4), np.ones((1, 1))).a, 8, coarse=4)
    with pytest.raises(slod.SLODError, match="memory"):
        slod.PeriodicSpace(period.a, 10**6, coarse=10**6)
    space = slod.PeriodicSpace(period.a, (8, 4), coarse=(4, 2), layers=1)
    with pytest.raises(slod.SLODError, match=r"shape \[2, 4\]"):
        space.solve(np.ones((4, 2)))
    with pytest.raises(slod.SLODError, match="no period"):
        space.solve().function((0, 4))
    x = period.mesh.geometry.x
    x[:, 1] += 0.1 * x[:, 0] * x[:, 1] * (1 - x[:, 1])
    with pytest.raises(slod.SLODError, match="opposite faces"):
        slod.PeriodicSpace(period.a, 8, coarse=4)
