"""`rtol`, `estimate_error` and the check mean what they say, however the problem is hard."""

import warnings

import numpy as np
import pytest
import ufl
from events import logged
from everyday import (
    cooled_wall,
    elastic,
    fibres_in_circles,
    grains,
    heat_step,
    screened_poisson,
    seal,
)
from problems import Problem, channels, paper

import dolfinx_slod as slod

HARD = {
    "anisotropy": lambda: fibres_in_circles(64),
    "grains": lambda: grains(1e-10, 64),
    "incompressibility": lambda: elastic(32, poisson=0.499999),
    "bending": lambda: elastic((400, 4), (100.0, 1.0)),
    "offset": lambda: cooled_wall(1e6, 1e5, 48),
}


def waving(problem, frequency):
    source = ufl.sin(frequency * ufl.SpatialCoordinate(problem.mesh)[0])
    return Problem(problem.a, ufl.inner(source, problem.arguments[1]) * ufl.dx, problem.bcs)


def warnings_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", slod.SLODWarning)
        return action(), [w for w in caught if w.category is slod.SLODWarning]


@pytest.mark.parametrize("case", HARD)
def test_rtol_and_the_estimate(case):
    problem = HARD[case]()
    space = problem.space(None, 2)
    uh = space.solve(problem.L, check=False)
    assert 0.707 < space.estimate_error(problem.L, uh) / problem.error(uh) < 1.05
    for rtol in (1e-2, 1e-4, 1e-6):
        uh = space.solve(problem.L, rtol=rtol)
        assert problem.error(uh) <= rtol
        assert problem.value_error(uh) <= 100 * rtol


@pytest.mark.parametrize(
    ("make", "coarse", "cure"),
    [
        (lambda: elastic((160, 8), (20.0, 1.0)), (20, 1), "sources='linear'"),
        (heat_step, (8, 8), "smaller ones"),
        (seal, (24, 6), "more `layers`"),
        (cooled_wall, (32, 32), "`rtol`"),
    ],
    ids=["beam", "load", "seal", "Robin"],
)
def test_a_poor_solution_warns_at_the_users_line(make, coarse, cure):
    problem = make()
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs, coarse=coarse, layers=2)
    uh, (warning,) = warnings_of(linear.solve)
    assert warning.filename == __file__
    assert cure in str(warning.message)
    stated = float(str(warning.message).split("about ")[1].split()[0])
    assert stated == pytest.approx(problem.error(uh), rel=0.3)
    assert not warnings_of(lambda: linear.space.solve(problem.L, check=False))[1]


@pytest.mark.parametrize(
    "make", [lambda: paper(64), lambda: channels(1e7)], ids=["mild", "channels"]
)
def test_ten_percent_always_warns_and_one_percent_never(make):
    problem = make()
    seen = set()
    for layers in (1, 2, 3):
        space = problem.space((16, 16), layers)
        rng = np.random.default_rng(layers)
        sources = [np.ones(256), rng.normal(size=256), *np.eye(256)[rng.integers(256, size=5)]]
        for L in (problem.cellwise_load(space, source) for source in sources):
            uh, caught = warnings_of(lambda space=space, L=L: space.solve(L))
            error = problem.error(uh, problem.solve_fine(L))
            assert caught or error < 0.1
            assert not caught or error > 0.01
            seen.add(bool(caught))
    assert seen == {True, False}


def test_after_the_first_good_solution_the_check_is_cheap(caplog):
    problem = paper(64)
    space = problem.space((16, 16), 2)
    smooth = waving(problem, 2)
    with logged(caplog, problem) as count:
        space.solve(problem.L)
        assert smooth.error(space.solve(smooth.L)) < 0.01
    assert count("Estimated") == 1


@pytest.mark.parametrize(("slope", "warns"), [(0, False), (3e-5, True)])
def test_a_constant_solution_is_judged_by_its_size_and_no_other(slope, warns):
    base = screened_poisson()
    x = ufl.SpatialCoordinate(base.mesh)[0]
    problem = Problem(base.a, ufl.inner(1 + slope * x, base.arguments[1]) * ufl.dx, [])
    uh, caught = warnings_of(lambda: problem.space((8, 8), 3).solve(problem.L))
    assert problem.error(uh) < 1e-3
    assert problem.value_error(uh) > 0.1
    assert bool(caught) == warns
