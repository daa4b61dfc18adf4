"""Periodic boundary conditions: which nodes are one, and the numbering that is left."""

from collections.abc import Iterable
from numbers import Integral
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_slod.arrays import Floats, Ints, Scalars, describe_point, unroll
from dolfinx_slod.errors import SLODTypeError, SLODValueError
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.kernels import load_kernel
from dolfinx_slod.linalg.loops import connected

#: Nodes are in one place if they are within this share of the mesh's extent, as files round them.
_SAME = 1e-7


class PeriodicBC:
    """Joins opposite faces of the mesh's bounding box. It goes into `bcs`, beside any others.

    The facets on two such faces must match, and a crack that reaches them stays open.
    Under MPI, make it on all ranks.

    Args:
        V: The function space of the problem.
        axes: The axes along which the solution repeats, such as `[0]` for x. By default, all.

    Attributes:
        function_space: `V`.
        axes: The axes, in ascending order.

    Raises:
        SLODError: If the mesh has no facets on such a face, or if a node has no partner.

    Example:
        >>> flow = slod.LinearProblem(a, L, bcs=[slod.PeriodicBC(V, axes=[0]), *top_and_bottom])
        >>> print(f"{flow.solve().x.array.real.max():.4f}")
        0.1250
    """

    def __init__(self, V: fem.FunctionSpace, axes: Iterable[int] | int | None = None) -> None:
        """Match the facets."""
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise SLODTypeError(
                "`V` must be the whole FunctionSpace of the problem, not a part of it."
            )
        geometry = Geometry(V.mesh)
        self.function_space = V
        self.axes = _checked_axes(axes, geometry)
        load_kernel(geometry.comm)
        pairs = np.concatenate([_partners(V, geometry, axis) for axis in self.axes])
        self._copies, self._originals = _copies_and_originals(pairs)

    def __repr__(self) -> str:
        """The axes."""
        return f"<PeriodicBC along {', '.join('xyz'[axis] for axis in self.axes)}>"


class Joining:
    """The dofs without their periodic copies. Every method is collective.

    Attributes:
        axes: The periodic axes.
        kept: DOLFINx's owned nodes that are no copies.
        total: The number of such nodes on all ranks.
        matrix: Takes values at their dofs to those at all of DOLFINx's.
    """

    def __init__(self, comm: MPI.Comm, condition: PeriodicBC) -> None:
        """Number them."""
        dofmap = condition.function_space.dofmap
        c = dofmap.index_map_bs
        self.axes = condition.axes
        self._copies, self._originals = condition._copies, condition._originals
        owned = np.arange(*dofmap.index_map.local_range)
        self.kept = np.flatnonzero(~np.isin(owned, self._copies))
        self.total = dofmap.index_map.size_global - len(self._copies)
        self._kept_dofs = unroll(self.kept, c)
        columns = unroll(self.numbers(owned), c)
        arrays = np.ones(len(columns)), columns, np.arange(len(columns) + 1)
        rows = sparse.csr_array(arrays, shape=(len(columns), c * self.total))
        self.matrix = petsc.Operator(petsc.from_rows(comm, rows, len(self._kept_dofs), c))

    def numbers(self, nodes: Ints) -> Ints:
        """The new global numbers of some nodes, given DOLFINx's. Not collective."""
        places = np.searchsorted(self._copies, nodes).clip(max=len(self._copies) - 1)
        nodes = np.where(self._copies[places] == nodes, self._originals[places], nodes)
        return nodes - np.searchsorted(self._copies, nodes)

    def select(self, values: Scalars) -> Scalars:
        """The values of a function without the copies. Not collective."""
        return values[self._kept_dofs]


def _checked_axes(axes: Iterable[int] | int | None, geometry: Geometry) -> tuple[int, ...]:
    wide = np.flatnonzero(geometry.high - geometry.low > _SAME * geometry.extent).tolist()
    given = wide if axes is None else list(axes) if isinstance(axes, Iterable) else [axes]
    if not given or not all(
        isinstance(k, Integral) and not isinstance(k, bool) and k in wide for k in given
    ):
        raise SLODValueError(f"`axes` must list some of this mesh's axes {wide}, not {axes!r}.")
    return tuple(sorted(set(map(int, given))))


def _partners(V: fem.FunctionSpace, geometry: Geometry, axis: int) -> Ints:
    """Rows with the global numbers of a node on the upper face and of its partner. Collective.

    A node is known by its place together with that of a facet that holds it. So the two lips of a
    crack stay apart, although their nodes are in one place.
    """
    slack = (_SAME + 10 * geometry.rounding()) * geometry.extent
    upper = _face(V, geometry, axis, geometry.high[axis], slack)
    lower = _face(V, geometry, axis, geometry.low[axis], slack)
    if not (len(upper.numbers) and len(lower.numbers)):
        raise SLODValueError(
            f"The mesh is no periodic cell along {'xyz'[axis]}: it has no facets on both of those "
            "faces of its bounding box. Turn it so that its sides lie along the axes, or leave "
            "that axis out of `axes`."
        )
    pairs = []
    for these, those in ((lower, upper), (upper, lower)):
        distances, nearest = KDTree(those.keys).query(these.keys)
        if distances.max() > slack:
            place = describe_point(these.points[distances.argmax()])
            raise SLODValueError(
                f"The faces of the mesh along {'xyz'[axis]} do not match: the node at {place} has "
                "no partner on the opposite one. Mesh them alike, as Gmsh's `Periodic` does, or "
                "leave that axis out of `axes`."
            )
        pairs.append(np.column_stack([these.numbers, those.numbers[nearest]]))
    return np.concatenate([pairs[0][:, ::-1], pairs[1]])


class _Face(NamedTuple):
    """A row for each node of each facet on one face, from all ranks.

    Attributes:
        numbers: The node's global number.
        points: Its place.
        keys: Its place within the face, and then that of the facet's midpoint.
    """

    numbers: Ints
    points: Floats
    keys: Floats


def _face(V: fem.FunctionSpace, geometry: Geometry, axis: int, level: float, slack: float) -> _Face:
    """The facets whose coordinate along an axis is `level`. Collective."""
    points = V.tabulate_dof_coordinates()[:, : len(geometry.low)]
    within = (points - geometry.low) * (np.arange(points.shape[1]) != axis)
    on_face = np.abs(points[:, axis] - level) < slack
    cells = V.dofmap.list[: geometry.count]
    cells = cells[on_face[cells].any(axis=1)]
    nodes, midpoints = [], []
    for closure in V.ufl_element().basix_element.entity_closure_dofs[geometry.dimension - 1]:
        facets = cells[:, closure]
        facets = facets[on_face[facets].all(axis=1)]
        nodes.append(facets.ravel())
        midpoints.append(within[facets].mean(axis=1).repeat(len(closure), axis=0))
    local = np.concatenate(nodes)
    keys = np.hstack([within[local], np.concatenate(midpoints)])
    parts = V.dofmap.index_map.local_to_global(local), points[local], keys
    return _Face(*(np.concatenate(geometry.comm.allgather(part)) for part in parts))


def _copies_and_originals(pairs: Ints) -> tuple[Ints, Ints]:
    """Of the nodes that the pairs join, one on no upper face stays. The copies come in order."""
    nodes, places = np.unique(pairs, return_inverse=True)
    places = places.reshape(pairs.shape)
    count, sets = connected(places, len(nodes))
    is_upper = np.isin(np.arange(len(nodes)), places[:, 0])
    order = np.lexsort((is_upper, sets))
    originals = nodes[order[np.searchsorted(sets[order], np.arange(count))]][sets]
    copies = originals != nodes
    return nodes[copies], originals[copies]
