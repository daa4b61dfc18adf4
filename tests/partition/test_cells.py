"""Coarse cells: their neighbours, their shapes, and the ways to give them."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh
from everyday import conduction, functions, side
from problems import Problem, box, constant, diffusion, paper, random_values

import dolfinx_slod as slod


def poisson(domain, k=1):
    u, v = functions(domain)
    return Problem(conduction(u, v, k), ufl.inner(1, v) * ufl.dx, [side(u)])


def test_ragged_boxes_are_about_as_accurate_as_clean_ones():
    """Without their corners, these patches leave 240 times the error of the clean ones."""
    ragged, clean = (diffusion(box(n, "triangle")).slod_error((11, 11), 2) for n in (160, 165))
    assert ragged < 3 * clean


def test_scattered_labels_are_named():
    problem = paper(32)
    boxes = problem.space((8, 8), 1).partition.labels
    with pytest.warns(slod.SLODWarning, match="scattered"):
        problem.space(np.random.default_rng(0).permutation(64)[boxes] // 4, 1)


def quarter_ring(n, comm):
    """Second-order quadrilaterals."""
    r, t = np.indices((2 * n + 1, 2 * n + 1)).reshape(2, -1) / (2 * n)
    x = np.column_stack([(1 + r) * np.cos(np.pi / 2 * t), (1 + r) * np.sin(np.pi / 2 * t)])
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    steps = np.rint(2 * element.basix_element.points).astype(int)
    nodes = 2 * np.indices((n, n)).reshape(2, -1).T[:, None] + steps
    cells = nodes @ [2 * n + 1, 1]
    own = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells=cells[own], x=x[own], e=ufl.Mesh(element))


def test_a_curved_coarse_mesh_takes_the_cells_inside_its_curves():
    comm = box(2).comm
    problem = diffusion(quarter_ring(16, comm), random_values(16))
    partition = problem.space(quarter_ring(2, comm), 1).partition
    exact = np.pi / 8 * np.array([1.25, 1.25, 1.75, 1.75])
    assert np.sort(np.concatenate(comm.allgather(partition.volumes))) == pytest.approx(exact, 1e-5)


def test_cells_are_shaped_by_the_operator():
    """Stretching the domain or the coefficient gives one problem, and so one space."""
    stretched = poisson(box(64, size=(1.0, 5.0)))
    square = box(64)
    anisotropic = poisson(square, constant(square, np.diag([25.0, 1.0])))
    errors = [problem.slod_error(32, 2) for problem in (stretched, anisotropic)]
    assert errors[1] == pytest.approx(errors[0], rel=1e-6)
    assert errors[1] < anisotropic.slod_error((6, 6), 2) / 10


@pytest.mark.serial
def test_flat_elements_leave_cells_a_few_elements_wide():
    problem = poisson(box(64, size=(1000.0, 1.0)))
    labels = problem.space(32, 1).partition.labels
    x = mesh.compute_midpoints(problem.mesh, 2, np.arange(64**2, dtype=np.int32))[:, 0]
    assert min(np.ptp(x[labels == k]) for k in range(labels.max() + 1)) > 1.5 * 1000 / 64
