"""A coarse cell, and patches of it, made by repeating the user's period cell."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from dolfinx_slod.arrays import Bools, Floats, Ints, describe_point
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.elimination import BlockMatrix
from dolfinx_slod.patches.condensation import FineCell, Interior
from dolfinx_slod.patches.responses import Patch

#: Nodes this close, as a share of the period, are the same node.
_SAME = 1e-8


def grid(shape: Ints) -> Ints:
    """The index of each cell of a grid along each axis, with the last axis running fastest."""
    return np.indices(tuple(shape)).reshape(len(shape), -1).T


class Tiling:
    """The coarse cell of a periodic medium, on every rank.

    A node's number tells which period it lies in and which node of the period it is. Nodes on
    a period's upper faces count as the next period's, which glues the copies together.

    Attributes:
        periods: Periods per coarse cell along each axis.
        interior: The cell's factorized interior.
        condensed: The condensed cell.
    """

    def __init__(self, period: Setting, periods: Ints, layers: int) -> None:
        """Repeat `period`, which has a single coarse cell, for patches of `layers`. Collective."""
        self.periods = periods
        self._span = (2 * layers + 1) * int(periods.max()) + 1  # More periods than any patch has.
        geometry = period.fine.geometry
        layout = period.layout
        operator = period.operator
        own = operator.matrices, layout.element_dofs, layout.element_centres, layout.points
        matrices, elements, element_centres, points, masses, diagonal = layout.comm.bcast(
            (*own, layout.masses, operator.diagonal), root=int(layout.coarse.owners[0])
        )
        sides = geometry.high - geometry.low
        points = (points - geometry.low) / sides
        upper, self._lower = points > 1 - _SAME, points < _SAME
        distances, twins = KDTree(points).query(points - upper)
        unmatched = distances > _SAME
        if unmatched.any() or np.any(upper.sum(axis=0) != self._lower.sum(axis=0)):
            where = geometry.low + sides * points[np.argmax(unmatched)]
            raise SLODValueError(
                "The period cell's mesh is not periodic: its nodes on opposite faces of the "
                f"bounding box do not match, as near {describe_point(where)}."
            )

        self._strides = len(points) * self._span ** np.arange(len(periods))
        copies = grid(periods)
        numbers, nodes = np.unique(
            (copies @ self._strides)[:, None] + upper @ self._strides + twins, return_inverse=True
        )
        self._nodes = nodes.reshape(len(copies), len(points))
        diagonal = np.bincount(twins, diagonal, len(points))[numbers % len(points)]
        centres = np.zeros((len(copies), len(element_centres), 3))
        centres[:, :, : len(periods)] = (copies * sides / geometry.spacing)[:, None]
        tiled = FineCell(
            matrix=BlockMatrix.of_elements(
                np.tile(matrices, (len(copies), 1, 1)),
                self._nodes[:, elements].reshape(-1, elements.shape[1]),
            ),
            definite=True,
            centres=(centres + element_centres).reshape(-1, 3),
            dofs=numbers,
            sharing=2 ** self.faces(numbers, np.ones_like(periods)).sum(axis=(0, 2)),
            diagonal=diagonal,
            heights=np.zeros(len(numbers)),
            loads=np.bincount(nodes.ravel(), np.tile(masses, len(copies)))[:, None],
            volume=float(layout.coarse.volumes[0]) * len(copies),
        )
        self.interior = Interior(tiled)
        self.condensed = self.interior.condense()

    def faces(self, numbers: Ints, shape: Ints) -> Bools:
        """Which faces of a block of `shape` coarse cells nodes lie on: (2 sides, nodes, axes)."""
        places = numbers[:, None] // self._strides % self._span
        lower = (places == 0) & self._lower[numbers % len(self._lower)]
        return np.array([lower, places == shape * self.periods])

    def patch(self, shape: Ints) -> Patch:
        """A block of coarse cells, in the order of `grid`. Its whole boundary is rim."""
        model, cells = self.condensed, []
        for position in grid(shape):
            dofs = model.dofs + (position * self.periods) @ self._strides
            centre = np.pad(position.astype(float), (0, 3 - len(shape)))
            cells.append(replace(model, dofs=dofs, centre=centre))
        return Patch(cells, np.arange(len(cells)), np.zeros(len(cells), dtype=int))

    def period_values(self, coordinates: Floats, period: Ints) -> Floats:
        """The values at the nodes of one of the cell's periods, for a function's coordinates."""
        values = self.interior.extend(coordinates[:, None])[:, 0]
        return values[self._nodes[np.ravel_multi_index(tuple(period), tuple(self.periods))]]
