"""Decide what a table of numbers means: a grid, a list to fold, points, or several fields."""

import math
import re

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.io.grid_formats import labels
from dolfinx_slod.io.grid_formats.columns import coordinate_columns, read_points
from dolfinx_slod.io.grid_formats.notation import parse_number
from dolfinx_slod.io.grid_formats.request import Request, Shape, same_grid
from dolfinx_slod.io.grid_formats.sheet import Sheet, bad_cell, cut_sheet, split_line

# Model 2 of the tenth SPE Comparative Solution Project, whose files have no header.
_SPE10_SHAPE = (85, 220, 60)
_SPE10_WIDTH = 6
_SPE10_FIELDS = ("kx", "ky", "kz")

_RAGGED_CURE = (
    "Make the rows equally long, put # before a header, or pass `shape` if the file is one "
    "long list."
)


def read_table(text: str, request: Request) -> Floats:
    """Return the grid in delimited text, or its flat list of values for `shape` to fold."""
    sheet = cut_sheet(text, request)
    sheet, names = labels.strip_labels(sheet, request) or (sheet, None)
    sheet, names = labels.strip_words(sheet, names)
    numbers = sheet.parse(request.decimal)
    width = _usual_width(numbers.widths)
    _require_titles(sheet, numbers.decimal, width)
    if names:
        sheet.require_width(numbers, len(names), "Make the rows equally long.")
    elif request.shape is None:
        sheet.require_width(numbers, width, _RAGGED_CURE)
    elif (numbers.widths != width).any():
        return _read_list(numbers.values, request.shape, request)

    table = numbers.values.reshape(-1, width)
    if request.shape == table.shape and request.field is None:
        return table
    headers = [names] if names else list(labels.possible_headers(sheet, width))
    if (grid := read_points(table, headers, request)) is not None:
        return grid
    if request.cells == len(table) or (not request.shape and headers and request.field is not None):
        fields = headers[0] if headers else [f"column{column}" for column in range(width)]
        remark = f"They are its columns. If its {table.size} values are one field, correct `shape`."
        return table[:, request.choose(fields, remark if request.shape else "")]
    _warn_of_fields(table, headers, request)
    if not names:
        if width == 2 and any(map(coordinate_columns, labels.possible_headers(sheet, 3))):
            raise bad_cell(int(numbers.lines[0]), sheet.margin + 3, "")  # The values are missing.
        table = _settle_labels(table, sheet, request)
    return _read_whole(table, numbers.lines, request)


def _usual_width(widths: Ints) -> int:
    """Return the most frequent length of a row, and the greatest of several."""
    frequencies = np.bincount(widths)
    return int(np.flatnonzero(frequencies == frequencies.max())[-1])


def _require_titles(sheet: Sheet, decimal: str, width: int) -> None:
    """Refuse a supposed title that may be the first row with a mistake in its first cell."""
    for number, line in sheet.titles.items():
        cells = split_line(number, line, sheet.delimiter)
        filled = [cell for cell in cells if cell]
        numbers = sum(parse_number(cell, decimal) is not None for cell in filled)
        mistyped = len(filled) == width and 2 * numbers >= width
        labelled = len(filled) - 1 == numbers == width > 1
        if filled and (mistyped or labelled):
            raise bad_cell(number, cells.index(filled[0]) + 1, filled[0])


def _read_whole(table: Floats, lines: Ints, request: Request) -> Floats:
    """Return the table as a grid, or as a list if it is one or if `shape` is to fold it."""
    if request.shape is not None:
        # Folding a table whose axes are those of `shape` swapped would scramble it.
        swapped = min(request.shape) > 1 and request.shape == table.shape[::-1]
        return table if swapped else _read_list(table.ravel(), request.shape, request)
    spe10_fields = table.size / math.prod(_SPE10_SHAPE)
    if table.shape[1] == _SPE10_WIDTH and spe10_fields in (1, len(_SPE10_FIELDS)):
        return _read_list(table.ravel(), _SPE10_SHAPE, request).reshape(_SPE10_SHAPE)
    request.require_no_field()
    _warn_of_blocks(lines, table.shape[1], request)
    return table.ravel() if 1 in table.shape else table


def _read_list(values: Floats, shape: Shape, request: Request) -> Floats:
    """Return a list as it is, or one field of it if it has three in turn, as SPE10 has."""
    if len(values) == len(_SPE10_FIELDS) * math.prod(shape):
        remark = (
            f"Its {len(values)} values fill shape {shape} three times, as in SPE10's file of "
            "permeabilities. If they are one field, correct `shape`."
        )
        return values.reshape(len(_SPE10_FIELDS), -1)[request.choose(_SPE10_FIELDS, remark)]
    if len(values) == math.prod(shape):
        request.require_no_field()
    return values


def _warn_of_fields(table: Floats, headers: list[list[str]], request: Request) -> None:
    """Warn if the columns of a tall table have names of their own, and not those of a series."""
    height, width = table.shape
    names = next(iter(headers), [])
    stems = {re.sub(r"\d+|^[a-zA-Z]$", "", name) for name in names}
    if width == 2 and any(coordinate_columns([*names, ""]) for names in headers):
        request.warn(
            "The two columns are named as coordinates, and are read as values. Add the column of "
            f"values, or pass shape={table.shape} if these are the values."
        )
    elif request.shape is None and len(stems) > 1 and height > width:
        request.warn(
            f"The columns {names} may be separate fields, and are read as one grid. Pass `field` "
            f"to pick one, or shape={table.shape} if they are one grid."
        )


def _settle_labels(table: Floats, sheet: Sheet, request: Request) -> Floats:
    """Drop an edge that counts up if `shape` leaves no room for it. Without `shape`, warn."""
    for edge, index in labels.doubtful_labels(sheet):
        rest = table[index]
        if request.shape is None:
            request.warn(
                f"The {edge} counts up like the labels that pandas writes, and is read as "
                f"values. Pass shape={rest.shape} to drop it, or shape={table.shape} to keep it. "
                "In pandas, save with header=False and index=False."
            )
        elif same_grid(request.shape, rest.shape):
            return rest
    return table


def _warn_of_blocks(lines: Ints, width: int, request: Request) -> None:
    """Warn if blank lines or comments cut the rows into equal blocks, like layers in z."""
    height = len(lines)
    starts = np.flatnonzero(np.diff(lines) > 1) + 1
    sizes = np.diff([0, *starts, height])
    if width > 1 and len(sizes) > 1 and sizes.min() == sizes.max() > 1:
        request.warn(
            f"The rows come in {len(sizes)} equal blocks, and are read as one 2D table. Pass "
            f"shape={len(sizes), int(sizes[0]), width} if the blocks are layers, or "
            f"shape={height, width} if they are not."
        )
