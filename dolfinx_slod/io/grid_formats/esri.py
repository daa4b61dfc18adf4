"""Read a grid from an ESRI ASCII raster: a header of keywords, then rows from north to south."""

import re
from dataclasses import replace

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.geotiff import without_mark
from dolfinx_slod.io.grid_formats.limits import require_value_count
from dolfinx_slod.io.grid_formats.notation import parse_number
from dolfinx_slod.io.grid_formats.request import Request
from dolfinx_slod.io.grid_formats.sheet import cut_sheet

_ENTRY = re.compile(
    r'^[\t ,;"]*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|nodata_value)\b[\t ,;:="]*'
    r'([^\s;"]*)',
    re.IGNORECASE | re.MULTILINE,
)
# The format's own default.
_NO_DATA = "-9999"


def find_esri_header(head: str) -> dict[str, str] | None:
    """Return the entries above the values by their keyword, if they describe a raster."""
    header = {key.lower(): value.rstrip(",") for key, value in _ENTRY.findall(head)}
    sizes = header.keys() & {"ncols", "nrows"}
    return header if sizes and len(header) > len(sizes) else None


def read_esri(text: str, header: dict[str, str], request: Request) -> Floats:
    """Return the raster with its southern row first, and NaN where it has no data."""
    request.require_no_field()
    rows = _count(header, "nrows")
    columns = _count(header, "ncols")
    require_value_count(rows * columns)
    mark = header.get("nodata_value", _NO_DATA)
    no_data = parse_number(mark.replace(",", "."), ".")
    if no_data is None:
        raise SLODValueError(f"NODATA_value is {mark!r}. Make it a number, here and in the rows.")

    sheet = cut_sheet(text, replace(request, shape=(rows, columns)))
    values = sheet.parse(request.decimal).values
    if len(values) != rows * columns:
        raise SLODValueError(
            f"The ESRI header announces {rows} rows of {columns} values, but {len(values)} values "
            "follow. Correct the header, or export the raster again."
        )
    return without_mark(values, no_data).reshape(rows, columns)[::-1]


def _count(header: dict[str, str], keyword: str) -> int:
    """Return the number of rows or columns."""
    count = parse_number(header.get(keyword, ""), ".")
    if count is None or count < 1 or not count.is_integer():
        raise SLODValueError(f"The ESRI header needs a line `{keyword}` with a positive integer.")
    return int(count)
