"""What GIS programs note in a raster, and that changes its values or their places."""

from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffPage

from dolfinx_slod.errors import SLODValueError

# Beyond this, a mark for no data is the end of a floating-point range, which programs print with
# different numbers of digits.
_HUGE = 1e30
_SINGLE_PRECISION = 1e-5


def without_mark(values: NDArray, mark: float) -> NDArray:
    """Return the values with NaN in place of the mark for no data."""
    if _HUGE < abs(mark) < np.inf:
        return np.where(np.isclose(values.astype(float), mark, _SINGLE_PRECISION), np.nan, values)
    return np.where(values == mark, np.nan, values)


def true_values(values: NDArray, page: TiffPage, band: int) -> NDArray:
    """Turn the mark for no data into NaN, and apply a band's scale and offset."""
    no_data = page.tags.valueof("GDAL_NODATA")
    if no_data is not None:
        values = without_mark(values, float(no_data.replace(",", ".")))
    items = ElementTree.fromstring(page.tags.valueof("GDAL_METADATA") or "<none/>")
    stated = {item.get("role"): item.text for item in items if item.get("sample") == str(band)}
    scale, offset = float(stated.get("scale") or 1), float(stated.get("offset") or 0)
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def north_up(values: NDArray, page: TiffPage) -> NDArray:
    """Order the last two axes from north to south and from west to east, as most files do."""
    east, south = page.tags.valueof("ModelPixelScaleTag", (1, 1))[:2]
    if (entries := page.tags.valueof("ModelTransformationTag")) is not None:
        matrix = np.reshape(entries, (4, 4))
        if matrix[0, 1] or matrix[1, 0]:
            raise SLODValueError(
                "The GeoTIFF is rotated against the map. Resample it with `gdalwarp`, or remove "
                "its georeferencing."
            )
        east, south = matrix[0, 0], -matrix[1, 1]
    return values[..., :: -1 if south < 0 else 1, :: -1 if east < 0 else 1]
