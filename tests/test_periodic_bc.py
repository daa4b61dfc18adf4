"""`PeriodicBC` against closed forms, on any number of ranks."""

import numpy as np
import pytest
from dolfinx import fem
from everyday import functions, side
from problems import box, constant, integrate, interpolate, random_values, triangulation
from ufl import div, dx, grad, inner, sym

import dolfinx_slod as slod


def cell_problem(domain, values, degree=1):
    """The form and the load for a mean gradient along x, and what gives the effective value."""
    u, v = functions(domain, degree)
    k = slod.coefficient_from_array(domain, values)
    e = constant(domain, np.eye(values.ndim)[0])
    bcs = [slod.PeriodicBC(u.ufl_function_space())]

    def effective(w):
        return integrate(k * inner(e + grad(w), e + grad(w)) * dx)

    return k * inner(grad(u), grad(v)) * dx, -k * inner(e, grad(v)) * dx, bcs, effective


@pytest.mark.parametrize(
    ("cell", "cells", "degree"),
    [("interval", 40, 2), ("triangle", 12, 3), ("quadrilateral", 32, 1), ("tetrahedron", 8, 1)],
)
@pytest.mark.parametrize("options", [{}, {"coarse": 1}], ids=str)
def test_a_laminate(cell, cells, degree, options):
    domain = box(cells, cell)
    values = np.reshape([1.0, 10], (1,) * (domain.geometry.dim - 1) + (2,))
    a, L, bcs, effective = cell_problem(domain, values, degree)
    w = slod.LinearProblem(a, L, bcs=bcs, **options).solve()
    assert effective(w) == pytest.approx(20 / 11, rel=1e-8)
    assert abs(integrate(w * dx)) < 1e-12


def test_obnosovs_square_inclusion():
    values = np.array([[10.0, 1], [1, 1]])
    a, L, bcs, effective = cell_problem(box(48), values, 2)
    assert effective(slod.LinearProblem(a, L, bcs=bcs).solve()) == pytest.approx(
        np.sqrt(31 / 13), rel=2e-4
    )


def test_the_spectrum_of_the_torus():
    u, v = functions(box(12), 3)
    bcs = [slod.PeriodicBC(u.ufl_function_space())]
    values, modes = slod.eigenpairs(inner(grad(u), grad(v)) * dx, inner(u, v) * dx, 13, bcs=bcs)
    assert values / (2 * np.pi) ** 2 == pytest.approx(
        [0, *np.repeat([1, 2, 4], 4)], rel=1e-4, abs=1e-9
    )
    assert integrate(inner(grad(modes[1]), grad(modes[1])) * dx) == pytest.approx(values[1])


def test_a_shift_by_whole_coarse_cells_shifts_the_solution_and_keeps_its_error():
    domain = box(48)
    u, v = functions(domain)
    bcs = [slod.PeriodicBC(u.ufl_function_space())]
    found = []
    for cells in (0, 3):
        k = slod.coefficient_from_array(domain, np.roll(random_values(24), 3 * cells, axis=1))
        a = (k * inner(grad(u), grad(v)) + inner(u, v)) * dx
        wave = slod.coefficient_from_array(
            domain,
            np.roll(
                np.cos(np.arange(64) // 8 + np.arange(64) % 8 * np.pi / 4).reshape(8, 8),
                cells,
                axis=1,
            ),
        )
        L = inner(wave, v) * dx
        space = slod.SLODSpace(a, bcs=bcs, coarse=(8, 8), layers=2)
        uh = space.solve(L, check=False)
        error = uh - space.solve(L, rtol=1e-10)
        found.append(
            [
                integrate(f * dx(degree=4))
                for f in (inner(uh, wave), k * inner(grad(error), grad(error)))
            ]
        )
    assert found[1] == pytest.approx(found[0], rel=1e-6)
    assert 0 < found[0][1] < 1e-2 * found[0][0]


@pytest.mark.parametrize("axes", [None, [0]])
def test_an_elastic_laminate_in_shear(axes):
    domain = box(24)
    u, v = functions(domain, vector=True)
    k = slod.coefficient_from_array(
        domain, np.array([[1.0, 10]] if axes is None else [[1.0], [10]])
    )
    shear = constant(domain, [[0, 0.5], [0.5, 0]])
    a = k * (2 * inner(sym(grad(u)), grad(v)) + inner(div(u), div(v))) * dx
    bcs = [slod.PeriodicBC(u.ufl_function_space(), axes)]
    bcs += [] if axes is None else [side(u, axis=1), side(u, axis=1, far=True)]
    strain = shear + sym(
        grad(slod.LinearProblem(a, -2 * k * inner(shear, grad(v)) * dx, bcs=bcs).solve())
    )
    assert integrate(2 * k * inner(strain, strain) * dx) == pytest.approx(20 / 11, rel=1e-8)


def test_a_heat_wave_goes_round_a_channel():
    domain = box(16)
    u, v = functions(domain, 2)
    walls = [side(u, 0, axis=1), side(u, 1, axis=1, far=True)]
    a = (inner(grad(u), grad(v)) + inner(5 * u.dx(0), v)) * dx
    bcs = [*walls, slod.PeriodicBC(u.ufl_function_space(), [0])]
    model = slod.ReducedModel(a, inner(u, v) * dx, bcs=bcs, outputs=[(1, 0.5), (0, 0.5)], coarse=16)
    times = np.linspace(0, 0.05, 6)
    response = model.heat(
        times, initial=lambda x: x[1] + np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])
    )
    exact = 0.5 - np.sin(10 * np.pi * times) * np.exp(-5 * np.pi**2 * times)
    assert response.outputs == pytest.approx(np.column_stack([exact, exact]), abs=1e-3)


def test_a_space_is_saved_updated_and_shown_on_dolfinxs_dofs(tmp_path):
    domain = box(24)
    path = domain.comm.bcast(tmp_path / "space.h5")
    a, L, bcs, effective = cell_problem(domain, np.array([[1.0, 10]]))
    space = slod.SLODSpace(a, bcs=bcs, coarse=(6, 6), sources="linear")
    space.save(path)
    with pytest.raises(slod.SLODError, match="PeriodicBC"):
        slod.SLODSpace.load(path, a)
    space = slod.SLODSpace.load(path, a, bcs=bcs)
    k = a.coefficients()[0]
    k.x.array[k.x.array > 1] = 3
    assert space.update() == 18
    w = space.solve(L, rtol=1e-8)
    assert effective(w) == pytest.approx(3 / 2)
    owned = w.x.petsc_vec.local_size
    assert space.solve_many([L])[:, 0] == pytest.approx(w.x.array[:owned], abs=1e-3)
    column = space.prolongation.getColumnVector(5).array
    assert column == pytest.approx(space.basis_function(5).x.array[:owned])
    assert (space.reduce(a) - space.matrix).norm() < 1e-10


def test_periodic_true_warns_that_it_is_no_condition():
    a, L, bcs, effective = cell_problem(box(32), np.tile([[1.0, 10]], 4))
    with pytest.warns(slod.SLODWarning, match="PeriodicBC"):
        slod.SLODSpace(a, coarse=(4, 4), periodic=True)
    w = slod.LinearProblem(a, L, bcs=bcs, coarse=(4, 4), periodic=True).solve()
    assert effective(w) == pytest.approx(20 / 11)


def test_refusals():
    domain = box(8)
    u, v = functions(domain)
    V = u.ufl_function_space()
    a, L = inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    ramp = fem.dirichletbc(interpolate(V, lambda x: x[0]), side(u, axis=1).dof_indices()[0])
    with pytest.raises(slod.SLODError, match=r"values at .* and at its periodic copy differ"):
        slod.LinearProblem(a, L, bcs=[ramp, slod.PeriodicBC(V, 0)]).solve()
    with pytest.raises(slod.SLODError, match="axes"):
        slod.PeriodicBC(V, [2])
    with pytest.raises(slod.SLODError, match="incompatible"):
        slod.LinearProblem(a, L, bcs=[slod.PeriodicBC(V)]).solve()
    x = domain.geometry.x
    x[np.isclose(x[:, 0], 1) & np.isclose(x[:, 1], 0.5), 1] += 0.01
    with pytest.raises(slod.SLODError, match=r"along x do not match: the node at \(0, 0.5\)"):
        slod.PeriodicBC(V)


def test_a_turned_square_is_no_periodic_cell():
    domain = box(8)
    domain.geometry.x[:, :2] = domain.geometry.x[:, :2] @ [[1, 1], [-1, 1]]
    with pytest.raises(slod.SLODError, match="no periodic cell along x"):
        slod.PeriodicBC(functions(domain)[0].ufl_function_space())


def test_a_mismatch_of_the_values_is_seen_at_any_level():
    u, v = functions(box(8))
    V = u.ufl_function_space()
    ramp = fem.dirichletbc(interpolate(V, lambda x: 2e7 + x[0]), side(u, axis=1).dof_indices()[0])
    with pytest.raises(slod.SLODError, match="periodic copy differ"):
        slod.LinearProblem(
            inner(grad(u), grad(v)) * dx, inner(1, v) * dx, bcs=[ramp, slod.PeriodicBC(V, 0)]
        ).solve()


@pytest.mark.parametrize("degree", [1, 2])
def test_a_crack_that_reaches_the_faces_stays_open(degree):
    """It runs through the whole cell, so each half takes the value of its own wall."""
    i, j = np.indices((9, 5)).reshape(2, -1)
    half = np.column_stack([i / 8, j / 8])
    corner = np.flatnonzero((i < 8) & (j < 4))[:, None]
    triangles = np.vstack([corner + np.array([0, 5, 6]), corner + np.array([0, 6, 1])])
    points = np.vstack([half, half + np.array([0, 0.5])])
    u, v = functions(triangulation(points, np.vstack([triangles, triangles + len(half)])), degree)
    bcs = [side(u, 0, axis=1), side(u, 1, axis=1, far=True)]
    bcs.append(slod.PeriodicBC(u.ufl_function_space(), [0]))
    nothing = inner(constant(u.ufl_function_space().mesh, 0), v) * dx
    uh = slod.LinearProblem(inner(grad(u), grad(v)) * dx, nothing, bcs=bcs).solve()
    assert integrate(inner(uh * (1 - uh), uh * (1 - uh)) * dx) < 1e-10
    assert integrate(uh * dx) == pytest.approx(0.5)
