"""Read a grid from a greyscale or segmented PNG, BMP, GIF or JPEG image."""

import warnings
from io import BytesIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageFile, ImageOps

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats import limits
from dolfinx_slod.io.grid_formats.content import decoding
from dolfinx_slod.io.grid_formats.pixels import WHITE, grey_levels, palette_values
from dolfinx_slod.io.grid_formats.request import Request

_FORMATS = ("PNG", "BMP", "GIF", "JPEG")
_DAMAGED = (
    "The file is damaged, fails its checksum or is no image that Pillow can decode. "
    "Export it again as a greyscale PNG or TIFF."
)
_PALETTE_SIZE = 256


def read_image(content: bytes, request: Request) -> NDArray:
    """Return the pixels as a viewer shows them, with the bottom row first."""
    request.require_no_field()
    # Our limit on the size takes the place of Pillow's warning.
    bombs = warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning)
    with decoding(_DAMAGED), bombs:
        try:
            # Decoding skips the checksums of a PNG's pixels, and verifying uses the image up.
            Image.open(BytesIO(content), formats=_FORMATS).verify()
        except Image.DecompressionBombError:
            limits.require_value_count(2 * (Image.MAX_IMAGE_PIXELS or 0))
            raise
        with Image.open(BytesIO(content), formats=_FORMATS) as image:
            limits.require_value_count(image.width * image.height)
            _require_plain(image)
            return _pixel_values(ImageOps.exif_transpose(image))[::-1]


def _require_plain(image: ImageFile.ImageFile) -> None:
    """Refuse an image of which Pillow would return only a part."""
    frames = getattr(image, "n_frames", 1)
    if frames > 1:
        raise SLODValueError(f"The image has {frames} frames. Save a 3D grid as a TIFF stack.")
    if len(image.getbands()) > 1 and any(";16" in str(tile[3]) for tile in image.tile):
        raise SLODValueError("The image has several 16-bit channels. Save one grey channel alone.")


def _pixel_values(image: Image.Image) -> NDArray:
    """Return grey levels, or the labels of an image with a coloured palette."""
    if image.mode == "P":
        colours = np.reshape(image.getpalette("RGB") or [], (-1, 3))
        palette = np.zeros((_PALETTE_SIZE, 3), dtype=np.uint8)
        palette[: len(colours)] = colours
        return palette_values(np.asarray(image), palette)
    if len(image.getbands()) == 1:
        return np.asarray(image.convert("L") if image.mode == "1" else image)
    samples = np.asarray(image.convert("RGBA"))
    return grey_levels(samples[..., :3], opaque=samples[..., 3] == WHITE)
