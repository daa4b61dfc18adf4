"""Read a grid from delimited text, as editors, spreadsheets and Fortran programs save it."""

import codecs
import csv
import math
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from statistics import multimode

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.limits import require_value_count
from dolfinx_slod.io.grid_formats.notation import DECIMAL_CURE, find_decimal_mark, parse_number

# Lines of text by their number in the file.
type Lines = dict[int, str]

# A spreadsheet's #N/A, #DIV/0! or #### stands for a value: as a comment it would hide a row.
_COMMENT = re.compile(r"(?:^|\s)(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|#+[,;\t]+[-+\d#])|%|!|//).*")
_BLANK = re.compile(r'[\s,;"]*')
_STARTS_WITH_VALUE = re.compile(
    r"""[\s,;"']*(?:[+-]?\.?\d|#[A-Z#]|[+-]?(?i:nan|inf|infinity|n/?a|null)(?![^\s,;"]))"""
)
_SPACE_BETWEEN_VALUES = re.compile(r"[^\s,]\s+[^\s,]")
_ONE_DECIMAL_COMMA = re.compile(r"\s*[+-]?\d+(,\d+)?([eEdD][+-]?\d+)?\s*")


def read_text(
    file: Path, shape: tuple[int, ...] | None, decimal: str | None
) -> NDArray[np.float64]:
    """Return the table in a file, or its flat list of values where `shape` is to fold that."""
    titles, lines = _titles_and_data(_decode(file.read_bytes()))
    delimiter = _find_delimiter(lines, shape, decimal)
    decimal = decimal or find_decimal_mark(_rows(lines, delimiter), delimiter)
    values, widths = _parse(lines, delimiter, decimal)
    width = max(multimode(widths))
    _require_titles(titles, delimiter, decimal, width)
    if shape is None:
        _require_rectangle(lines, delimiter, widths, width)
        return values if 1 in (len(lines), width) else values.reshape(-1, width)
    # Folding a table whose axes are those of `shape` swapped would scramble it.
    if min(shape) > 1 and shape == (width, len(lines)) and values.size == math.prod(shape):
        return values.reshape(-1, width)
    return values


def _decode(data: bytes) -> str:
    """Decode by the byte-order mark or the place of the zero bytes.

    Numbers read the same in all other encodings, so a wrong code page only garbles titles.
    """
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in data:
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1")
    if "\0" in text:
        raise SLODValueError(
            "The file is not text, and its suffix names no other supported format. "
            "Export the grid as CSV, as .npy or as a PNG or TIFF image."
        )
    return text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-").rstrip("\x1a")


def _titles_and_data(text: str) -> tuple[Lines, Lines]:
    """Drop comments and blank lines, and cut at the first line that starts with a value."""
    titles: Lines = {}
    data: Lines = {}
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    require_value_count(text.count("\n"))
    for number, line in enumerate(text.split("\n"), start=1):
        line = _COMMENT.sub("", line)
        if not _BLANK.fullmatch(line):
            (data if data or _STARTS_WITH_VALUE.match(line) else titles)[number] = line
    if not data:
        raise SLODValueError(
            "No line starts with a number. Save the values alone, without labels for the rows."
        )
    return titles, data


def _find_delimiter(lines: Lines, shape: tuple[int, ...] | None, decimal: str | None) -> str:
    """Return what separates the values. A space stands for any run of white space."""
    text = "\n".join(lines.values())
    if ";" in text:
        return ";"
    if re.search(r"[^\s,] *\t[ \t]*[^\s,]", text):
        return "\t"
    if "," not in text:
        return " "
    if re.search(r'",|,"|,[ \t]', text):
        return ","
    if decimal == "," or any(map(_SPACE_BETWEEN_VALUES.search, lines.values())):
        return " "
    if decimal == "." or not all(map(_ONE_DECIMAL_COMMA.fullmatch, lines.values())):
        return ","
    if shape is not None:
        return " " if math.prod(shape) == len(lines) else ","
    number = next(number for number, line in lines.items() if "," in line)
    raise SLODValueError(
        f"{lines[number].strip()!r} in line {number} may be two values, or one with a decimal "
        f"comma. {DECIMAL_CURE}"
    )


def _rows(lines: Lines, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the cells of each line."""
    for number, line in lines.items():
        if '"' not in line:
            cells = line.split() if delimiter == " " else line.split(delimiter)
        else:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise SLODValueError(f"Line {number} has an unclosed quote. Remove it.") from error
        yield number, [cell.strip() for cell in cells]


def _parse(lines: Lines, delimiter: str, decimal: str) -> tuple[NDArray[np.float64], list[int]]:
    """Return all values, and how many each line has.

    Empty cells at the end of a line do not count, nor do columns on the left that are empty
    in every line.
    """
    margin = min(
        next((i for i, cell in enumerate(cells) if cell), 0) for _, cells in _rows(lines, delimiter)
    )
    values = array("d")
    widths = []
    for number, cells in _rows(lines, delimiter):
        while cells and not cells[-1]:
            cells.pop()
        row = cells[margin:]
        require_value_count(len(values) + len(row))
        for column, cell in enumerate(row, start=margin + 1):
            value = parse_number(cell, decimal)
            if value is None:
                raise _bad_cell(number, column, cell)
            values.append(value)
        widths.append(len(row))
    return np.array(values), widths


def _require_titles(titles: Lines, delimiter: str, decimal: str, width: int) -> None:
    """Refuse a supposed title that may be the first row with a mistake in its first cell."""
    for number, cells in _rows(titles, delimiter):
        filled = [cell for cell in cells if cell]
        numbers = sum(parse_number(cell, decimal) is not None for cell in filled)
        mistyped = len(filled) == width and 2 * numbers >= width
        labelled = len(filled) - 1 == numbers == width > 1
        if mistyped or labelled:
            raise _bad_cell(number, cells.index(filled[0]) + 1, filled[0])


def _require_rectangle(lines: Lines, delimiter: str, widths: list[int], width: int) -> None:
    """Refuse the first line that has not the usual number of values."""
    if set(widths) == {width}:
        return
    numbers = list(lines)
    usual = numbers[widths.index(width)]
    number, found = next(pair for pair in zip(numbers, widths, strict=True) if pair[1] != width)
    _, cells = next(_rows({number: lines[number]}, delimiter))
    if found < width <= len(cells) and not cells[-1]:
        raise _bad_cell(number, max(i for i, cell in enumerate(cells) if cell) + 2, "")
    raise SLODValueError(
        f"Line {number} has {found} values, but line {usual} has {width}. Make the rows equally "
        "long, put # before a header, or pass `shape` if the file is one long list."
    )


def _bad_cell(line: int, column: int, cell: str) -> SLODValueError:
    """Return the refusal of a cell that holds no number."""
    if not cell:
        return SLODValueError(f"Line {line}, column {column} is empty. Fill in a value.")
    return SLODValueError(
        f"Line {line}, column {column} holds {cell[:40]!r}, which is not a number. "
        "Correct it, or put # before the line if it is a title or a comment."
    )
