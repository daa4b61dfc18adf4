"""Decode a text file, and tell from its content which format it has."""

import codecs
import re

from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.eclipse import read_eclipse
from dolfinx_slod.io.grid_formats.eclipse_syntax import is_eclipse
from dolfinx_slod.io.grid_formats.esri import find_esri_header, read_esri
from dolfinx_slod.io.grid_formats.gslib import find_gslib_header, read_gslib
from dolfinx_slod.io.grid_formats.limits import require_few_empty_lines
from dolfinx_slod.io.grid_formats.request import Request
from dolfinx_slod.io.grid_formats.table import read_table

# Control characters that no text has.
_BINARY = re.compile("[\0-\x08]")
_RAW_SUFFIXES = (".raw", ".bin", ".vol")


def read_text(content: bytes, request: Request) -> NDArray:
    """Return the grid in a text file, or its flat list of values where `shape` is to fold that."""
    require_few_empty_lines(content)
    text = _decode(content)
    # Voxels may happen to be valid characters, but not those of numbers alone.
    if _BINARY.search(text) or (request.suffix in _RAW_SUFFIXES and not re.search("[0-9]", text)):
        raise SLODValueError(
            "The file is not text, and its suffix names no other supported format. For a raw "
            'volume, pass `shape` and a `dtype` such as "uint8". Otherwise export the grid as '
            "CSV, as .npy or as a PNG or TIFF image."
        )
    if not text or text.isspace():
        raise SLODValueError("The file is empty but for white space. Export or copy it again.")
    if esri := find_esri_header(text):
        return read_esri(text, esri, request)
    if is_eclipse(text):
        return read_eclipse(text, request)
    if gslib := find_gslib_header(text):
        return read_gslib(text, gslib, request)
    return read_table(text, request)


def _decode(content: bytes) -> str:
    """Decode by the byte-order mark or the place of the zero bytes, and unify the line ends.

    Numbers read the same in all other encodings, so a wrong code page only garbles titles.
    """
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content:
        encoding = "utf-16-be" if content[::2].count(0) > content[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-").rstrip("\x1a")
