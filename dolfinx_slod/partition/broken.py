"""The fine data of the coarse cells that a rank owns, gathered from DOLFINx's partition.

A *broken* vector lists the dofs of one owned coarse cell after another, so that a shared dof
occurs once for each cell. A function has equal values at these copies; a load is their sum.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import GENERIC_DIRECTION, Floats, Ints, describe_point, unroll
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.fem.checks import check_elements
from dolfinx_slod.fem.discretization import FineProblem
from dolfinx_slod.linalg.loops import number
from dolfinx_slod.partition.exchange import Scatter, deliver, ownership
from dolfinx_slod.partition.graphs import touching
from dolfinx_slod.partition.layout import Layout
from dolfinx_slod.patches.condensation import Cell


class OwnedCells:
    """This rank's coarse cells, in the order of `layout.owned`.

    Within a cell, elements and nodes are ordered by geometry alone.

    Attributes:
        from_elements: Fetches rows for our elements from arrays over DOLFINx's owned cells.
        from_dofs: Links broken vectors with arrays over DOLFINx's owned dofs.
        element_starts: Where each cell's elements begin.
        starts: Where each cell begins in a broken vector.
        elements: The broken nodes of each element.
        matrices: The element matrices.
        semidefinite: Whether all of them, on all ranks, are positive semidefinite.
        names: A hash of each element.
        nodes: Global number of each broken node.
        points: Its coordinates.
        masses: The integral of its shape function over the cell.
        measures: A positive volume that it stands for, over all cells.
        dofs: Global number of each broken dof.
        sharing: How many coarse cells hold it; 0 for Dirichlet dofs.
        graph: The adjacency of all coarse cells, through common nodes.
    """

    def __init__(self, fine: FineProblem, layout: Layout, masses: Floats) -> None:
        """Assemble, check and gather. `masses` are the fine cells' own. Collective."""
        self.fine, self.layout, self.comm = fine, layout, fine.comm
        self.components = c = fine.components
        self._route_elements()
        self.matrices = self.from_elements.gather(fine.element_matrices(fine.a))
        from_nodes = self._number_nodes()
        self.dofs = unroll(self.nodes, c)
        self.from_dofs = from_nodes if c == 1 else Scatter(self.comm, fine.dof_count, self.dofs)
        with collective(self.comm):
            semidefinite = check_elements(self.matrices, self.points, self.elements)
        self.semidefinite = all(self.comm.allgather(semidefinite))

        masses = self.from_elements.gather(masses)
        self.masses = self._sum_at_nodes(masses)
        shares = np.broadcast_to(masses.mean(axis=1, keepdims=True), masses.shape)
        self.measures = from_nodes.gather(from_nodes.add(self._sum_at_nodes(shares)))
        holders = from_nodes.add(np.ones(len(self.nodes))).astype(np.int32)
        shared = from_nodes.gather(holders) > 1
        labels = np.repeat(layout.owned, np.diff(self.starts) // c)
        self.graph = touching(
            self.comm, self.nodes[shared], fine.node_count, labels[shared], layout.count
        )
        holders = np.repeat(holders, c)
        holders[fine.fixed] = 0
        self.sharing = self.from_dofs.gather(holders)
        self._cells = self._split()

    def __len__(self) -> int:
        """The number of owned cells."""
        return len(self._cells)

    def __iter__(self) -> Iterator[Cell]:
        """The owned cells."""
        return iter(self._cells)

    def __getitem__(self, place: int) -> Cell:
        """The cell with the label `layout.owned[place]`."""
        return self._cells[place]

    def rows(self, place: int) -> slice:
        """A cell's part of a broken vector."""
        return slice(int(self.starts[place]), int(self.starts[place + 1]))

    @cached_property
    def shares(self) -> Floats:
        """The part of a dof's load that each copy takes; zero at Dirichlet dofs."""
        return np.where(self.sharing > 0, 1 / np.maximum(self.sharing, 1), 0)

    @cached_property
    def source_volumes(self) -> Floats:
        """The volume of each owned cell, once for each component."""
        return np.repeat(self.layout.volumes[self.layout.owned], self.components)

    @cached_property
    def integration(self) -> sparse.csc_array:
        """Takes a broken function to its integral over each owned cell, by component."""
        c, size = self.components, len(self.dofs)
        rows = unroll(np.repeat(np.arange(len(self)), np.diff(self.starts) // c), c)
        arrays = np.repeat(self.masses, c), rows, np.arange(size + 1)
        return sparse.csc_array(arrays, shape=(len(self) * c, size))

    def split_load(self, load: Floats) -> Floats:
        """A broken vector that sums to a load on the free owned dofs."""
        broken = self.from_dofs.gather(load)
        broken *= self.shares
        return broken

    def multiply(self, values: Floats) -> Floats:
        """The broken load that the form makes of a broken function."""
        load = np.zeros(values.shape)
        for place, cell in enumerate(self):
            if (part := values[self.rows(place)]).any():
                load[self.rows(place)] = cell.stiffness @ part
        return load

    def _route_elements(self) -> None:
        geometry, labels = self.fine.geometry, self.layout.labelling.labels
        numbers = ownership(self.comm, geometry.count)[self.comm.rank] + np.arange(geometry.count)
        offers = np.column_stack([labels, geometry.names, numbers])
        labels, names, numbers = deliver(self.comm, self.layout.owners[labels], offers).T
        order = _order_within(labels, names)
        self.names = names[order]
        self.from_elements = Scatter(self.comm, geometry.count, numbers[order])
        self.element_starts = np.append(
            np.searchsorted(labels[order], self.layout.owned), len(order)
        )

    def _number_nodes(self) -> Scatter:
        fine, count = self.fine, len(self.layout.owned)
        total = fine.space.dofmap.index_map.size_global
        keys = self.from_elements.gather(fine.element_nodes())
        keys += total * np.repeat(np.arange(count), np.diff(self.element_starts))[:, None]
        first, self.elements = number(keys)
        places, nodes = np.divmod(keys.ravel()[first], total)
        del keys, first
        points = Scatter(self.comm, fine.node_count, nodes).gather(fine.node_points())

        # The names of the elements around a node tell apart the two sides of a slit.
        self.nodes = nodes
        geometry = fine.geometry
        heights = (points - geometry.low) @ GENERIC_DIRECTION[: points.shape[1]] / geometry.extent
        around = np.broadcast_to(self.names[:, None] / 2.0**63, self.elements.shape)
        order = _order_within(places, heights + 1e-13 * self._sum_at_nodes(around))
        inverse = np.empty(len(order), dtype=np.int32)
        inverse[order] = np.arange(len(order))
        self.elements, self.nodes, self.points = inverse[self.elements], nodes[order], points[order]
        self._heights = heights[order]
        self.starts = np.searchsorted(places, np.arange(count + 1)) * self.components
        return Scatter(self.comm, fine.node_count, self.nodes)

    def _sum_at_nodes(self, values: Floats) -> Floats:
        return np.bincount(self.elements.ravel(), values.ravel(), len(self.nodes)).astype(float)

    def _split(self) -> list[Cell]:
        c, geometry = self.components, self.fine.geometry
        elements = unroll(self.elements, c)
        entries = self.matrices.diagonal(axis1=1, axis2=2).ravel()
        diagonal = np.bincount(elements.ravel(), entries, len(self.dofs))
        self.diagonal = diagonal = self.from_dofs.gather(self.from_dofs.add(diagonal))
        with collective(self.comm):
            if np.any(empty := (diagonal <= 0) & (self.sharing > 0)):
                raise singular_region(self.points[np.argmax(empty) // c])

        centres = np.zeros((len(elements), 3))
        centres[:, : len(geometry.low)] = self.from_elements.gather(
            geometry.midpoints - geometry.low
        )
        centres[:, : len(geometry.low)] /= geometry.spacing()
        loads = np.kron(self.masses[:, None], np.eye(c))
        heights = np.repeat(self._heights, c)
        ranges = zip(
            self.layout.owned, pairwise(self.element_starts), pairwise(self.starts), strict=True
        )
        return [
            Cell(
                label=int(label),
                matrices=self.matrices[first:last],
                elements=elements[first:last] - int(begin),
                centres=centres[first:last],
                dofs=self.dofs[begin:end],
                sharing=self.sharing[begin:end],
                diagonal=diagonal[begin:end],
                heights=heights[begin:end],
                loads=loads[begin:end],
                volume=float(self.layout.volumes[label]),
            )
            for label, (first, last), (begin, end) in ranges
        ]


def singular_region(point: Floats) -> SLODValueError:
    """The refusal of a coefficient that leaves the solution undetermined."""
    return SLODValueError(
        f"The coefficient is zero on a region around {describe_point(point)}, so the problem is "
        "singular. Give it a small positive value there, or leave the region out of the mesh."
    )


def _order_within(groups: Ints, values: np.ndarray) -> Ints:
    """The order by group, and within each by value."""
    order = np.argsort(groups, kind="stable")
    for begin, end in pairwise(np.flatnonzero(np.diff(groups[order], prepend=-1, append=-1))):
        part = order[begin:end]
        order[begin:end] = part[np.argsort(values[part])]
    return order
