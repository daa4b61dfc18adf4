"""The forms of the argument `coarse` that are DOLFINx objects: a mesh, or cell tags."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import geometry as dgeometry
from dolfinx.mesh import Mesh, MeshTags, create_mesh

from dolfinx_slod.arrays import GENERIC_DIRECTION, Floats, Ints, describe_point
from dolfinx_slod.errors import SLODTypeError, SLODValueError
from dolfinx_slod.fem.compat import cell_nodes
from dolfinx_slod.fem.geometry import Geometry

__all__ = ["NUDGE", "REACH", "CoarseMesh", "Mesh", "MeshTags", "tagged_labels"]

#: A point on a coarse facet is moved by this share of the domain, so that it picks one side.
NUDGE = 1e-10 * GENERIC_DIRECTION
#: Distances below this share of the domain are rounding error.
REACH = 1e-8
#: A curved cell only approximates a boundary. It takes points this far out of its reference cell.
_CURVED_SLACK = 0.1
_NEWTON_STEPS = 12


class CoarseMesh:
    """A copy of a coarse DOLFINx mesh on every rank, with its cells in their global order."""

    def __init__(self, geometry: Geometry, mesh: Mesh) -> None:
        """Collect the mesh, scaled to unit size, since DOLFINx's searches have fixed tolerances."""
        given = mesh.topology.dim, mesh.geometry.dim
        needed = geometry.dimension, len(geometry.low)
        if given != needed:
            raise SLODValueError(
                f"`coarse` has the wrong dimension: its cells are {given[0]}D in {given[1]}D, "
                f"the fine cells {needed[0]}D in {needed[1]}D."
            )
        self._geometry = geometry
        owned = cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]
        numbers = mesh.geometry.index_map().local_to_global(owned.ravel()).reshape(owned.shape)
        x = mesh.geometry.x[: mesh.geometry.index_map().size_local, : mesh.geometry.dim]
        self._cells = np.concatenate(mesh.comm.allgather(numbers))
        self._x = self._scaled(np.concatenate(mesh.comm.allgather(x)))
        self._hats = basix.create_element(basix.ElementFamily.P, mesh.basix_cell(), 1)
        element = mesh.ufl_domain().ufl_coordinate_element()
        self._mapping = element.basix_element
        self._mesh = create_mesh(MPI.COMM_SELF, cells=self._cells, x=self._x, e=ufl.Mesh(element))

    def locate(self, points: Floats) -> Ints:
        """The cell that holds each point."""
        cells, misses = self._nearest(points)
        if np.any(misses > (_CURVED_SLACK if self._mapping.degree > 1 else REACH)):
            raise SLODValueError(
                "`coarse` does not cover the fine mesh: no coarse cell holds the point "
                f"{describe_point(points[np.argmax(misses)])}. Enlarge it, or pass a number "
                "of agglomerates instead."
            )
        return cells

    def vertices(self, cells: Ints) -> Ints:
        """A row of vertex numbers for each cell."""
        return self._cells[cells, : self._hats.dim]

    def hats(self, points: Floats) -> tuple[Ints, Floats]:
        """The vertices of the cell at each point, and the values of their hat functions."""
        cells, misses = self._nearest(points)
        outside = np.isinf(misses)  # Fine nodes may lie just beyond a curved boundary.
        cells[outside] = self._nearest(points[outside], reach=1.0)[0]
        reference, _ = self._pull_back(cells, self._scaled(points))
        return self.vertices(cells), self._hats.tabulate(0, reference)[0, :, :, 0]

    def _scaled(self, points: Floats) -> Floats:
        return (points - self._geometry.low) / self._geometry.extent

    def _nearest(self, points: Floats, reach: float = REACH) -> tuple[Ints, Floats]:
        """The best cell for each point, and by how much the point misses it."""
        axes = points.shape[1]
        tdim = self._mesh.topology.dim
        curved = self._mapping.degree > 1
        if curved:  # Such a cell bulges out of the box around its nodes.
            reach = max(reach, 0.25 * np.ptp(self._x[self._cells], axis=1).max())
        padded = np.zeros((len(points), 3))
        padded[:, :axes] = self._scaled(points) + NUDGE[:axes]
        tree = dgeometry.bb_tree(self._mesh, tdim, padding=reach)
        found = dgeometry.compute_collisions_points(tree, padded)
        asking = np.repeat(np.arange(len(points)), np.diff(found.offsets))
        candidates = self._mesh.topology.original_cell_index[found.array]
        if curved:
            misses = self._curved_misses(candidates, padded[asking, :axes])
        else:
            squares = dgeometry.squared_distance(self._mesh, tdim, found.array, padded[asking])
            misses = np.sqrt(squares)

        least = np.full(len(points), np.inf)
        np.minimum.at(least, asking, misses)
        best = misses == least[asking]
        cells = np.zeros(len(points), dtype=np.int64)
        cells[asking[best]] = candidates[best]
        return cells, least

    def _curved_misses(self, cells: Ints, targets: Floats) -> Floats:
        """How far each target is outside its cell, in units of the cell."""
        reference, gaps = self._pull_back(cells, targets)
        simplex = self._hats.dim == reference.shape[1] + 1
        beyond = (reference.sum(axis=1) if simplex else reference.max(axis=1)) - 1
        sizes = np.ptp(self._x[self._cells], axis=1).max(axis=1)
        return np.maximum(beyond, -reference.min(axis=1)).clip(min=0) + gaps / sizes[cells]

    def _pull_back(self, cells: Ints, targets: Floats) -> tuple[Floats, Floats]:
        """Reference coordinates by Newton's method, and the distance that is left."""
        nodes = self._x[self._cells[cells]]
        reference = np.tile(self._hats.points.mean(axis=0), (len(targets), 1))
        for _ in range(_NEWTON_STEPS):
            table = self._mapping.tabulate(1, reference)[..., 0]
            mapped = np.einsum("dpv,pvg->pgd", table, nodes)
            gaps = targets - mapped[:, :, 0]
            steps = np.linalg.pinv(mapped[:, :, 1:]) @ gaps[:, :, None]
            reference = np.clip(reference + steps[:, :, 0], -0.5, 1.5)
        return reference, np.linalg.norm(gaps, axis=1)


def tagged_labels(geometry: Geometry, tags: MeshTags) -> Ints:
    """The tag of each owned fine cell."""
    if tags.dim != geometry.dimension:
        raise SLODValueError(
            f"`coarse` has the wrong dimension: it tags entities of dimension {tags.dim}. Tag "
            f"the cells, of dimension {geometry.dimension}."
        )
    if tags.topology.index_map(tags.dim) is not geometry.mesh.topology.index_map(tags.dim):
        raise SLODValueError("`coarse` tags another mesh. Tag the cells of the mesh of `a`.")
    if tags.values.dtype.kind not in "iu":
        raise SLODTypeError(f"`coarse` must have integer tags, not {tags.values.dtype}.")
    owned = tags.indices < geometry.count
    tagged = np.isin(np.arange(geometry.count), tags.indices)
    if not tagged.all():
        raise SLODValueError(
            "`coarse` does not cover the mesh: the cell at "
            f"{describe_point(geometry.midpoints[np.argmin(tagged)])} has no tag. Tag every cell."
        )
    labels = np.zeros(geometry.count, dtype=np.int64)
    labels[tags.indices[owned]] = tags.values[owned]
    return labels
