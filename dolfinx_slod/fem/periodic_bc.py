"""Periodic boundary conditions: which nodes are one, and the numbering that is left."""

from collections.abc import Iterable
from numbers import Integral

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_slod.arrays import Floats, Ints, Scalars, describe_point, unroll
from dolfinx_slod.errors import SLODTypeError, SLODValueError
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.linalg import petsc

#: Nodes are in one place if they are within this share of the mesh's extent, as files round them.
_SAME = 1e-7


class PeriodicBC:
    """Joins opposite faces of the mesh's bounding box. It goes into `bcs`, beside any others.

    The nodes of two such faces must match. Under MPI, make it on all ranks.

    Args:
        V: The function space of the problem.
        axes: The axes along which the solution repeats, such as `[0]` for x. By default, all.

    Attributes:
        function_space: `V`.
        axes: The axes, in ascending order.

    Raises:
        SLODError: If a node has no partner. The message has its place.

    Example:
        >>> flow = slod.LinearProblem(a, L, bcs=[slod.PeriodicBC(V, axes=[0]), *top_and_bottom])
        >>> print(f"{flow.solve().x.array.real.max():.4f}")
        0.1250
    """

    def __init__(self, V: fem.FunctionSpace, axes: Iterable[int] | int | None = None) -> None:
        """Match the nodes."""
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise SLODTypeError(
                "`V` must be the whole FunctionSpace of the problem, not a part of it."
            )
        geometry = Geometry(V.mesh)
        self.function_space = V
        self.axes = _checked_axes(axes, geometry)
        numbering = V.dofmap.index_map
        points = (
            V.tabulate_dof_coordinates()[: numbering.size_local, : len(geometry.low)] - geometry.low
        )
        sides = geometry.high - geometry.low
        slack = (_SAME + 10 * geometry.rounding()) * geometry.extent
        chosen = list(self.axes)
        outer = np.flatnonzero((np.minimum(points, sides - points)[:, chosen] < slack).any(axis=1))
        numbers = np.concatenate(geometry.comm.allgather(numbering.local_range[0] + outer))
        points = np.concatenate(geometry.comm.allgather(points[outer]))

        partners: Ints = np.arange(len(points))
        for axis in self.axes:
            partners = _lower_partners(points, axis, sides[axis], slack, geometry.low)[partners]
        joined = partners != np.arange(len(points))
        self._copies, self._originals = numbers[joined], numbers[partners[joined]]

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


def _lower_partners(points: Floats, axis: int, side: float, slack: float, origin: Floats) -> Ints:
    """For each point on the upper face along an axis, that on the lower one. Others keep theirs."""
    lower, upper = (np.flatnonzero(np.abs(points[:, axis] - end) < slack) for end in (0, side))
    flat = points * (np.arange(points.shape[1]) != axis)
    partners = np.arange(len(points))
    for these, those in ((lower, upper), (upper, lower)):
        distances, nearest = KDTree(flat[those]).query(flat[these])
        if distances.max(initial=0) > slack:
            place = describe_point(origin + points[these[distances.argmax()]])
            raise SLODValueError(
                f"The faces of the mesh along {'xyz'[axis]} do not match: the node at {place} has "
                "no partner on the opposite one. Mesh them alike, as Gmsh's `Periodic` does, or "
                "leave that axis out of `axes`."
            )
    partners[upper] = lower[nearest]
    return partners
