"""Read a grid from a GSLIB (simplified Geo-EAS) file.

A title is followed by the number of variables, by a line with the name of each, and by a line
of values for each cell. x runs fastest, then y, then z, and then the realization.
"""

import math
import re
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.points import coordinate_columns, read_points
from dolfinx_slod.io.grid_formats.request import Request, Shape, grid_shape
from dolfinx_slod.io.grid_formats.sheet import STARTS_WITH_VALUE, cut_sheet, numbered_lines

_PADDING = ' \t\u00a0,;"'
_COUNT = r"([1-9]\d{0,8})"
# Newer programs put nx, ny and nz after the number of variables, and SGeMS puts them in the title.
_COUNT_LINE = re.compile(rf"{_COUNT}(?:\s+{_COUNT}\s+{_COUNT}\s+{_COUNT})?(?:\s+[-+.\deE]+)*")
_SIZE_IN_TITLE = re.compile(rf"\({_COUNT}x{_COUNT}x{_COUNT}\)")
# Training images have nothing but the sizes for a title, perhaps with an origin and a spacing.
_SIZES_ALONE = re.compile(rf"{_COUNT}\s++{_COUNT}\s++{_COUNT}(?:\s++[-+.\deE]++)*+")
# Others follow the title with the word `grid`, and lines for the sizes, the origin and the spacing.
_GRID_SIZES = re.compile(rf"{_COUNT}\s++{_COUNT}(?:\s++{_COUNT})?")
_ONLY_NUMBERS = re.compile(r'[-+.\deEdD\s,;"]*')
# The count is in line 2. A few more lines allow for a title that someone has added.
_HEAD_LINES = 5
# The format's convention for a missing value.
_MISSING = 1e21
# That of SGeMS.
_NO_DATA = -9966699


class Header(NamedTuple):
    """The names of the variables, the shape if the file states it, and the header's last line."""

    names: list[str]
    shape: Shape | None
    last_line: int


def find_gslib_header(text: str) -> Header | None:
    """Return the header, if a title and a count of variables are followed by that many names."""
    lines = ((number, line.strip(_PADDING)) for number, line in numbered_lines(text))
    lines = (pair for pair in lines if pair[1])
    title = ""
    stated = None
    for number, line in islice(lines, _HEAD_LINES):
        if line.lower() == "grid" and number > 1:
            stated = _GRID_SIZES.fullmatch(next(lines, (0, ""))[1])
            if stated is None or not all(
                _ONLY_NUMBERS.fullmatch(row) for _, row in islice(lines, 2)
            ):
                return None
            continue
        counts = _COUNT_LINE.fullmatch(line)
        if counts and number > 1:
            break
        if number > 1 and STARTS_WITH_VALUE.match(line):
            return None
        title += line
    else:
        return None
    if counts is None or re.fullmatch(r"[-+.,\deE]+", title):
        return None

    names = []
    for number, line in islice(lines, int(counts[1])):
        is_name = line[0].isalpha() and not STARTS_WITH_VALUE.match(line)
        if not is_name and (not line[0].isdigit() or not _is_name_with_digits(line)):
            return None
        names.append(line)
        last_line = number
    if len(names) < int(counts[1]):
        return None
    statements = stated, _SIZE_IN_TITLE.search(title), _SIZES_ALONE.fullmatch(title)
    all_sizes = [match.groups("1") for match in statements if match]
    all_sizes += [counts.groups()[1:]] if counts[2] else []
    shapes = {grid_shape(*map(int, sizes)) for sizes in all_sizes}
    if len(shapes) > 1:
        raise SLODValueError(
            f"The GSLIB header states the shapes {sorted(shapes)}. Remove the wrong one."
        )
    return Header(names, next(iter(shapes), None), last_line)


def read_gslib(text: str, header: Header, request: Request) -> NDArray[np.float64]:
    """Return the chosen variable, placed by the file's coordinates or in the format's order."""
    shape = header.shape or request.shape
    width = len(header.names)
    body = "".join(text.split("\n", header.last_line)[header.last_line :])
    lengths = None if shape is None else (*shape, width)
    sheet = cut_sheet(body, replace(request, shape=lengths), header.last_line + 1)
    if sheet.titles:
        raise SLODValueError(
            f"Line {min(sheet.titles)} is not a number, but the GSLIB header has ended after "
            f"{width} names. Correct the line, or the number of variables."
        )
    numbers = sheet.parse(request.decimal)
    sheet.require_width(numbers, width, "A GSLIB file has one value a line for each variable.")
    table = numbers.values.reshape(-1, width)
    table[(abs(table) >= _MISSING) | (table == _NO_DATA)] = np.nan

    if axes := coordinate_columns(header.names):
        return read_points(table, header.names, axes, request)
    if shape is None:
        request.choose(header.names)
        raise SLODValueError(
            f"This GSLIB file does not state the size of its grid. Pass `shape` for its "
            f"{len(table)} cells, as (ny, nx) or (nz, ny, nx)."
        )
    realizations, rest = divmod(len(table), math.prod(shape))
    if rest:
        raise SLODValueError(
            f"The file holds {len(table)} values of each variable, but shape {shape} needs "
            f"{math.prod(shape)}. Correct the shape, or look for missing lines."
        )
    if realizations == 1:
        return table[:, request.choose(header.names)].reshape(shape)
    names = [f"{name} {number}" for name in header.names for number in range(realizations)]
    remark = f"Its values fill shape {shape} {realizations} times, once for each realization."
    variable, number = divmod(request.choose(names, remark), realizations)
    return table[:, variable].reshape(realizations, *shape)[number]


def _is_name_with_digits(line: str) -> bool:
    """Tell whether a line that starts with a digit is a name such as `3D_perm`, and no row."""
    return not _ONLY_NUMBERS.fullmatch(line.split()[0])
