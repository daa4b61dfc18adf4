"""Cut delimited text into cells, as editors, spreadsheets and Fortran programs save it."""

import csv
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats import notation
from dolfinx_slod.io.grid_formats.limits import require_value_count
from dolfinx_slod.io.grid_formats.request import Request

_VALUE = r"""(?:[+-]?\.?\d|#[A-Z#]|[+-]?(?i:nan|inf|infinity|n/?a|null)(?![^\s,;"]))"""
STARTS_WITH_VALUE = re.compile(r"""^(?:[^\S\n]|[,;"'])*+""" + _VALUE, re.MULTILINE)
# A label in words, and nothing but numbers after it.
_LABELLED_ROW = re.compile(
    r"""^(?:"[^"\n]*"|[^,;\t\n]+(?=[,;\t])|\S+)[,;\t ]+"?[+-]?\.?\d[-+\d.,;eE"\t ]*+$""",
    re.MULTILINE,
)
# A spreadsheet's #N/A, #DIV/0! or #### stands for a value: as a comment it would hide a row.
_COMMENT = re.compile(r"(?<!\S)(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]+[-+\d#])|%|!|//).*")
_BLANK_LINE = re.compile(r'^(?:[^\S\n]|[,;"])++$', re.MULTILINE)
_SPACE_BETWEEN_VALUES = re.compile(rf'(?:[\d."]|(?i:nan|inf))[^\S\n]+"?{_VALUE}')
_ONE_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?\s*")
_TWO_NAMES = re.compile(r"[^\s,]+,[^\s,]+")


class Numbers(NamedTuple):
    """All values of a sheet in one list, and for each row its length and its line in the file."""

    values: Floats
    widths: Ints
    lines: Ints
    decimal: str


@dataclass(frozen=True)
class Sheet:
    """The rows of a table, which are cut from the text anew on each pass to save memory.

    Attributes:
        titles: The lines above the rows, by their number in the file.
        remarks: The comments above the rows, without their marks.
        body: The text of the rows, without comments.
        first_line: The number of its first line in the file.
        delimiter: What separates the cells. A space stands for any run of white space.
        margin: How many cells on the left of each row are not values.
        skipped: The columns after the margin that are not values either.
    """

    titles: dict[int, str]
    remarks: list[str]
    body: str
    first_line: int
    delimiter: str
    margin: int = 0
    skipped: frozenset[int] = frozenset()

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield the number and the text of each row."""
        return numbered_lines(self.body, self.first_line)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number of each row, and its cells from the margin to the last filled one."""
        for number, line in self.lines():
            yield number, self.cells(number, line)

    def cells(self, number: int, line: str) -> list[str]:
        """Return the cells of a line, from the margin to the last filled one."""
        cells = split_line(number, line, self.delimiter)
        while cells and not cells[-1]:
            cells.pop()
        cells = cells[self.margin :]
        return [c for i, c in enumerate(cells) if i not in self.skipped] if self.skipped else cells

    def without_first_row(self) -> "Sheet":
        """Return the sheet below its first row."""
        body = self.body.partition("\n")[2]
        rest = body.lstrip("\n")
        return replace(self, body=rest, first_line=self.first_line + 1 + len(body) - len(rest))

    def parse(self, decimal: str | None) -> Numbers:
        """Return the numbers, or refuse the first cell that holds none."""
        commas_in_cells = "," in self.body and (self.delimiter != "," or '"' in self.body)
        if decimal is None and (commas_in_cells or self.delimiter == ";"):
            decimal = notation.find_decimal_mark(self.rows(), self.delimiter)
        decimal = decimal or "."
        # Python's `float` is several times faster, and right for all that it accepts here.
        plain = decimal == "." and "_" not in self.body

        values = array("d")
        widths = array("i")
        lines = array("i")
        for number, cells in self.rows():
            require_value_count(len(values) + len(cells))
            try:
                row = list(map(float, cells)) if plain else None
            except ValueError:
                row = None
            values.extend(row or self._parse_row(number, cells, decimal))
            widths.append(len(cells))
            lines.append(number)
        return Numbers(np.asarray(values), np.asarray(widths), np.asarray(lines), decimal)

    def _parse_row(self, number: int, cells: list[str], decimal: str) -> Iterator[float]:
        """Yield the numbers of a row in any notation."""
        columns = (self.margin + 1 + i for i in count() if i not in self.skipped)
        for column, cell in zip(columns, cells, strict=False):
            value = notation.parse_number(cell, decimal)
            if value is None:
                raise bad_cell(number, column, cell)
            yield value

    def require_width(self, numbers: Numbers, width: int, cure: str) -> None:
        """Refuse the first row that has another number of values."""
        wrong = numbers.widths != width
        if not wrong.any():
            return
        found = numbers.widths[wrong.argmax()]
        number = int(numbers.lines[wrong.argmax()])
        line = next(line for other, line in self.lines() if other == number)
        if found < width <= len(split_line(number, line, self.delimiter)) - self.margin:
            raise bad_cell(number, self.margin + found + 1, "")
        usual = "the header announces" if wrong.all() else f"line {numbers.lines[~wrong][0]} has"
        raise SLODValueError(f"Line {number} has {found} values, but {usual} {width}. {cure}")


def cut_sheet(text: str, request: Request, first_line: int = 1) -> Sheet:
    """Drop comments and blank lines, and cut at the first line that starts with a value."""
    bare = _COMMENT.sub("", text) if any(mark in text for mark in "#%!/") else text
    bare = _BLANK_LINE.sub("", bare)
    start = STARTS_WITH_VALUE.search(bare) or _LABELLED_ROW.search(bare)
    if start is None:
        raise SLODValueError(
            "No line starts with a number. Save the values as a table or a list in UTF-8. For a "
            "raw volume, pass `shape` and `dtype`."
        )
    head = bare[: start.start()]
    above = head.count("\n")
    titles = dict(numbered_lines(head, first_line))
    comments = [line for line in text.split("\n", above)[:above] if _COMMENT.match(line.lstrip())]
    remarks = [line.lstrip("#%!/ \t") for line in comments]

    rows = bare[start.start() :]
    body = notation.join_digit_groups(rows, request.decimal, request.cells)
    sheet = Sheet(titles, remarks, body, first_line + above, delimiter=" ")
    if body != rows and notation.SPACED_WITH_COMMA.search(rows):
        request = replace(request, decimal=request.decimal or ",")
    sheet = replace(sheet, delimiter=_find_delimiter(sheet, request))
    return replace(sheet, margin=_empty_columns(sheet))


def numbered_lines(text: str, first_line: int = 1) -> Iterator[tuple[int, str]]:
    """Yield the lines that are not blank with their numbers, without a copy of the whole text."""
    for number, match in enumerate(re.finditer(r"^.*", text, re.MULTILINE), start=first_line):
        if match[0] and not match[0].isspace():
            yield number, match[0]


def split_line(number: int, line: str, delimiter: str) -> list[str]:
    """Return the cells of a line, without quotes and padding."""
    if '"' not in line:
        return line.split() if delimiter == " " else [c.strip() for c in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise SLODValueError(f"Line {number} has an unclosed quote. Remove it.") from error
    return [cell.strip() for cell in cells]


def bad_cell(line: int, column: int, cell: str) -> SLODValueError:
    """Return the refusal of a cell that holds no number."""
    if not cell:
        return SLODValueError(f"Line {line}, column {column} is empty. Fill in a value.")
    return SLODValueError(
        f"Line {line}, column {column} holds {cell[:40]!r}, which is not a number. "
        "Correct it, or put # before the line if it is a title or a comment."
    )


def _find_delimiter(sheet: Sheet, request: Request) -> str:
    """Return what separates the values."""
    text = sheet.body
    header = next(reversed(sheet.titles.values()), "")
    if ";" in text:
        return ";"
    if "\t" in text and re.search(r"[^\s,] *\t[ \t]*[^\s,]", text):
        return "\t"
    if "," not in text:
        return " "
    if re.search(r'",|,"|,[ \t]', text) or header.startswith((",", '"",')):
        return ","
    if request.decimal == "," or _SPACE_BETWEEN_VALUES.search(text):
        return " "
    if request.decimal == ".":
        return ","
    if not all(_ONE_DECIMAL_COMMA.fullmatch(line) for _, line in sheet.lines()):
        return ","
    if request.cells is not None:
        if request.cells != sum(1 for _ in sheet.lines()):
            return ","
        if not _TWO_NAMES.fullmatch(header):
            return " "
    number, line = next(pair for pair in sheet.lines() if "," in pair[1])
    raise SLODValueError(
        f"{line.strip()!r} in line {number} may be two values, or one with a decimal comma. "
        f"{notation.DECIMAL_CURE}"
    )


def _empty_columns(sheet: Sheet) -> int:
    """Count the columns on the left that are empty in every row."""
    margins = (next((i for i, cell in enumerate(row) if cell), 0) for _, row in sheet.rows())
    first = next(margins)
    return first and min([first, *margins])
