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

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.columns import read_points
from dolfinx_slod.io.grid_formats.request import Request, Shape, grid_shape
from dolfinx_slod.io.grid_formats.sheet import STARTS_WITH_VALUE, cut_sheet, numbered_lines

_COUNT = r"([1-9]\d{0,8})"
_SIZES = rf"{_COUNT} ++{_COUNT}(?: ++{_COUNT})?"
_NUMBERS = r"(?: *+[-+.\d][-+.\deE]*+)*+"
# The lines up to the number of variables. Someone may have added lines to the title. Some programs
# follow it with the word `grid` and with lines for the sizes, the origin and the spacing.
_HEAD = re.compile(
    rf"(?P<title>.*\n(?:[^-+.\d\n].*\n){{0,3}}?)(?:(?i:grid)\n(?P<grid>{_SIZES})(?:\n{_NUMBERS}){{2}}\n)?"
    rf"(?P<count>[1-9]\d{{0,8}})(?P<sizes>(?: ++\d++){{3}})?(?: ++{_NUMBERS}| ++[^\W\d].*)?\n"
)
_HEAD_LINES = 9
# SGeMS puts the sizes in the title. Training images have nothing else there but their place.
_SIZES_IN_TITLE = re.compile(rf"\({_COUNT}x{_COUNT}x{_COUNT}\)|^\d++ ++\d++ ++\d++(?={_NUMBERS}$)")
_NAME = re.compile(r"[^\W\d]|\d++[^\W\d_eEdD]|\d[dD][^-+\d]")
# The format's convention for a missing value, and that of SGeMS.
_MISSING, _NO_DATA = 1e21, -9966699


class Header(NamedTuple):
    """The names of the variables, the shape if the file states it, and the header's last line."""

    names: list[str]
    shape: Shape | None
    last_line: int


def find_gslib_header(text: str) -> Header | None:
    """Return the header, if a title and a count of variables are followed by that many names."""
    lines = ((number, line.strip(' \t\u00a0,;"')) for number, line in numbered_lines(text))
    lines = (pair for pair in lines if pair[1])
    first = list(islice(lines, _HEAD_LINES))
    untitled = bool(first) and first[0][0] > 1
    head = "".join(" ".join(line.split()) + "\n" for _, line in first)
    match = _HEAD.match("\n" + head if untitled else head)
    if match is None:
        return None
    count = int(match["count"])
    named = [*first[match[0].lstrip("\n").count("\n") :], *islice(lines, count)][:count]
    names = [line for _, line in named]
    if len(names) < count or not all(map(_is_name, names)):
        return None

    in_title = _SIZES_IN_TITLE.search(match["title"].strip())
    stated = filter(None, (match["grid"], match["sizes"], in_title and in_title[0]))
    sizes = ([*map(int, re.findall(r"\d{1,9}", words)), 1][:3] for words in stated)
    shapes = {grid_shape(*counts) for counts in sizes if all(counts)}
    if len(shapes) > 1:
        raise SLODValueError(
            f"The GSLIB header states the shapes {sorted(shapes)}. Remove the wrong one."
        )
    return Header(names, next(iter(shapes), None), named[-1][0])


def read_gslib(text: str, header: Header, request: Request) -> Floats:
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

    if (grid := read_points(table, [header.names], replace(request, shape=shape))) is not None:
        return grid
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


def _is_name(line: str) -> bool:
    """Tell whether a line is a name, such as `perm` or `3D_perm`, and no row of values."""
    return bool(_NAME.match(line)) and (line[0].isdigit() or not STARTS_WITH_VALUE.match(line))
