"""Tell the labels of rows and columns from values, in tables as pandas and R write them."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from dolfinx_slod.io.grid_formats.columns import coordinate_columns, evenly_spaced
from dolfinx_slod.io.grid_formats.notation import parse_number
from dolfinx_slod.io.grid_formats.request import Request
from dolfinx_slod.io.grid_formats.sheet import STARTS_WITH_VALUE, Sheet

# Fewer numbers than this count up too often by chance: 0, 1 is a row of any binary image.
_TELLING_COUNT = 3
# The names of the columns may have a line of units below them.
_HEADER_LINES = 2
_INDEX_NAME = re.compile(r"[^\W\d]*|Unnamed: 0")
_UNITS = re.compile(r"\s+[(\[][^)\]]*[)\]]")


def strip_labels(sheet: Sheet, request: Request) -> tuple[Sheet, list[str]] | None:
    """Return the values and the names of their columns, if a header marks labels for the rows."""
    for number, line in islice(reversed(sheet.titles.items()), _HEADER_LINES):
        header = sheet.cells(number, line)
        if names := _column_labels(header, sheet, request, quoted=line.lstrip().startswith('"')):
            titles = {other: text for other, text in sheet.titles.items() if other != number}
            return replace(sheet, titles=titles, margin=sheet.margin + 1), names

    # A header of numbers has been taken for the first row.
    _, header = next(sheet.rows())
    if header and not header[0]:
        below = sheet.without_first_row()
        if below.body and (names := _column_labels(header, below, request, quoted=False)):
            return replace(below, margin=sheet.margin + 1), names
    return None


def possible_headers(sheet: Sheet, width: int) -> Iterator[list[str]]:
    """Yield the titles and comments that name each column, from the nearest one upwards."""
    lines = [*reversed(sheet.titles.items()), *((0, line) for line in reversed(sheet.remarks))]
    for number, line in lines:
        words = re.findall(r'[^\s,;"]+', _UNITS.sub("", line))
        for names in (sheet.cells(number, line), words):
            if len(names) == width:
                yield names
                break


def strip_words(sheet: Sheet, names: list[str] | None) -> tuple[Sheet, list[str] | None]:
    """Leave out the columns of a list of points that hold only words, such as names of rocks."""
    _, first_row = next(sheet.rows())
    words = {i for i, cell in enumerate(first_row) if _is_word(cell)}
    headers = [names] if names else possible_headers(sheet, len(first_row))
    header = next((header for header in headers if coordinate_columns(header)), None)
    if not words or header is None:
        return sheet, names
    for _, cells in sheet.rows():
        words -= {i for i in words if i < len(cells) and cells[i] and not _is_word(cells[i])}
    kept = [name for i, name in enumerate(header) if i not in words]
    return replace(sheet, titles={}, skipped=frozenset(words)), kept


def doubtful_labels(sheet: Sheet) -> Iterator[tuple[str, tuple[slice, slice]]]:
    """Yield each edge of the table that may be unmarked labels, and the index of the rest."""
    top = [cells for _, cells in islice(sheet.rows(), 2)]
    if len(top) < 2 or len(top[0]) < 2:
        return
    if _may_be_labels(top[0], beside=top[1]):
        yield "first row", np.s_[1:, :]
    one_unnamed = any(possible_headers(sheet, len(top[0]) - 1))
    if _counts_up([row[0] for row in top]):
        labels = _labels(sheet)
        telling = len(labels) >= _TELLING_COUNT or one_unnamed
        if _counts_up(labels) and (telling or _may_be_labels(labels, [row[1] for row in top])):
            yield "first column", np.s_[:, 1:]
    if one_unnamed and _counts_up([cells[-1] for _, cells in sheet.rows()]):
        yield "last column", np.s_[:, :-1]


def _column_labels(
    header: list[str], sheet: Sheet, request: Request, quoted: bool
) -> list[str] | None:
    """Return the names of the columns of values, if the header shows that rows have labels.

    pandas and R's `write.csv` leave the corner above the labels empty, and `write.table` leaves
    it out. Where the names are numbers, the corner may also be a value that is missing.
    """
    _, first_row = next(sheet.rows())
    if len(first_row) < 2:
        return None
    in_words = STARTS_WITH_VALUE.search(sheet.body) is None
    if len(header) == len(first_row) - 1 and all(header):
        # A title may have that many words by chance, so R must have left another trace.
        by_r = header == [f"V{i + 1}" for i in range(len(header))]
        quoted_labels = re.match(r'\s*"[^"]*"[\s,;]+[^\s,;"]', sheet.body) is not None
        return header if by_r or in_words or (quoted and quoted_labels) else None
    if len(header) < len(first_row) or not all(header[1:]):
        return None
    if len(header) > len(first_row) and not _counts_up(_labels(sheet)):
        return None

    corner, *names = header
    positions = _numbers(names)
    if positions is None:
        # With one name, this may be a title that a spreadsheet has in its second column.
        marked = corner in ("", "Unnamed: 0") and (len(names) > 1 or _counts_up(_labels(sheet)))
        return names if marked or in_words else None
    if not _INDEX_NAME.fullmatch(corner):
        return None
    labels = _labels(sheet)
    heights = _numbers(labels)
    if _counts_up(names) and (_counts_up(labels) or (heights is None and not corner)):
        return names
    if heights is None:
        return None
    fewer, more = sorted([len(heights), len(names)])
    if fewer < 2 or more < _TELLING_COUNT:
        return None
    if not (evenly_spaced(positions) and evenly_spaced(heights)):
        return None
    if request.cells != len(heights) * len(names):
        request.warn(
            "The first row and column are evenly spaced and have no value in their corner, so "
            "they are dropped as labels. The first row of values is the lowest in y, whatever "
            f"its label. Pass shape={len(heights), len(names)} to confirm, or fill in the corner."
        )
    return names


def _is_word(cell: str) -> bool:
    """Tell whether a cell holds text, and not a number or the mark of a missing one."""
    return cell[:1].isalpha() and not STARTS_WITH_VALUE.match(cell)


def _labels(sheet: Sheet) -> list[str]:
    """Return the first cell of each row."""
    return [cells[0] if cells else "" for _, cells in sheet.rows()]


def _numbers(cells: Sequence[str]) -> np.ndarray | None:
    """Return the cells as numbers, if they all are."""
    numbers = [parse_number(cell.replace(",", "."), ".") for cell in cells]
    return None if None in numbers else np.array(numbers)


def _counts_up(cells: Sequence[str]) -> bool:
    """Tell whether the cells read 0, 1, 2, ... or 1, 2, 3, ..."""
    start = 1 if cells[0] == "1" else 0
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _may_be_labels(cells: Sequence[str], beside: Sequence[str]) -> bool:
    """Tell whether cells count up with two of three signs of being labels.

    The signs are that there are several, that they start at 0, and that the cells beside them
    are written with decimals.
    """
    several = len(cells) >= _TELLING_COUNT
    from_zero = cells[0] == "0"
    written_differently = not any(cell.lstrip("+-").isdigit() for cell in beside)
    return _counts_up(cells) and several + from_zero + written_differently >= 2
