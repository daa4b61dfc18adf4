"""Relative energy errors against the fine solution, for zero Dirichlet data."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import (
    Problem,
    box,
    diffusion,
    elasticity,
    paper,
    random_values,
    spe10,
    spe11a,
)
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import dolfinx_slod as slod


@pytest.mark.parametrize("seed", [0, 1])
def test_paper_coefficient(seed):
    problem = diffusion(box(128), random_values(seed=seed))
    for layers, bound in {1: 0.11, 2: 1.7e-3, 3: 1.6e-5}.items():
        assert problem.slod_error((16, 16), layers) < bound


@pytest.mark.parametrize("seed", range(4))
def test_one_layer_is_exact_in_1d(seed):
    values = 10 ** np.random.default_rng(seed).uniform(-2, 2, 16 * 2**seed)
    problem = diffusion(box(128, "interval"), values)
    assert problem.slod_error((16,), 1) < 1e-8
    assert problem.slod_error(11, 3) < 1e-8


def test_smooth_source_converges_with_order_two():
    base = paper()
    x = ufl.SpatialCoordinate(base.mesh)
    L = ufl.inner(ufl.sin(x[0]) * ufl.sin(x[1]), base.arguments[1]) * ufl.dx
    problem = Problem(base.a, L, base.bcs)
    errors = [problem.slod_error((n, n), 3) for n in (4, 8, 16)]
    assert -np.diff(np.log2(errors)) == pytest.approx(2, abs=0.1)


def test_spe10():
    assert spe10().slod_error((12, 22), 3) < 1e-3


def test_spe11a():
    assert spe11a().slod_error(256, 3) < 2e-3


def test_coarse_triangles():
    problem, coarse = diffusion(box(96, "triangle"), random_values()), box(12, "triangle")
    for layers, reference in {2: 8.5e-4, 3: 4.5e-6, 4: 6.7e-9}.items():
        assert problem.slod_error(coarse, layers) < 2 * reference


def test_3d():
    problem = diffusion(box(24, "hexahedron"), random_values(24, 3))
    for layers, reference in {1: 6.6e-2, 2: 3.7e-4}.items():
        assert problem.slod_error((8, 8, 8), layers) < 2 * reference


def test_tetrahedra():
    problem = diffusion(box(15, "tetrahedron"), random_values(15, 3))
    assert problem.slod_error((5, 5, 5), 2) < 0.02 * problem.slod_error((5, 5, 5), 1)


def test_degree_two():
    assert paper(degree=2).slod_error((16, 16), 3) < 1e-4


def test_elasticity_gains_tenfold_with_each_layer():
    problem = elasticity(box(128), random_values())
    errors = np.array([problem.slod_error((16, 16), layers) for layers in (1, 2, 3)])
    assert np.all(errors[1:] < errors[:-1] / 10)


def test_matrix_valued_expression():
    base = paper(64)
    (u, v), x = base.arguments, ufl.SpatialCoordinate(base.mesh)
    shear = 0.4 * ufl.sin(60 * x[0]) * ufl.cos(50 * x[1])
    A = ufl.as_matrix([[1 + base.coefficient, shear], [shear, 1]])
    a = ufl.inner(A * ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2)
    assert Problem(a, base.L, base.bcs).slod_error((8, 8), 2) < 2e-3


@pytest.mark.parametrize("coarse", [(8, 8), (7, 9), 40, "mesh"])
@pytest.mark.parametrize(("size", "scale"), [(1e3, 1e-15), (1e-6, 1e11)])
def test_units_do_not_matter(coarse, size, scale):
    errors = []
    for length, factor in ((1.0, 1.0), (size, scale)):
        problem = diffusion(box(48, size=length), factor * random_values(48))
        cells = box(6, "triangle", length) if coarse == "mesh" else coarse
        errors.append(problem.slod_error(cells, 2))
    assert errors[1] == pytest.approx(errors[0], rel=1e-4)
    assert errors[0] < 5e-3


def test_every_form_of_coarse_gives_the_same_space():
    problem = paper(32)
    boxes = problem.space((4, 4), 1)
    labels = (7 * boxes.partition.labels - 3).astype(np.int32)
    tags = mesh.meshtags(problem.mesh, 2, np.arange(len(labels), dtype=np.int32), labels)
    expected = problem.error(boxes.solve(problem.L))
    for coarse in (box(4), [4, 4], 16, tags, labels):
        assert problem.slod_error(coarse, 1) == pytest.approx(expected, rel=1e-8)


def test_defaults():
    problem = paper()
    space = slod.SLODSpace(problem.a, bcs=problem.bcs)
    assert problem.error(space.solve(problem.L)) < 2e-3
    assert "sources='constant', layers=2, method='slod', memory=" in repr(space)
    assert f"dim={space.dim} for 16641 fine dofs" in repr(space)


def test_partition_describes_the_cells():
    partition = diffusion(box(12, size=(3.0, 2.0))).space((3, 2), 1).partition
    centres = np.array([[x, y] for y in (0.5, 1.5) for x in (0.5, 1.5, 2.5)])
    assert partition.size == 6
    assert np.allclose(partition.centres, centres[partition.owned])
    assert np.allclose(partition.volumes, 1)
    assert np.all(partition.layers == 1)
    assert np.all(partition.functions == 1)


@pytest.mark.serial
@pytest.mark.parametrize("count", [1, 2, 10, 37, 120])
def test_agglomerates_are_connected_on_a_graded_mesh_with_a_slot(count):
    whole = box(60, "triangle")
    kept = mesh.locate_entities(whole, 2, lambda x: (abs(x[0] - 0.46) > 0.02) | (x[1] < 0.2))
    domain = mesh.create_submesh(whole, 2, kept)[0]
    domain.geometry.x[:] **= 2
    A = fem.Function(fem.functionspace(domain, ("DG", 0)))
    A.x.array[:] = 1
    labels = diffusion(domain, A).space(count, 1).partition.labels
    domain.topology.create_connectivity(1, 2)
    beside = domain.topology.connectivity(1, 2)
    pairs = beside.array[beside.offsets[:-1][np.diff(beside.offsets) == 2, None] + [0, 1]]
    pairs = pairs[labels[pairs[:, 0]] == labels[pairs[:, 1]]]
    graph = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(labels),) * 2)
    assert connected_components(graph, directed=False)[0] == labels.max() + 1
    assert abs(labels.max() + 1 - count) <= 0.15 * count + 1


def test_progress_bar_shows_only_when_asked(capsys):
    problem = paper(16)
    problem.space((4, 4), 1)
    assert capsys.readouterr().err == ""
    problem.space((4, 4), 1, progress=True)
    assert ("100%" in capsys.readouterr().err) == (problem.mesh.comm.rank == 0)


def test_a_last_batch_of_one_element_is_checked_without_being_changed():
    assert diffusion(box((17, 241)), 100 * random_values(8)).slod_error((2, 2), 2) < 1e-10
