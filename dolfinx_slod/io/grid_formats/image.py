"""Read a grid from a greyscale or segmented image."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps, ImageSequence

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.limits import MAX_VALUES, require_value_count

IMAGE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg")
_FORMATS = ("PNG", "TIFF", "BMP", "GIF", "JPEG")


def read_image(file: Path) -> NDArray[np.float64]:
    """Return the pixels with the bottom row first. The pages of a TIFF stack run along z."""
    with file.open("rb") as stream:
        try:
            with Image.open(stream, formats=_FORMATS) as image:
                pages = _read_pages(image)
        except SLODValueError:
            raise
        except Image.DecompressionBombError as error:
            raise SLODValueError(
                f"The image is too large: the limit is {MAX_VALUES:,} pixels. Crop or coarsen it."
            ) from error
        except (OSError, ValueError, SyntaxError, TypeError, EOFError) as error:
            raise SLODValueError(
                "The file is damaged or is no image that Pillow can decode. "
                "Export it again as a greyscale PNG or TIFF."
            ) from error
    values = np.array([page[::-1] for page in pages], dtype=np.float64)
    return values[0] if len(pages) == 1 else values


def _read_pages(image: ImageFile.ImageFile) -> list[NDArray]:
    """Decode each page as a viewer shows it, top row first."""
    count = getattr(image, "n_frames", 1)
    if count > 1 and image.format != "TIFF":
        raise SLODValueError(f"The image has {count} frames. Save a 3D grid as a TIFF stack.")
    size = image.size
    require_value_count(count * size[0] * size[1])
    # Pillow would drop the low byte of such an image without a word.
    if len(image.getbands()) > 1 and any(";16" in str(tile[3]) for tile in image.tile):
        raise SLODValueError("The image has several 16-bit channels. Save one grey channel alone.")
    pages = []
    for number, page in enumerate(ImageSequence.Iterator(image), start=1):
        if page.size != size:
            raise SLODValueError(
                f"Page {number} has {page.width} by {page.height} pixels, but page 1 has "
                f"{size[0]} by {size[1]}. Save a stack of equal slices, without thumbnails."
            )
        pages.append(_pixel_values(ImageOps.exif_transpose(page)))
    return pages


def _pixel_values(page: Image.Image) -> NDArray:
    """Return grey levels, or the labels of an image with a coloured palette."""
    if page.mode != "P" and len(page.getbands()) == 1:
        return np.asarray(page.convert("L") if page.mode == "1" else page)
    channels = np.asarray(page.convert("RGBA"))
    grey = channels[..., 0]
    coloured = (channels[..., 1] != grey) | (channels[..., 2] != grey)
    if page.mode == "P":
        return np.asarray(page) if coloured.any() else grey
    for faulty, fault in ((coloured, "coloured"), (channels[..., 3] != 255, "transparent")):
        if faulty.any():
            row, column = np.unravel_index(faulty.argmax(), faulty.shape)
            raise SLODValueError(
                f"The pixel in row {row + 1} from the top, column {column + 1}, is {fault} and "
                "so has no single value. Save the image as opaque greyscale or with a palette."
            )
    return grey
