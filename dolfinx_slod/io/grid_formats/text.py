"""Decode a text file, and tell from its content which format it has."""

import re

from charset_normalizer import from_bytes
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.eclipse import read_eclipse
from dolfinx_slod.io.grid_formats.eclipse_syntax import is_eclipse
from dolfinx_slod.io.grid_formats.esri import find_esri_header, read_esri
from dolfinx_slod.io.grid_formats.gslib import find_gslib_header, read_gslib
from dolfinx_slod.io.grid_formats.limits import require_few_empty_lines
from dolfinx_slod.io.grid_formats.request import Request
from dolfinx_slod.io.grid_formats.sheet import STARTS_WITH_VALUE
from dolfinx_slod.io.grid_formats.table import read_table

# Numbers read the same in all code pages, so two stand for them all.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "latin_1", "gb18030"]
# In UTF-8. Taken for the letters of a code page, it would make a title of a first value.
_TYPESET_MINUS = re.compile("\N{MINUS SIGN}|\N{EN DASH}".encode())
# Control characters that no text has.
_BINARY = re.compile("[\0-\x08]")
_RAW_SUFFIXES = (".raw", ".bin", ".vol")
# Lines above the values that would change them or their places, by what they are.
_UNSUPPORTED = {
    "a Surfer grid": r"DSAA",
    "a ZMAP+ grid": r"@.*,\s*GRID\s*,.*",
    "a GRASS raster": r"(?:north|south|rows|cols):\s*\d.*",
    "a MODFLOW array, whose factor is not applied": r"(?:INTERNAL|CONSTANT)\s+(?:FACTOR|[-+.\d]).*",
    "a factor, an offset or a mark for no data": r"(?:multiplier|z?factor|scale(?:.?factor)?"
    r"|(?:add.)?offset|null|no.?data|missing|_?fill)(?:.?value)?[\s:=,;]+[-+]?[.\d][-+.,\de]*",
}


def read_text(content: bytes, request: Request) -> NDArray:
    """Return the grid in a text file, or its flat list of values where `shape` is to fold that."""
    require_few_empty_lines(content)
    content = _TYPESET_MINUS.sub(b"-", content)
    text = str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=float("inf")).best())
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub("[\N{MINUS SIGN}\N{EN DASH}\x96]", "-", text.replace("\ufeff", "")).rstrip("\x1a")
    # Voxels may happen to be valid characters, but not those of numbers alone.
    if _BINARY.search(text) or (request.suffix in _RAW_SUFFIXES and not re.search("[0-9]", text)):
        raise SLODValueError(
            "The file is not text, and its suffix names no other supported format. For a raw "
            'volume, pass `shape` and a `dtype` such as "uint8". Otherwise export the grid as '
            "CSV, as .npy or as a PNG or TIFF image."
        )
    if not text or text.isspace():
        raise SLODValueError("The file is empty but for white space. Export or copy it again.")
    first_value = STARTS_WITH_VALUE.search(text)
    head = text[: first_value.start()] if first_value else text
    esri = find_esri_header(head)
    if not esri and is_eclipse(text):
        return read_eclipse(text, request)
    gslib = None if esri else find_gslib_header(text)
    _require_supported(head, honoured="nodata_value" if esri else None)
    if esri:
        return read_esri(text, esri, request)
    return read_gslib(text, gslib, request) if gslib else read_table(text, request)


def _require_supported(head: str, honoured: str | None) -> None:
    """Refuse a line above the values that says more of them than a title does."""
    for kind, pattern in _UNSUPPORTED.items():
        for line in re.findall(rf'^[ \t"]*+({pattern})[ \t,;"]*+$', head, re.I | re.MULTILINE):
            if not (honoured and line.lower().startswith(honoured)):
                raise SLODValueError(
                    f"The line {line[:60]!r} belongs to {kind}, which is not supported. Export the "
                    "final values as a plain table, or put # before a line that does not matter."
                )
