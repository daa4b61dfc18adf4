"""Resonances, and coarse cells that are too large for the waves."""

import re

import numpy as np
import pytest
import ufl
from equations import helmholtz, resonance, vibration
from problems import clamp

import dolfinx_slod as slod


def open_cavity(n, kappa):
    """Held on the left alone, so that the domain shares no resonance with a cell or patch."""
    problem = helmholtz(n, kappa)
    problem.bcs = [clamp(problem.V, lambda x: np.isclose(x[0], 0))]
    return problem


def test_cells_on_a_resonance_are_as_good_as_cells_beside_it():
    kappa = resonance(48, 6, 1, 1)
    on, beside = (open_cavity(48, k) for k in (kappa, kappa * 1.0001))
    errors = [problem.slod_error((8, 8), 1, sources="quadratic") for problem in (on, beside)]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)
    assert on.error(on.linear_problem(coarse=(8, 8), sources="quadratic", rtol=1e-9).solve()) < 1e-9
    with pytest.raises(slod.SLODError, match="cell sits on a resonance"):
        _ = on.space((8, 8), 1, sources="quadratic").sigma


@pytest.mark.parametrize(("layers", "mode"), [(1, (1, 1)), (2, (2, 2))])
def test_patches_on_a_resonance_are_as_good_as_patches_beside_it(layers, mode):
    kappa = resonance(32, 4 * (2 * layers + 1), *mode)
    problems = [helmholtz(32, k) for k in (kappa, kappa * 1.0001)]
    spaces = [problem.space((8, 8), layers) for problem in problems]
    on, beside = (p.error(s.solve(p.L)) for p, s in zip(problems, spaces, strict=True))
    assert on == pytest.approx(beside, rel=0.1)
    assert spaces[0].sigma == pytest.approx(spaces[1].sigma, rel=0.1)


@pytest.mark.parametrize(("mode", "distance"), [((1, 1), 1e-8), ((3, 5), -1e-3), ((8, 8), 1e-8)])
def test_the_defaults_hold_beside_a_resonance_of_the_domain(mode, distance):
    problem = helmholtz(32, resonance(32, 32, *mode) * (1 + distance))
    assert problem.error(problem.linear_problem().solve()) < 1e-5


@pytest.mark.parametrize("width", [19, 21, 22])
def test_the_defaults_hold_where_a_subdomain_of_the_smoother_resonates(width):
    problem = helmholtz(60, resonance(60, width, 1, 2))
    assert problem.error(problem.linear_problem().solve()) < 1e-5


def test_the_defaults_hold_where_the_domain_and_its_parts_resonate_together():
    problem = helmholtz(60, resonance(60, 60, 5, 10) * (1 + 1e-6))
    assert problem.error(problem.linear_problem().solve()) < 1e-5


@pytest.mark.parametrize(
    ("mode", "options"), [((1, 1), {}), ((8, 8), {}), ((2, 3), {"coarse": (8, 8), "layers": 2})]
)
def test_a_resonance_of_the_domain_is_refused(mode, options):
    problem = helmholtz(32, resonance(32, 32, *mode))
    with pytest.raises(slod.SLODError, match=r"singular.*resonance of the whole domain"):
        problem.linear_problem(**options).solve()


def cells_asked_for(problem, **options):
    with pytest.warns(slod.SLODWarning, match="too large for the waves") as caught:
        problem.space((2, 2), 1, **options)
    return int(re.search(r"coarse=(\d+)", str(caught[0].message))[1])


@pytest.mark.parametrize("sources", ["constant", "quadratic"])
def test_large_cells_get_a_warning_whose_number_is_enough(sources):
    problem = helmholtz(48, 21.0)
    enough = cells_asked_for(problem, sources=sources)
    assert problem.slod_error(enough, 2, sources=sources) < 1e-2
    assert problem.slod_error(None, 2, sources=sources) < 1e-2


def test_the_shear_wave_sets_the_cells_of_a_solid():
    solid = vibration(frequency=10.0)
    solid.coefficient.x.array[:] = 1
    u, v = solid.arguments
    solid.a += 50 * ufl.inner(ufl.div(u), ufl.div(v)) * ufl.dx
    assert cells_asked_for(solid) == cells_asked_for(helmholtz(24, 10.0))


@pytest.mark.complex_build
def test_no_wave_number_is_a_blind_spot():
    """At κH = 4 the energy of a LOD function passes through zero."""
    problem = helmholtz(48, 32.0, impedance=True)
    assert problem.slod_error((8, 8), 1, sources="quadratic") < 1e-4
