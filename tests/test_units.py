"""No result or verdict of a public solver depends on units or on a level."""

import warnings

import generator_eigen
import generator_units
import numpy as np
import pytest
from dolfinx import fem
from everyday import conduction, functions, rough, side
from generator_units import Units
from problems import Problem, box, constant, integrate, random_values
from scipy.ndimage import gaussian_filter
from ufl import ds, dx, grad, inner

import dolfinx_slod as slod

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("solver", generator_units.ALLOWED)
def test_each_component_is_right_in_any_units(solver, seed):
    verdict, detail = generator_units.verdict(solver, seed)
    assert verdict == "right", detail


def test_a_line_search_that_sees_only_the_rounding_errors_of_another_component():
    verdict, detail = generator_units.verdict("NonlinearProblem", 91)
    assert verdict == "right", detail


@pytest.mark.parametrize("seed", range(10))
def test_eigenvalues_are_right_in_any_units(seed):
    problem, recipe = generator_eigen.draw(seed)
    assert generator_eigen.excess(**problem) <= 1, recipe


def scalar_problem(units, n=32):
    """The forms in these units, and a load whose solution is of the size of the unit."""
    domain = box(n, size=units.length)
    u, v = functions(domain)
    weight = constant(domain, units.weights[0])
    a = conduction(u, v, weight * constant(domain, units.length**2) * rough(domain, 16))
    return (
        a,
        weight * inner(u, v) * dx,
        [side(u, units.levels[0])],
        units.weights[0] * units.units[0],
    )


def averages(units):
    a, _, bcs, source = scalar_problem(units)
    return (
        slod.SLODSpace(a, bcs=bcs, coarse=(4, 4)).solve_averages(source * np.arange(16))
        - units.levels[0]
    )


def periodic(units):
    a, _, _, source = scalar_problem(units, 16)
    return slod.PeriodicSpace(a, 6, coarse=6).solve(source).averages


def steady_model(units):
    a, _, bcs, source = scalar_problem(units)
    model = slod.ReducedModel(a, bcs=bcs, outputs=[(0.7 * units.length, 0.4 * units.length)])
    return model.solve(source=lambda x: source * x[0] / units.length).outputs - units.levels[0]


def ground_state(units):
    a, m, bcs, _ = scalar_problem(units)
    strength = 50 * (units.weights[0] * units.length) ** 2
    values, _ = slod.eigenpairs(a, m, 1, bcs=bcs, reaction=lambda u: strength * u**3, rtol=1e-6)
    return values * units.units[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("result", [averages, periodic, steady_model, ground_state])
def test_the_other_solvers_give_the_same_in_any_units(result, seed):
    units = Units.draw(np.random.default_rng(seed))
    assert result(units) / units.units[0] == pytest.approx(result(Units.none()), rel=1e-4)


def heat_beside_solute(diffusivity, concentration):
    domain = box(64)
    u, v = functions(domain, vector=True)
    pores = gaussian_filter(np.random.default_rng(4).normal(size=(64, 64)), 1) > 0.1
    D = slod.coefficient_from_array(domain, diffusivity * np.where(pores, 1, 1e-4))
    solute = conduction(u[1], v[1], D)
    bcs = [side(u, [300, 0]), side(u, [300, concentration], far=True)]
    return Problem(conduction(u[0], v[0], 1) + solute, inner(100, v[0]) * dx, bcs), D


@pytest.mark.parametrize(("diffusivity", "concentration"), [(1e-9, 1e-3), (1e-15, 1e-15)])
def test_the_stated_error_covers_a_faint_component(diffusivity, concentration):
    problem, D = heat_beside_solute(diffusivity, concentration)
    ours = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs)
    gap, right = (ours.solve() - problem.fine)[1], problem.fine[1]
    error, size = (integrate(D * inner(grad(w), grad(w)) * dx) for w in (gap, right))
    assert np.sqrt(error / size) <= ours.error <= 1e-5


def test_a_faint_component_that_is_poor_gives_a_warning():
    problem, _ = heat_beside_solute(1e-9, 1e-3)
    space = problem.space((8, 8), 2, sources="linear")
    with pytest.warns(slod.SLODWarning, match="poor"):
        uh = space.solve(problem.L)
    assert problem.error(uh) < 1e-2 < space.estimate_error(problem.L, uh)


def test_a_component_without_data_is_zero():
    problem, _ = heat_beside_solute(1e-9, 0)
    uh = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs).solve()
    assert not uh.x.array[1::2].any()
    assert problem.error(uh) < 1e-5


def test_a_displacement_that_is_zero_by_symmetry_gives_no_alarm():
    u, v = functions(box(32), vector=True)
    a = inner(grad(u) + grad(u).T, grad(v)) * dx
    problem = Problem(a, inner(1, v[0]) * dx, [side(u)])
    with warnings.catch_warnings(action="error"):
        assert problem.error(slod.LinearProblem(a, problem.L, bcs=problem.bcs).solve()) < 1e-5
        assert problem.slod_error((4, 4), 2, sources="linear") < 1e-2
        problem.space((4, 4), 2, sources="linear").solve(problem.L)


@pytest.mark.parametrize("level", [0, 2e7])
def test_newton_finds_a_small_drop_from_any_level_away(level):
    domain = box(32, size=100.0)
    trial, v = functions(domain)
    k = slod.coefficient_from_array(domain, 1e-9 * random_values(16) ** 2)
    w = fem.Function(trial.ufl_function_space())
    slod.NonlinearProblem(
        conduction(w, v, k), w, bcs=[side(trial, level), side(trial, level - 1e3, far=True)]
    ).solve()
    nothing = inner(constant(domain, 0), v) * ds
    right = Problem(conduction(trial, v, k), nothing, [side(trial), side(trial, -1e3, far=True)])
    assert w.x.array - level == pytest.approx(right.fine.x.array, abs=1e-3)


def one_way(unit):
    """Heat that a solute releases, with the solute in this unit."""
    u, v = functions(box(24), vector=True)
    k, scale = (
        rough(u.ufl_function_space().mesh, 12),
        constant(u.ufl_function_space().mesh, 1 / unit),
    )
    a = conduction(u[0], v[0], k) + conduction(u[1], v[1], 1) - inner(scale * u[1], v[0]) * dx
    return Problem(a, inner(1 / scale, v[1]) * dx, [side(u)])


def test_a_space_for_equations_in_different_units_shows_the_users_own_form(tmp_path):
    problem = one_way(1e-12)
    space = problem.space((4, 4), 2, sources="linear")
    space.save(tmp_path / "space.h5")
    space = slod.SLODSpace.load(tmp_path / "space.h5", problem.a, bcs=problem.bcs)
    reduced, matrix = (
        x.convert("dense").getDenseArray() for x in (space.reduce(problem.a), space.matrix)
    )
    assert np.all(np.abs(reduced - matrix) <= 1e-9 * np.abs(reduced).max(axis=1, keepdims=True))
    right = slod.LinearProblem((plain := one_way(1)).a, plain.L, bcs=plain.bcs).solve().x.array
    assert space.solve(problem.L).x.array[::2] == pytest.approx(right[::2], abs=1e-3 * right.max())
    averages = space.solve_averages(np.tile([0, 1e-12], (16, 1)))
    assert averages[:, 1].mean() == pytest.approx(1e-12 / 3, rel=1e-2, abs=0)


def test_a_model_of_equations_in_different_units():
    def readings(unit):
        problem = one_way(unit)
        outputs = [((1, 0.5), (1, 0)), ((1, 0.5), (0, 1 / unit))]
        m = inner(*problem.arguments) * dx
        model = slod.ReducedModel(
            problem.a, m, bcs=problem.bcs, inputs=[problem.L], outputs=outputs, coarse=9
        )
        return model.heat(
            [0, 0.5], [[1], [1]], lambda x, t: np.array([0 * x[0], unit * x[0]])
        ).outputs[-1]

    assert readings(1e-12) == pytest.approx(readings(1), rel=2e-3)
