"""Amplitudes, conditions, levels and steps as users give them."""

import numpy as np
import pytest
from dolfinx import fem
from models import SMALL, mass
from problems import box, constant, diffusion, random_values
from scipy.integrate import solve_ivp

import dolfinx_slod as slod

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def tank():
    """An insulated square, whose output is the integral of its input over time."""
    problem = diffusion(box(32), random_values(16))
    ports = {"inputs": [problem.L], "outputs": [problem.L]}
    return slod.ReducedModel(problem.a, mass(problem), coarse=9, **ports)


def test_a_function_may_fill_one_array_anew(tank):
    row = np.zeros(1)
    response = tank.heat([0, 1, 2], lambda t: np.multiply(3, t, out=row))
    assert response.outputs[-1] == pytest.approx([6])


def test_gaps_in_the_amplitudes_are_refused(tank):
    with pytest.raises(slod.SLODError, match="masked"):
        tank.heat([0, 1, 2], np.ma.masked_less([1, -999, 1], 0))


def test_a_pulse_between_the_times_warns_and_the_cure_works(tank):
    def pulse(t):
        return 10.0 * (1.25 <= t < 1.75)

    with pytest.warns(slod.SLODWarning, match="do not resolve.*hold=True"):
        tank.heat([0, 1, 2, 3], pulse)
    assert tank.heat([0, 1.25, 1.75, 3], pulse, hold=True).outputs[-1] == pytest.approx([5])


def test_an_insulated_body_keeps_its_heat_for_ever(tank):
    assert tank.heat([0, 1e20], initial=lambda x: x[1]).outputs[-1] == pytest.approx([0.5])


@pytest.mark.parametrize("end", [3, 1e5])
def test_no_step_jumps_over_growth(tank, end):
    """The state stays uniform, and so follows the logistic equation."""
    response = tank.heat([0, end], [1e-3], reaction=lambda u: 4 * u * (u - 1))
    exact = solve_ivp(lambda _, u: 1e-3 + 4 * u * (1 - u), (0, min(end, 9)), [0], rtol=1e-9)
    assert response.outputs[-1] == pytest.approx(exact.y[:, -1], rel=2e-3)


def walled(value):
    problem = diffusion(box(32), random_values(16))
    level = constant(problem.mesh, value)
    return problem, level, fem.dirichletbc(level, problem.bcs[0].dof_indices()[0], problem.V)


def test_a_level_does_not_lengthen_the_steps():
    problem, _, wall = walled(1)
    ports = {"inputs": [wall, problem.L], "outputs": [(0.5, 0.5)]}
    model = slod.ReducedModel(problem.a, mass(problem), bcs=[wall], **ports, **SMALL)
    low, high = (
        model.heat([0, 0.3], [base, 1], None, base, lambda u, base=base: u - base).outputs - base
        for base in (0, 300)
    )
    assert high[-1] == pytest.approx(low[-1], rel=1e-3)


def test_two_conditions_on_one_wall_add_up():
    problem, _, wall = walled(1)
    other = fem.dirichletbc(constant(problem.mesh, 10), wall.dof_indices()[0], problem.V)
    bcs = [wall, other]
    model = slod.ReducedModel(problem.a, bcs=bcs, inputs=bcs, outputs=[(0.5, 0.5)], coarse=9)
    assert model.solve([2, 3]).outputs == pytest.approx([32])


def test_an_input_condition_that_is_zero_or_has_changed_warns():
    problem, level, wall = walled(0)
    with pytest.warns(slod.SLODWarning, match="Input 'wall'.*does nothing"):
        model = slod.ReducedModel(problem.a, bcs=[wall], inputs={"wall": wall}, coarse=9)
    level.value = 1
    with pytest.warns(slod.SLODWarning, match="goes on with the old one"):
        model.solve([1])


def test_a_body_at_rest_gives_no_warning():
    problem = diffusion(box(64), 100 ** random_values(32))
    model = slod.ReducedModel(problem.a, mass(problem), outputs=[problem.L], coarse=(10, 10))
    assert model.wave([0, 1, 2], initial=300).outputs == pytest.approx(300)


@pytest.mark.parametrize("held", [True, False])
def test_units_and_contrast_leave_the_steps_exact(held):
    problem = diffusion(box(32, "quadrilateral", 1e-3), 1e6 * 1e5 ** random_values(16))
    m = mass(problem, 8000)
    options = {"damping": 4e4 * m + 5e-8 * problem.a, "bcs": problem.bcs * held}
    record = slod.ReducedModel(problem.a, m, inputs=[problem.L], **options)._record
    assert record.modes.dampings == pytest.approx(4e4 + 5e-8 * record.modes.values)
