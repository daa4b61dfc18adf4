"""The one value that a pixel with several samples, or with a palette, stands for."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError

# The value of a set pixel in an image of one bit, as in an 8-bit mask.
WHITE = np.uint8(255)


def grey_levels(colours: NDArray, opaque: NDArray[np.bool_]) -> NDArray:
    """Return the common value of the colours along the last axis, or refuse the image."""
    grey = colours[..., 0]
    coloured = (colours != grey[..., np.newaxis]).any(axis=-1)
    for faulty, fault in ((coloured, "coloured"), (~opaque, "transparent")):
        if faulty.any():
            *_, row, column = np.unravel_index(faulty.argmax(), faulty.shape)
            raise SLODValueError(
                f"The pixel in row {row + 1} from the top, column {column + 1}, is {fault} and "
                "so has no single value. Save the image as opaque greyscale or with a palette."
            )
    return grey


def palette_values(indices: NDArray, palette: NDArray) -> NDArray:
    """Return grey levels if all pixels are grey, and else the indices, which label segments.

    Args:
        indices: The row of the palette for each pixel.
        palette: Red, green and blue in each row.
    """
    is_grey = (palette == palette[:, :1]).all(axis=1)
    return palette[:, 0][indices] if is_grey[indices].all() else indices
