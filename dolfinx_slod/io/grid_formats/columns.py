"""Named columns, of which some may be coordinates: a GSLIB file, or a table of points."""

import math
import re
from collections.abc import Sequence

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.request import Request, Shape, grid_shape

# Coordinates that differ by less than this part of their range are the same, but for rounding.
_SAME_COORDINATE = 1e-7
# Printed coordinates have few digits, so a point may be off by this part of the spacing.
_SPACING_TOLERANCE = 0.05
# A table of zeros and ones with four rows often holds the corners of a square by chance.
_TELLING_POINTS = 6

_PREFIX = r"(?:(?:utm|grid|cell|node|coord\w*?|pos\w*?|cent\w*?)[ _.:-]?)?"
_SUFFIX = (
    r"(?:[ _.-]?(?:coord\w*|loc\w*|pos\w*|cent\w*|index|utm|deg|[cmkuµ]?m|ft))?\s*(?:[(\[].*)?"
)
_AXIS_NAMES = (
    ("x|easting|east", "y|northing|north", "z|elevation"),
    ("lon|long|lng|longitude", "lat|latitude", "z|elevation|depth"),
    ("points.0", "points.1", "points.2"),
    ("col|column", "row", "lay|layer"),
    ("i|ix", "j|iy", "k|iz"),
)


def coordinate_columns(names: Sequence[str]) -> list[int]:
    """Return the columns that are named as x, y and perhaps z, or none.

    In a table of just x, y and z, the last is the value.
    """
    for axes in _AXIS_NAMES:
        columns = []
        for axis in axes:
            pattern = re.compile(f"{_PREFIX}(?:{axis}){_SUFFIX}", re.IGNORECASE)
            matches = [i for i, name in enumerate(names) if pattern.fullmatch(name)]
            if len(matches) != 1:
                break
            columns += matches
        columns = columns[: len(names) - 1]
        if len(columns) >= 2:
            return columns
    return []


def read_points(table: Floats, headers: Sequence[Sequence[str]], request: Request) -> Floats | None:
    """Return the chosen column as a grid, or `None` if the table has no coordinates.

    Args:
        table: A row for each point, in any order.
        headers: The lines that may name its columns, the likeliest first.
        request: It chooses among the other columns.
    """
    names = next(filter(coordinate_columns, headers), None) or next(iter(headers), [])
    axes = coordinate_columns(names) or _unnamed_coordinates(table, names, request)
    if not axes:
        return None
    counts = [len(_distinct(table[:, axis])) for axis in axes]
    if math.prod(counts[:2]) == len(table) < math.prod(counts):
        axes = axes[:2]  # z is the height of a surface, and so one of the fields.
    fields = [column for column in range(table.shape[1]) if column not in axes]
    column = fields[request.choose([names[k] if names else f"column{k}" for k in fields])]
    shape, places = _locate(table[:, axes])
    return table[np.argsort(places), column].reshape(shape)


def _unnamed_coordinates(table: Floats, names: Sequence[str], request: Request) -> list[int]:
    """Return two or three columns side by side that fill a grid, although no name says so.

    Without names they come first, in the order x, y, z. With names that order is only a guess.
    """
    height, width = table.shape
    if request.cells not in (None, height):
        return []
    starts = range(width if names and width < height else 1)
    for axes in ([*range(i, i + n)] for n in (3, 2) for i in starts if n < width >= i + n):
        try:
            shape, _ = _locate(table[:, axes])
        except SLODValueError:
            if request.suffix == ".xyz" and width == 3 and not names:
                raise
            continue
        if sum(size > 1 for size in shape) < 2:
            continue
        steps = np.diff(table[:, axes], axis=0)
        ordered = ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).any()
        telling = ordered and height >= _TELLING_POINTS
        if not (request.shape or request.suffix == ".xyz" or telling):
            request.warn(
                f"{len(axes)} columns may be coordinates, and are read as values. Pass "
                f"shape={shape} if they are coordinates, or shape={table.shape} if they are values."
            )
            return []
        if names and (request.shape is None or len(set(shape)) < len(shape)):
            request.warn(
                f"The columns {[names[axis] for axis in axes]} fill a grid, and are read as its "
                f"coordinates {', '.join('xyz'[: len(axes)])}. Name them so to confirm."
            )
        return axes
    return []


def _locate(points: Floats) -> tuple[Shape, Ints]:
    """Return the shape of the even grid that the points fill, and the flat index of each."""
    if not np.isfinite(points).all():
        raise SLODValueError("A coordinate is not finite. Give each point its position.")
    ticks = [_distinct(coordinates) for coordinates in points.T]
    counts = [len(axis) for axis in ticks]
    cure = "List each point of an even grid once, or pass the table's own `shape`."
    if math.prod(counts) != len(points):
        raise SLODValueError(
            f"The coordinates take {' by '.join(map(str, counts))} different values, so a full "
            f"grid has {math.prod(counts)} points, but the file has {len(points)}. {cure}"
        )
    for name, axis in zip("xyz", ticks, strict=False):
        if not evenly_spaced(axis):
            low, high = np.sort(np.diff(axis))[[0, -1]]
            raise SLODValueError(f"The spacing in {name} varies from {low:g} to {high:g}. {cure}")

    indices = [axis.searchsorted(x, "right") - 1 for axis, x in zip(ticks, points.T, strict=True)]
    places = np.ravel_multi_index(indices[::-1], counts[::-1])
    repeated = np.bincount(places)[places] > 1
    if repeated.any():
        point = tuple(points[repeated.argmax()].tolist())
        raise SLODValueError(f"The point {point} occurs more than once. {cure}")
    return grid_shape(*(*counts, 1)[:3]), places


def evenly_spaced(positions: Floats) -> bool:
    """Tell whether positions rise or fall in equal steps."""
    if len(positions) < 2:
        return True
    if not np.isfinite(positions).all():
        return False
    even, step = np.linspace(positions[0], positions[-1], len(positions), retstep=True)
    return bool(abs(positions - even).max() < _SPACING_TOLERANCE * abs(step))


def _distinct(coordinates: Floats) -> Floats:
    """Return the least coordinate of each group that agrees up to rounding, in rising order."""
    ticks = np.unique(coordinates[np.isfinite(coordinates)])
    gaps = np.diff(ticks, prepend=-np.inf)
    return ticks[gaps > _SAME_COORDINATE * gaps[1:].sum()]
