"""Coarse grids with a geometry of their own: boxes, or a DOLFINx mesh."""

from itertools import product
from typing import Protocol

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import geometry as dgeometry
from dolfinx import mesh as dmesh

from dolfinx_slod.arrays import GENERIC_DIRECTION, Floats, Ints, describe_point
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.compat import cell_nodes
from dolfinx_slod.fem.geometry import Geometry

#: A point on a coarse facet is moved by this share of the domain, so that it picks one side.
_NUDGE = 1e-10 * GENERIC_DIRECTION
#: A point this far from the coarse mesh, as a share of the domain, is outside it.
_REACH = 1e-8


class Frame(Protocol):
    """A coarse grid, known to every rank."""

    def locate(self, points: Floats) -> Ints:
        """The cell that holds each point."""
        ...

    def vertices(self, cells: Ints) -> Ints:
        """A row of vertex numbers for each cell."""
        ...

    def hats(self, points: Floats) -> tuple[Ints, Floats]:
        """The vertices of the cell at each point, and the values of their hat functions."""
        ...


class Boxes:
    """Equal boxes across the bounding box, numbered with x running fastest."""

    def __init__(self, geometry: Geometry, shape: tuple[int, ...]) -> None:
        """Use `shape[i]` boxes along axis i."""
        self.shape = np.array(shape)
        self._low = geometry.low
        sides = geometry.high - geometry.low
        self._sides = np.where(sides > _REACH * geometry.extent, sides, np.inf)
        self._corners = np.array(list(product((0, 1), repeat=len(shape))))

    def locate(self, points: Floats) -> Ints:
        """The box that holds each point."""
        return self._place(points)[0] @ np.cumprod([1, *self.shape[:-1]])

    def positions(self, cells: Ints) -> Ints:
        """The index of each box along each axis."""
        return np.column_stack(np.unravel_index(cells, tuple(self.shape), order="F"))

    def vertices(self, cells: Ints) -> Ints:
        """A row of vertex numbers for each box."""
        corners = self.positions(cells)[:, None] + self._corners
        return corners @ np.cumprod([1, *(self.shape[:-1] + 1)])

    def hats(self, points: Floats) -> tuple[Ints, Floats]:
        """The vertices of the box at each point, and the values of their hat functions."""
        local = self._place(points)[1][:, None]
        values = np.where(self._corners, local, 1 - local).prod(axis=2)
        return self.vertices(self.locate(points)), values

    def _place(self, points: Floats) -> tuple[Ints, Floats]:
        scaled = (points - self._low) * (self.shape / self._sides)
        nudged = scaled + _NUDGE[: len(self.shape)] * self.shape
        positions = np.clip(nudged.astype(np.int64), 0, self.shape - 1)
        return positions, scaled - positions


class CoarseMesh:
    """A copy of a coarse DOLFINx mesh on every rank, with its cells in their global order."""

    def __init__(self, geometry: Geometry, mesh: dmesh.Mesh) -> None:
        """Collect the mesh, scaled to unit size, since DOLFINx's searches have fixed tolerances."""
        fine, self._dimension = geometry.mesh, mesh.geometry.dim
        if (mesh.topology.dim, self._dimension) != (fine.topology.dim, fine.geometry.dim):
            raise SLODValueError(
                f"`coarse` has the wrong dimension: its cells are {mesh.topology.dim}D in "
                f"{self._dimension}D, the fine cells {fine.topology.dim}D in {fine.geometry.dim}D."
            )
        self._low, self._extent = geometry.low, geometry.extent
        owned = cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
        numbers = mesh.geometry.index_map().local_to_global(owned.ravel()).reshape(owned.shape)
        x = mesh.geometry.x[: mesh.geometry.index_map().size_local, : self._dimension]
        self._cells = np.concatenate(mesh.comm.allgather(numbers))
        self._x = (np.concatenate(mesh.comm.allgather(x)) - self._low) / self._extent
        self._element = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        domain = ufl.Mesh(mesh.ufl_domain().ufl_coordinate_element())
        self._mesh = dmesh.create_mesh(MPI.COMM_SELF, cells=self._cells, x=self._x, e=domain)

    def locate(self, points: Floats) -> Ints:
        """The cell that holds each point."""
        cells, distances = self._nearest(points, _REACH)
        if np.any(distances > _REACH):
            raise SLODValueError(
                "`coarse` does not cover the fine mesh: no coarse cell holds the point "
                f"{describe_point(points[np.argmax(distances)])}. Enlarge it, or pass a number "
                "of agglomerates instead."
            )
        return cells

    def vertices(self, cells: Ints) -> Ints:
        """A row of vertex numbers for each cell."""
        return self._cells[cells, : self._element.dim]

    def hats(self, points: Floats) -> tuple[Ints, Floats]:
        """The vertices of the cell at each point, and the values of their hat functions."""
        cells, distances = self._nearest(points, _REACH)
        outside = distances > _REACH  # Fine nodes may lie just beyond a curved boundary.
        cells[outside] = self._nearest(points[outside], 1.0)[0]
        vertices, targets = self.vertices(cells), (points - self._low) / self._extent
        corners = self._x[vertices]
        reference = np.tile(self._element.points.mean(axis=0), (len(points), 1))
        for _ in range(8):  # Newton's method for the reference coordinates.
            table = self._element.tabulate(1, reference)[..., 0]
            mapped = np.einsum("dpv,pvg->pgd", table, corners)
            misses = (targets - mapped[:, :, 0])[:, :, None]
            reference += (np.linalg.pinv(mapped[:, :, 1:]) @ misses)[:, :, 0]
        return vertices, self._element.tabulate(0, reference)[0, :, :, 0]

    def _nearest(self, points: Floats, reach: float) -> tuple[Ints, Floats]:
        padded = np.zeros((len(points), 3))
        padded[:, : self._dimension] = (points - self._low) / self._extent + _NUDGE[
            : self._dimension
        ]
        tdim = self._mesh.topology.dim
        tree = dgeometry.bb_tree(self._mesh, tdim, padding=reach)
        found = dgeometry.compute_collisions_points(tree, padded)
        asking = np.repeat(np.arange(len(points)), np.diff(found.offsets))
        squares = dgeometry.squared_distance(self._mesh, tdim, found.array, padded[asking])
        nearest = np.full(len(points), np.inf)
        np.minimum.at(nearest, asking, squares)
        best = squares == nearest[asking]
        cells = np.zeros(len(points), dtype=np.int64)
        cells[asking[best]] = self._mesh.topology.original_cell_index[found.array[best]]
        return cells, np.sqrt(nearest)
