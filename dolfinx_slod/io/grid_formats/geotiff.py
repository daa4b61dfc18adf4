"""What GIS programs note in a TIFF file, and that changes its values or their places."""

from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray
from tifffile import TiffPage

from dolfinx_slod.errors import SLODValueError


def true_values(values: NDArray, page: TiffPage, band: int) -> NDArray:
    """Turn the mark for no data into NaN, and apply a band's scale and offset."""
    no_data = page.tags.valueof("GDAL_NODATA")
    if no_data is not None:
        values = np.where(values == float(no_data.replace(",", ".")), np.nan, values)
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
