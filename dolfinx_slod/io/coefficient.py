"""Turn an array of values into a piecewise constant coefficient on a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod.errors import SLODTypeError, SLODValueError, collective

_INDEXING = {1: "[x]", 2: "[y, x]", 3: "[z, y, x]"}


def coefficient_from_array(mesh: Mesh, values: ArrayLike) -> fem.Function:
    """Spread an array over the bounding box of a mesh, as a DG0 Function.

    The box is cut into equal boxes, one for each entry. A cell takes the entry whose box holds
    its midpoint, and the upper one if that lies between two. Nothing is averaged, so a mesh
    coarser than the array only samples it. The call is collective.

    Args:
        mesh: The fine mesh, of any shape, cell type and units.
        values: Real numbers indexed `[x]`, `[y, x]` or `[z, y, x]`, with index 0 at the low end
            of each axis. Every rank passes the whole array.

    Returns:
        A Function of DOLFINx's default scalar type, with its ghost values up to date.

    Raises:
        SLODError: If the array is empty, is not real or has the wrong number of axes.
    """
    if not isinstance(mesh, Mesh):
        raise SLODTypeError(f"`mesh` must be a DOLFINx Mesh, not a {type(mesh).__name__}.")
    low, high = _bounding_box(mesh)
    # Coordinates closer than this are the same, whatever the units and the offset of the mesh.
    rounding = 16 * np.finfo(mesh.geometry.x.dtype).eps * np.maximum(abs(low), abs(high))
    # A plane mesh that is stored with z = 0, as files often have it, counts as 2D.
    dimension = int(np.flatnonzero(high - low > rounding).max(initial=0)) + 1
    with collective(mesh.comm):
        grid = _checked_grid(values, dimension)

    space = fem.functionspace(mesh, ("DG", 0))
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    midpoints = compute_midpoints(mesh, mesh.topology.dim, cells)
    position = (midpoints - low + rounding) / np.where(high > low, high - low, 1)
    counts = np.array(grid.shape[::-1])
    index = np.clip((position[:, :dimension] * counts).astype(np.intp), 0, counts - 1)

    coefficient = fem.Function(space, name="coefficient")
    coefficient.x.array[space.dofmap.list[cells].ravel()] = grid[tuple(index.T[::-1])]
    coefficient.x.scatter_forward()
    return coefficient


def _bounding_box(mesh: Mesh) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the lowest and the highest corner of the whole mesh."""
    x = mesh.geometry.x
    corners = np.array([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)], float)
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MIN)
    return corners[0], -corners[1]


def _checked_grid(values: ArrayLike, dimension: int) -> NDArray:
    """Return the values as an array, or refuse them."""
    if np.ma.is_masked(values):
        raise SLODValueError("`values` has masked entries. Give them a value with `.filled(...)`.")
    try:
        grid = np.asarray(values)
    except ValueError as error:
        raise SLODValueError("The rows of `values` differ in length. Pass a full grid.") from error
    if grid.dtype.kind == "c":
        raise SLODTypeError("`values` is complex. Pass real numbers, such as `values.real`.")
    if grid.dtype.kind not in "biuf":
        raise SLODTypeError(
            f"`values` must be an array of real numbers, not a {type(values).__name__} with "
            f"entries of type {grid.dtype}. To load a file, call `read_grid` first."
        )
    if grid.size == 0:
        raise SLODValueError(f"`values` is empty, with shape {grid.shape}. Pass a full grid.")
    if grid.ndim != dimension:
        raise SLODValueError(
            f"The mesh is {dimension}D and needs an array indexed {_INDEXING[dimension]}, but "
            f"`values` has shape {grid.shape}. Reshape or slice it, or give `read_grid` a `shape`."
        )
    return grid
