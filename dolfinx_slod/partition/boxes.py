"""Coarse grids with a geometry of their own, and the simplest of them: boxes."""

from itertools import product
from typing import Protocol

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.fem.coarse import NUDGE, REACH
from dolfinx_slod.fem.geometry import Geometry


class Frame(Protocol):
    """A coarse grid, known to every rank: `Boxes`, or a `CoarseMesh`."""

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
        self._sides = np.where(sides > REACH * geometry.extent, sides, np.inf)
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
        nudged = scaled + NUDGE[: len(self.shape)] * self.shape
        positions = np.clip(nudged.astype(np.int64), 0, self.shape - 1)
        return positions, scaled - positions
