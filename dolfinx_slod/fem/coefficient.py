"""Turn an array of values into a piecewise constant coefficient on a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, compute_midpoints
from numpy.typing import ArrayLike, NDArray

from dolfinx_slod.errors import SLODTypeError, SLODValueError, collective
from dolfinx_slod.fem.compat import cell_nodes
from dolfinx_slod.fem.skipped import warn_if_features_are_skipped
from dolfinx_slod.linalg.petsc import COMPLEX

_INDEXING = {1: "[x]", 2: "[y, x]", 3: "[z, y, x]"}
# A mesh may stick out of `bounds` by this part of their size: files round its coordinates.
_OVERHANG = 1e-6

# The lowest and the highest corner of a box, in the rows of an array.
type Box = NDArray[np.float64]


def coefficient_from_array(
    mesh: Mesh, values: ArrayLike, bounds: ArrayLike | None = None
) -> fem.Function:
    """Spread an array over a box around a mesh, as a DG0 Function.

    The box is cut into equal boxes, one for each entry. A cell takes the entry whose box holds
    its midpoint, and the upper one if that lies between two. Nothing is averaged, so a mesh
    coarser than the array only samples it, and you get a `SLODWarning` if it skips a feature such
    as a thin layer. The call is collective.

    Args:
        mesh: The fine mesh, of any shape, cell type and units.
        values: Real numbers indexed `[x]`, `[y, x]` or `[z, y, x]`, with index 0 at the low end
            of each axis. Every rank passes the whole array.
        bounds: The box that the array covers, as `(low_corner, high_corner)` with coordinates
            in the order x, y, z. The default is the bounding box of the mesh. Pass it for a
            mesh that fills only a part of the array, such as a submesh.

    Returns:
        A Function of DOLFINx's default scalar type in the mesh's precision, with its ghost values
        up to date.

    Raises:
        SLODError: If the array is empty, is not real or has the wrong number of axes, or if
            `bounds` is no box that holds the mesh.

    Example:
        >>> k = slod.coefficient_from_array(V.mesh, [[1, 10]])  # The left half, and the right.
        >>> print(k.x.array.real.mean())
        5.5
    """
    if not isinstance(mesh, Mesh):
        raise SLODTypeError(f"`mesh` must be a DOLFINx Mesh, not a {type(mesh).__name__}.")
    extent = _bounding_box(mesh)
    precision = float(np.finfo(mesh.geometry.x.dtype).eps)
    with collective(mesh.comm):
        if bounds is None:
            box = extent[:, : _dimension(extent, precision)]
        else:
            box = _checked_bounds(bounds, extent, precision)
        dimension = box.shape[1]
        grid = _checked_grid(values, dimension, "mesh" if bounds is None else "box of `bounds`")

    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    midpoints = compute_midpoints(mesh, mesh.topology.dim, cells)
    low, high = box
    counts = np.array(grid.shape[::-1])

    def in_entries(x: NDArray) -> NDArray:
        offset = x[..., :dimension] - low + _rounding(box, precision)
        return offset / np.where(high > low, high - low, 1) * counts

    index = tuple(np.clip(in_entries(midpoints).astype(np.intp), 0, counts - 1).T[::-1])
    taken = np.zeros(grid.shape, dtype=bool)
    taken[index] = True
    mesh.comm.Allreduce(MPI.IN_PLACE, taken, op=MPI.LOR)
    if not taken.all():
        corners = in_entries(mesh.geometry.x)[cell_nodes(mesh)[: len(cells)]]
        warn_if_features_are_skipped(mesh.comm, grid, taken, corners[..., ::-1])
    return cellwise_function(mesh, grid[index], "coefficient")


def cellwise_function(mesh: Mesh, values: NDArray, name: str) -> fem.Function:
    """The DG0 Function with these values on the owned cells. Collective."""
    space = fem.functionspace(mesh, ("DG", 0))
    dtype = np.result_type(mesh.geometry.x.dtype, np.complex64 if COMPLEX else np.float32)
    function = fem.Function(space, name=name, dtype=dtype)
    function.x.array[space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def _bounding_box(mesh: Mesh) -> Box:
    """Return the lowest and the highest corner of the whole mesh."""
    x = mesh.geometry.x
    corners = np.array([x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)], float)
    mesh.comm.Allreduce(MPI.IN_PLACE, corners, op=MPI.MIN)
    return np.array([corners[0], -corners[1]])


def _rounding(box: Box, precision: float) -> NDArray[np.float64]:
    """Return how close coordinates are the same, whatever the units and the offset of the box."""
    return 16 * precision * abs(box).max(axis=0)


def _dimension(box: Box, precision: float) -> int:
    """Count the axes up to the last that is not flat. A plane stored with z = 0 is 2D."""
    low, high = box
    return int(np.flatnonzero(high - low > _rounding(box, precision)).max(initial=0)) + 1


def _checked_bounds(bounds: ArrayLike, extent: Box, precision: float) -> Box:
    """Return `bounds` without flat axes at the end, if they are a box around this extent."""
    expected = (
        "`bounds` must be (low_corner, high_corner), each with 1 to 3 finite coordinates, such "
        f"as ((0, 0), (2, 1)), not {bounds!r}."
    )
    try:
        box = np.asarray(bounds)
    except ValueError as error:
        raise SLODValueError(expected) from error
    if box.dtype.kind not in "iuf":
        raise SLODTypeError(expected)
    if box.shape not in ((2,), (2, 1), (2, 2), (2, 3)) or not np.isfinite(box).all():
        raise SLODValueError(expected)
    box = box.reshape(2, -1).astype(np.float64)

    low, high = box
    dimension = _dimension(box, precision)
    if (low > high).any() or (low == high)[:dimension].any():
        raise SLODValueError(
            f"The corner {low.tolist()} of `bounds` is not below {high.tolist()} along every "
            "axis. Pass (low_corner, high_corner), and not a range for each axis."
        )
    if _dimension(extent, precision) > len(low):
        raise SLODValueError(
            f"The mesh is {_dimension(extent, precision)}D, but `bounds` is {len(low)}D. "
            "Give each corner a coordinate for each axis."
        )
    slack = _OVERHANG * (high - low) + _rounding(box, precision)
    for axis, name in enumerate("xyz"[: len(low)]):
        start, end = extent[:, axis]
        if start < low[axis] - slack[axis] or end > high[axis] + slack[axis]:
            raise SLODValueError(
                f"The mesh sticks out of `bounds`: its {name} runs from {start:.10g} to "
                f"{end:.10g}, but the array covers {low[axis]:.10g} to {high[axis]:.10g}. "
                "Pass the box of the whole array, in the units of the mesh."
            )
    return box[:, :dimension]


def _checked_grid(values: ArrayLike, dimension: int, covered: str) -> NDArray:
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
            f"The {covered} is {dimension}D and needs an array indexed {_INDEXING[dimension]}, "
            f"but `values` has shape {grid.shape}. Reshape or slice it, or give `read_grid` a "
            "`shape`."
        )
    return grid
