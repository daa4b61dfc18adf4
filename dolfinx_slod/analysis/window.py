"""The part of a grid that the study of one patch needs, in whole coarse cells."""

import math
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.resources import require_memory

#: The mesh of a window and its element matrices take at least so much memory for each fine cell.
_BYTES_PER_CELL = 500


@dataclass(frozen=True)
class Window:
    """A box of fine cells around a patch. Its vectors are in the order x, y, z.

    Attributes:
        values: The coefficient on each fine cell, indexed `[y, x]` or `[z, y, x]`.
        start: How many fine cells of the whole grid lie before it.
        boxes: The coarse cells along each axis.
        centre: Which of them is the centre of the patch.
    """

    values: Floats
    start: Ints
    boxes: Ints
    centre: Ints

    @property
    def cells(self) -> Ints:
        """The fine cells along each axis."""
        return np.array(self.values.shape[::-1])


def default_refinement(counts: Ints, box_size: int, layers: int) -> int:
    """The fewest fine cells along a value that let a window fit. A slab may stay thin."""
    second_longest = int(np.sort(counts)[-2])
    return math.ceil(_boxes_wanted(layers) * box_size / second_longest)


def cut(grid: Floats, point: Floats, *, refinement: int, box_size: int, layers: int) -> Window:
    """Centre a window on a point, as far as the edges of the grid allow.

    Args:
        grid: The values, indexed `[y, x]` or `[z, y, x]`.
        point: A place, counted in values from the low corner.
        refinement: Fine cells along one value.
        box_size: Fine cells along one coarse cell.
        layers: Those of the largest patch.
    """
    available = refinement * np.array(grid.shape[::-1])
    box = np.minimum(box_size, available)
    boxes = np.minimum(_boxes_wanted(layers), available // box)
    cells = boxes * box
    start = np.round(refinement * point - cells / 2).astype(int)
    start = np.clip(start, 0, available - cells)
    centre = np.minimum((refinement * point - start) // box, boxes - 1).astype(int)
    if np.maximum(centre, boxes - 1 - centre).max() <= layers:
        raise SLODValueError(
            f"A patch of {layers} layers covers the whole grid, and so has no rim. Lower `layers` "
            "or `box_size`, or raise `refine`."
        )
    return Window(_refined(grid, refinement, start, cells), start, boxes, centre)


def whole(grid: Floats, *, refinement: int, box_size: int) -> Window:
    """All the coarse cells that fit into the grid, from its low corner on."""
    available = refinement * np.array(grid.shape[::-1])
    box = np.minimum(box_size, available)
    boxes = available // box
    start = np.zeros_like(boxes)
    return Window(_refined(grid, refinement, start, boxes * box), start, boxes, boxes // 2)


def _refined(grid: Floats, refinement: int, start: Ints, cells: Ints) -> Floats:
    """The values on a box of fine cells."""
    needed = _BYTES_PER_CELL * math.prod(cells.tolist())
    require_memory(MPI.COMM_SELF, needed, "Lower `box_size`, `layers` or `refine`.")
    indices = [(first + np.arange(n)) // refinement for first, n in zip(start, cells, strict=True)]
    return grid[np.ix_(*indices[::-1])]


def _boxes_wanted(layers: int) -> int:
    """The width of a patch, and one more coarse cell on each side to give it a rim."""
    return 2 * layers + 3
