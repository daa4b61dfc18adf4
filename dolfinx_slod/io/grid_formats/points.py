"""Arrange a list of points, each with its coordinates and values, as a grid."""

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.request import Request, Shape, grid_shape

# Coordinates that differ by less than this part of their range are the same, but for rounding.
_SAME_COORDINATE = 1e-7
# Printed coordinates have few digits, so a point may be off by this part of the spacing.
_SPACING_TOLERANCE = 0.05

_SUFFIX = r"(?:[ _.-]?(?:coord\w*|loc\w*|pos\w*|cent\w*|index|[cmkuµ]?m|ft))?\s*(?:[(\[].*)?"
_AXIS_NAMES = (
    ("x|easting|east", "y|northing|north", "z|elevation"),
    ("i|ix", "j|iy", "k|iz"),
)


def coordinate_columns(names: Sequence[str]) -> list[int]:
    """Return the columns that are named x, y and perhaps z, or none.

    In a table of just x, y and z, the last is the value.
    """
    for axes in _AXIS_NAMES:
        columns = []
        for axis in axes:
            pattern = re.compile(f"(?:{axis}){_SUFFIX}", re.IGNORECASE)
            matches = [i for i, name in enumerate(names) if pattern.fullmatch(name)]
            if len(matches) != 1:
                break
            columns += matches
        columns = columns[: len(names) - 1]
        if len(columns) >= 2:
            return columns
    return []


def read_points(
    table: NDArray[np.float64], names: Sequence[str], axes: Sequence[int], request: Request
) -> NDArray[np.float64]:
    """Return the chosen column as a grid, with coordinates rising along each axis.

    Args:
        table: One point in each row, in any order.
        names: The name of each column.
        axes: The columns that hold x, y and perhaps z.
        request: It chooses among the other columns.
    """
    counts = [len(_distinct(table[:, axis])) for axis in axes]
    if math.prod(counts[:2]) == len(table) < math.prod(counts):
        axes = axes[:2]  # z is the height of a surface, and so one of the fields.
    fields = [column for column in range(len(names)) if column not in axes]
    column = fields[request.choose([names[field] for field in fields])]
    shape, places = locate_points(table[:, axes])
    values = np.empty(len(table))
    values[places] = table[:, column]
    return values.reshape(shape)


def locate_points(points: NDArray[np.float64]) -> tuple[Shape, NDArray[np.intp]]:
    """Return the shape of the even grid that the points fill, and the flat index of each."""
    if not np.isfinite(points).all():
        raise SLODValueError("A coordinate is not finite. Give each point its position.")
    ticks = [_distinct(coordinates) for coordinates in points.T]
    counts = [len(axis) for axis in ticks]
    cure = (
        "List each point of an even grid once. If the columns are not coordinates, pass the "
        "numbers of rows and columns as `shape`."
    )
    if math.prod(counts) != len(points):
        raise SLODValueError(
            f"The coordinates take {' by '.join(map(str, counts))} different values, so a full "
            f"grid has {math.prod(counts)} points, but the file has {len(points)}. {cure}"
        )
    for name, axis in zip("xyz", ticks, strict=False):
        if not evenly_spaced(axis):
            steps = np.diff(axis)
            raise SLODValueError(
                f"The spacing in {name} varies from {steps.min():g} to {steps.max():g}. {cure}"
            )

    indices = [
        np.searchsorted(axis, coordinates, side="right") - 1
        for axis, coordinates in zip(ticks, points.T, strict=True)
    ]
    places = np.ravel_multi_index(indices[::-1], counts[::-1])
    repeated = np.bincount(places)[places] > 1
    if repeated.any():
        point = tuple(points[repeated.argmax()].tolist())
        raise SLODValueError(f"The point {point} occurs more than once. {cure}")
    nx, ny, nz = (*counts, 1)[:3]
    return grid_shape(nx, ny, nz), places


def evenly_spaced(positions: NDArray[np.float64]) -> bool:
    """Tell whether positions rise or fall in equal steps."""
    if len(positions) < 2:
        return True
    if not np.isfinite(positions).all():
        return False
    even, step = np.linspace(positions[0], positions[-1], len(positions), retstep=True)
    return bool(abs(positions - even).max() < _SPACING_TOLERANCE * abs(step))


def _distinct(coordinates: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the least coordinate of each group that agrees up to rounding, in rising order."""
    ticks = np.unique(coordinates[np.isfinite(coordinates)])
    gaps = np.diff(ticks, prepend=-np.inf)
    return ticks[gaps > _SAME_COORDINATE * gaps[1:].sum()]
