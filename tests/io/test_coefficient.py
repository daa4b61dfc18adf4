"""An array lands on the right cells, on any mesh and any number of ranks."""

import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.mesh import CellType, create_unit_cube, create_unit_interval, create_unit_square
from numpy.testing import assert_array_equal

from dolfinx_slod.errors import SLODTypeError, SLODValueError, SLODWarning
from dolfinx_slod.fem.coefficient import coefficient_from_array

COMM = MPI.COMM_WORLD
MESHES = {
    "interval": lambda: create_unit_interval(COMM, 12),
    "triangle": lambda: create_unit_square(COMM, 8, 6),
    "quadrilateral": lambda: create_unit_square(COMM, 4, 3, CellType.quadrilateral),
    "tetrahedron": lambda: create_unit_cube(COMM, 4, 3, 2),
    "hexahedron": lambda: create_unit_cube(COMM, 4, 6, 2, CellType.hexahedron),
}


def check_placement(mesh):
    """Entry [k, j, i] is i + 10 j + 100 k, so a cell's value spells out where it lies."""
    counts = np.array([4, 3, 2][: mesh.topology.dim])
    weights = 10 ** np.arange(len(counts))
    values = np.tensordot(weights[::-1], np.indices(counts[::-1]), axes=1)
    coefficient = coefficient_from_array(mesh, values)
    midpoints = coefficient.function_space.tabulate_dof_coordinates()[:, : len(counts)]
    assert_array_equal(coefficient.x.array, np.floor(midpoints * counts) @ weights)
    assert coefficient.x.array.dtype == dolfinx.default_scalar_type


@pytest.mark.parametrize("cell", MESHES)
def test_placement(cell):
    check_placement(MESHES[cell]())


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (365.76, -50), (0.7, 4e6)])
def test_units_do_not_matter_even_for_midpoints_between_entries(scale, offset):
    mesh = create_unit_square(COMM, 7, 7, CellType.quadrilateral)
    values = 1e-15 * np.arange(100, 296).reshape(14, 14)
    mesh.geometry.x[:, :2] = scale * mesh.geometry.x[:, :2] + offset
    found = np.sort(coefficient_from_array(mesh, values).x.array)
    assert_array_equal(found, values[1::2, 1::2].ravel())


def test_a_plane_mesh_stored_in_3d_takes_a_2d_array():
    points = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0]])
    domain = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    mesh = dolfinx.mesh.create_mesh(COMM, np.array([[0, 1, 2], [1, 2, 3]]), x=points, e=domain)
    assert sorted(coefficient_from_array(mesh, [[1, 2], [3, 4]]).x.array) == [1, 4]


@pytest.mark.parametrize(
    ("values", "error", "message"),
    [
        (np.ones(4), SLODValueError, r"2D .* \[y, x\]"),
        (np.ones((2, 2, 2)), SLODValueError, r"shape \(2, 2, 2\)"),
        (1.0, SLODValueError, r"shape \(\)"),
        (np.ones((0, 2)), SLODValueError, "empty"),
        ([[1, 2], [3]], SLODValueError, "differ in length"),
        (np.ma.masked_less([[1, -1]], 0), SLODValueError, "masked"),
        ([[1j]], SLODTypeError, "complex"),
        ([[1, None]], SLODTypeError, "real numbers"),
        ("grid.txt", SLODTypeError, "read_grid"),
    ],
)
def test_unusable_values(values, error, message):
    with pytest.raises(error, match=message):
        coefficient_from_array(create_unit_square(COMM, 2, 2), values)


def check_submesh(mesh, dimension, inside):
    """A part of a mesh takes the entries that lie there, and not the whole array."""
    entities = dolfinx.mesh.locate_entities(mesh, dimension, inside)
    part = dolfinx.mesh.create_submesh(mesh, dimension, entities)[0]
    values = np.add.outer(10 * np.arange(3), np.arange(4))
    coefficient = coefficient_from_array(part, values, bounds=[(0, 0), np.array([1, 1])])
    midpoints = coefficient.function_space.tabulate_dof_coordinates()[:, :2]
    assert_array_equal(coefficient.x.array, np.floor(midpoints * [4, 3]) @ [1, 10])
    assert COMM.allreduce(len(midpoints)) > 0


def test_bounds_place_the_array_under_a_submesh():
    mesh = create_unit_square(COMM, 8, 6)
    check_submesh(mesh, 2, lambda x: (x[0] > 0.49) & (x[1] < 0.7))
    check_submesh(mesh, 1, lambda x: np.isclose(x[1], 0))


def test_other_spellings_of_bounds():
    interval = create_unit_interval(COMM, 2)
    assert sorted(coefficient_from_array(interval, [1, 2, 3, 4], (-1, 1)).x.array) == [3, 4]
    square = create_unit_square(COMM, 1, 1)
    for bounds in ([(0, 0, 0), (2, 1, 0)], [(1e-9, 0), (2, 1 - 1e-9)]):
        assert coefficient_from_array(square, [[7, 8]], bounds).x.array.tolist() == [7, 7]


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        ([(0, 0), (1, 0.99)], SLODValueError, "sticks out .* y runs from 0 to 1, .* 0 to 0.99"),
        ([(0.01, 0), (1, 1)], SLODValueError, "sticks out .* x runs"),
        ([(0, 0, 5), (1, 1, 5)], SLODValueError, "sticks out .* z runs"),
        ([(0, 1), (0, 1)], SLODValueError, "not a range for each axis"),
        ([(1, 1), (0, 0)], SLODValueError, "not below"),
        ((0, 1), SLODValueError, "mesh is 2D, but `bounds` is 1D"),
        ([(0, 0, 0), (1, 1, 1)], SLODValueError, "`bounds` is 3D"),
        ((0, 0, 1, 1), SLODValueError, "must be"),
        ([(0, 0), (1, 1, 1)], SLODValueError, "must be"),
        ([(0, 0), (1, np.inf)], SLODValueError, "finite"),
        ("box", SLODTypeError, "must be"),
    ],
)
def test_unusable_bounds(bounds, error, message):
    with pytest.raises(error, match=message):
        coefficient_from_array(create_unit_square(COMM, 2, 2), np.ones((2, 2)), bounds)


def test_swapped_arguments():
    with pytest.raises(SLODTypeError, match="must be a DOLFINx Mesh"):
        coefficient_from_array(np.ones((2, 2)), create_unit_square(COMM, 2, 2))


def test_three_ranks():
    command = ["mpiexec", "-n", "3", sys.executable, "-m", "mpi4py", __file__]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert run.returncode == 0, run.stderr
    assert "checked on 3 ranks" in run.stdout


def check_in_parallel():
    for make in MESHES.values():
        check_placement(make())
    # Two cells leave a rank without any.
    mesh = create_unit_square(COMM, 1, 1)
    assert 0 in COMM.allgather(mesh.topology.index_map(2).size_local)
    found = coefficient_from_array(mesh, [[1, 2], [3, 4]]).x.array
    assert set(np.concatenate(COMM.allgather(found))) == {2, 3}
    with pytest.raises(SLODValueError, match="empty"):
        coefficient_from_array(mesh, [[]] if COMM.rank == 1 else [[1]])
    check_submesh(create_unit_square(COMM, 8, 6), 2, lambda x: (x[0] > 0.74) & (x[1] < 0.4))
    with pytest.raises(SLODValueError, match="sticks out"):
        coefficient_from_array(mesh, [[1]], [(0, 0), (1, 0.5 if COMM.rank == 1 else 1)])
    if COMM.rank == 0:
        print(f"checked on {COMM.size} ranks")


if __name__ == "__main__":
    check_in_parallel()


@pytest.mark.parametrize("seal", [1e-6, 0.02])
def test_a_layer_that_the_mesh_skips_gives_a_warning(seal):
    domain = create_unit_square(COMM, 8, 8, CellType.quadrilateral)
    values = np.ones((12, 12))
    values[4] = seal
    with pytest.warns(SLODWarning, match="skips .* multiple of the array's 12 × 12"):
        assert coefficient_from_array(domain, values).x.array.real.min(initial=1) == 1


def test_a_smooth_array_and_one_beyond_the_mesh_give_no_warning():
    domain = create_unit_square(COMM, 8, 8)
    x = np.linspace(0, np.pi, 50)
    coefficient_from_array(domain, np.outer(np.sin(x), np.sin(x)).clip(0))
    values = np.ones((8, 16))
    values[:, 8:] = 1e-6
    inside = coefficient_from_array(domain, values, bounds=((0, 0), (2, 1)))
    assert np.all(inside.x.array == 1)


def test_a_mesh_in_single_precision():
    domain = create_unit_square(COMM, 4, 4, dtype=np.float32)
    assert set(coefficient_from_array(domain, [[2, 2]]).x.array) == {2}
