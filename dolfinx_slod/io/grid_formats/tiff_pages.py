"""Find the pages of a TIFF file, and turn their samples upright."""

import struct

import numpy as np
from numpy.typing import NDArray
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.pixels import WHITE

DAMAGED = "The TIFF file is damaged or cut short. Export or copy it again."

# For each value of the orientation tag: whether to swap rows and columns, and then the step
# along each, to get the picture that a viewer shows.
_ORIENTATIONS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_COLOUR_MODELS = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE")


def full_pages(tiff: TiffFile, content: bytes) -> list[TiffPage]:
    """Return the pages but for previews, if they are all there and alike.

    tifffile would fill in zeros for missing data.
    """
    pages = _chain(tiff, content)
    if any(page.is_mask for page in pages):
        raise SLODValueError(
            "The TIFF file has a mask, which may hide some of its values. Mark those by a value "
            "for no data instead: `gdalwarp -dstnodata`."
        )
    pages = [page for page in pages if not page.is_reduced] or pages
    first = pages[0]
    model = getattr(first.photometric, "name", first.photometric)
    if model not in _COLOUR_MODELS and (model, first.compression) != ("YCBCR", COMPRESSION.JPEG):
        raise SLODValueError(f"The image has the colour model {model}. Save it as greyscale.")
    for page in pages:
        if (0, 0) in zip(page.dataoffsets, page.databytecounts, strict=False):
            raise SLODValueError(
                "The TIFF file is sparse, or damaged: some of its tiles or strips are left out. "
                "Write it whole, as `gdal_translate` does."
            )
        ends = np.add(page.dataoffsets, page.databytecounts)
        missing = len(ends) < np.prod(page.chunked) or 0 in page.dataoffsets + page.databytecounts
        if missing or ends.max() > len(content):
            raise SLODValueError(DAMAGED)
        if page.shaped != first.shaped or _is_palette(page) != _is_palette(first):
            raise SLODValueError(
                f"Page {page.index + 1} has {_describe(page)}, but page {first.index + 1} has "
                f"{_describe(first)}. Save a stack of equal slices, without thumbnails."
            )
    return pages


def upright(samples: NDArray, page: TiffPage) -> NDArray:
    """Index the data of pages like this one by [page, row from the top, column, sample]."""
    planes, _, rows, columns, interleaved = page.shaped
    if samples.dtype == bool and not _is_palette(page):
        samples = samples * WHITE
    if planes > 1:
        samples = np.moveaxis(samples.reshape(-1, planes, rows, columns), 1, -1)
    else:
        samples = samples.reshape(-1, rows, columns, interleaved)
    swap, down, across = _ORIENTATIONS.get(page.tags.valueof("Orientation"), (False, 1, 1))
    if swap:
        samples = samples.swapaxes(1, 2)
    return samples[:, ::down, ::across]


def _chain(tiff: TiffFile, content: bytes) -> list[TiffPage]:
    """Follow the links from page to page. tifffile only logs a broken one, and runs in circles."""
    pages: dict[int, TiffPage] = {}
    for page in tiff.pages:
        if page.offset in pages:
            raise SLODValueError(DAMAGED)
        pages[page.offset] = page.aspage()
    last_link = tiff.pages.next_page_offset
    if not last_link or any(struct.unpack_from(tiff.tiff.offsetformat, content, last_link)):
        raise SLODValueError(DAMAGED)
    return list(pages.values())


def _is_palette(page: TiffPage) -> bool:
    """Tell whether the samples are indices of colours."""
    return page.photometric == PHOTOMETRIC.PALETTE


def _describe(page: TiffPage) -> str:
    """Say what must agree among the pages of a stack."""
    kind = "a palette" if _is_palette(page) else f"{page.samplesperpixel} samples each"
    return f"{page.imagewidth} by {page.imagelength} pixels with {kind}"
