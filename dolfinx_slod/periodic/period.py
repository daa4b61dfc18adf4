"""The user's period cell, as arrays that every rank holds whole."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_slod.arrays import Bools, Floats, Ints, describe_point
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.errors import SLODValueError

#: Nodes this close, as a share of the period, are the same node.
_SAME = 1e-8
#: An element has no reaction if the rows of its matrix sum to less than this share of its entries.
_NO_REACTION = 1e-13


@dataclass(frozen=True)
class Period:
    """One period. A node on an upper face has its *twin* on the lower one; others are their own.

    Attributes:
        low: The lower corner of its bounding box.
        sides: The sides of that box.
        spacing: The typical size of an element along each axis.
        volume: The measure of its mesh.
        matrices: The element matrices.
        elements: The nodes of each element.
        corners: Its geometry nodes, from `low`.
        centres: Its position in units of `spacing`, with three coordinates.
        points: The position of each node, from `low` and in units of `sides`.
        measures: A positive volume that it stands for.
        diagonal: The diagonal of the period's matrix.
        twins: The twin of each node.
    """

    low: Floats
    sides: Floats
    spacing: Floats
    volume: float
    matrices: Floats
    elements: Ints
    corners: Floats
    centres: Floats
    points: Floats
    measures: Floats
    diagonal: Floats
    twins: Ints

    @classmethod
    def of(cls, problem: PartitionedProblem) -> Self:
        """Share out a problem that has a single coarse cell, if it can be repeated. Collective."""
        layout = problem.layout
        geometry = problem.fine.geometry
        sides = geometry.high - geometry.low
        own = {
            "matrices": problem.operator.matrices,
            "elements": layout.element_nodes,
            "corners": layout.from_elements.gather(geometry.cell_points()),
            "centres": layout.element_centres,
            "points": (layout.points - geometry.low) / sides,
            "measures": layout.measures,
            "diagonal": problem.operator.diagonal,
        }
        arrays = layout.comm.bcast(own, root=int(layout.coarse.owners[0]))
        period = cls(
            low=geometry.low,
            sides=sides,
            spacing=geometry.spacing,
            volume=float(layout.coarse.volumes[0]),
            twins=_twins(arrays["points"], geometry.low, sides),
            **arrays,
        )
        period._require_held()
        return period

    @property
    def lower(self) -> Bools:
        """For each node and axis, whether it lies on the lower face."""
        return self.points < _SAME

    @property
    def upper(self) -> Bools:
        """For each node and axis, whether it lies on the upper face."""
        return self.points > 1 - _SAME

    def _require_held(self) -> None:
        """Refuse nodes that holes or zeros of the coefficient cut off from the box's boundary.

        A piece of the medium is held if it has a reaction, or if it runs on through all periods.
        It does so if a path joins a node with its own copy in another period. To find such paths,
        glue 2 x 2 (x 2) periods into a torus.
        """
        count, axes = self.points.shape
        sizes = np.abs(self.matrices).sum(axis=(1, 2))
        solid = self.elements[sizes > 0]
        steps = self.upper @ 2 ** np.arange(axes)
        copies = np.arange(2**axes)[:, None]
        nodes = (copies ^ steps) * count + self.twins
        elements = nodes[:, solid].reshape(-1, solid.shape[1])
        links = elements[:, 0].repeat(solid.shape[1]), elements.ravel()
        graph = sparse.coo_array((np.ones(elements.size, bool), links), (nodes.size, nodes.size))
        pieces = connected_components(graph, directed=False)[1][nodes]

        reacting = np.abs(self.matrices.sum(axis=2)).sum(axis=1) > _NO_REACTION * sizes
        running = (pieces[1:] == pieces[0]).any(axis=0)
        held = running | np.isin(pieces[0], pieces[:, self.elements[reacting]])
        if not held.all():
            where = describe_point(self.low + self.sides * self.points[np.argmin(held)])
            raise SLODValueError(
                f"The medium is singular: a hole, or a coefficient that is zero on a region, cuts "
                f"off the point {where}. Give the coefficient a small positive value there, or "
                "leave all that is cut off out of the period's mesh."
            )


def _twins(points: Floats, low: Floats, sides: Floats) -> Ints:
    upper = points > 1 - _SAME
    lower = points < _SAME
    distances, twins = KDTree(points).query(points - upper)
    unmatched = distances > _SAME
    if unmatched.any() or np.any(upper.sum(axis=0) != lower.sum(axis=0)):
        where = describe_point(low + sides * points[np.argmax(unmatched)])
        raise SLODValueError(
            "The period cell's mesh is not periodic: its nodes on opposite faces of the "
            f"bounding box do not match, as near {where}."
        )
    # The two sides of a slit are in one place, and still are two nodes.
    return np.where(upper.any(axis=1), twins, np.arange(len(points)))
