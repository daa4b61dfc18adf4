"""Read a grid from a TIFF image or stack, as ImageJ, microscopes and GIS programs write them."""

import math
from io import BytesIO

import numpy as np
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, TiffFile, TiffPage

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats import geotiff
from dolfinx_slod.io.grid_formats.content import decoding
from dolfinx_slod.io.grid_formats.limits import require_size, require_value_count
from dolfinx_slod.io.grid_formats.pixels import grey_levels, palette_values
from dolfinx_slod.io.grid_formats.request import Request
from dolfinx_slod.io.grid_formats.tiff_pages import DAMAGED, full_pages, upright

# Classic TIFF and BigTIFF, in both byte orders.
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# The axes along which pages are stacked, slowest first: tifffile's letter and the length.
type Axes = list[tuple[str, int]]

_AXIS_NAMES = {"C": "channel", "T": "time"}
_GREY_MODELS = (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
_ALPHAS = {EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA}
# ImageJ's number for the calibration c0 + c1 x.
_STRAIGHT_LINE = 0


def read_tiff(content: bytes, request: Request) -> NDArray:
    """Return the chosen channel with the bottom row first. Slices run along z."""
    with decoding(DAMAGED), TiffFile(BytesIO(content)) as tiff:
        pages = full_pages(tiff, content)
        first = pages[0]
        imagej = tiff.imagej_metadata or {}
        axes = _stack_axes(tiff, len(pages))
        count = math.prod(length for _, length in axes)
        if imagej.get("images", 1) > count * first.samplesperpixel:
            raise SLODValueError(DAMAGED)

        stacks = _stacks(axes)
        bands = first.samplesperpixel if _has_bands(first) else 1
        is_volume = (
            request.field is None and count == 1 < bands and (request.shape or ())[:-2] == (bands,)
        )
        stack, band = (0, 0) if is_volume else divmod(_choose(list(stacks), bands, request), bands)
        numbers = list(stacks.values())[stack]
        require_value_count(len(numbers) * first.size // first.samplesperpixel)
        require_size(len(numbers) * first.nbytes)

        if count == len(pages):
            samples = np.concatenate([upright(pages[k].asarray(), pages[k]) for k in numbers])
        else:
            samples = upright(tiff.series[0].asarray(), first)[numbers]
        samples = samples if bands > 1 else _pixel_values(samples, first, bool(imagej))[..., None]
        chosen = range(bands) if is_volume else [band]
        values = np.concatenate([_true_values(samples[..., k], first, imagej, k) for k in chosen])
        values = geotiff.north_up(values, first)
    return values[0, ::-1] if len(values) == 1 else values[:, ::-1]


def _stack_axes(tiff: TiffFile, pages: int) -> Axes:
    """Return how the metadata arranges the pages, or one axis if it does not describe them all.

    ImageJ may describe only the first slice by a page, and append the data of the others.
    """
    series = tiff.series[0]
    axes = [pair for pair in zip(series.axes, series.shape, strict=True) if pair[0] not in "YXS"]
    count = math.prod(length for _, length in axes)
    if series.is_truncated:
        if pages > 1 or series.nbytes > tiff.filehandle.size:
            raise SLODValueError(DAMAGED)
    elif count != pages:
        return [("Z", pages)]
    return [(letter, length) for letter, length in axes if length > 1]


def _stacks(axes: Axes) -> dict[str, NDArray[np.intp]]:
    """Return the numbers of the slices of each field, by its name.

    The slices run along z, or else along the fastest axis that is not that of the channels.
    """
    letters = [letter for letter, _ in axes]
    lengths = [length for _, length in axes]
    numbers = np.arange(math.prod(lengths)).reshape(lengths)
    spatial = [axis for axis, letter in enumerate(letters) if letter != "C"]
    if spatial:
        depth = letters.index("Z") if "Z" in letters else spatial[-1]
        numbers = np.moveaxis(numbers, depth, -1)
        del letters[depth]
    else:
        numbers = numbers[..., np.newaxis]

    stacks = {}
    for index in np.ndindex(numbers.shape[:-1]):
        words = [_AXIS_NAMES.get(letter, "stack") for letter in letters]
        name = " ".join(f"{word}{i}" for word, i in zip(words, index, strict=True))
        stacks[name] = numbers[index]
    return stacks


def _has_bands(page: TiffPage) -> bool:
    """Tell whether the samples of a pixel are separate quantities, and not colours or opacity."""
    return page.photometric in _GREY_MODELS and not _ALPHAS.intersection(page.extrasamples)


def _choose(stacks: list[str], bands: int, request: Request) -> int:
    """Return the position of the wanted field among all bands of all stacks."""
    suffixes = [f" band{band}" for band in range(bands)] if bands > 1 else [""]
    return request.choose([(stack + suffix).strip() for stack in stacks for suffix in suffixes])


def _pixel_values(samples: NDArray, page: TiffPage, from_imagej: bool) -> NDArray:
    """Reduce the last axis to one value. ImageJ's palettes only colour the display."""
    if page.photometric == PHOTOMETRIC.PALETTE and page.colormap is not None and not from_imagej:
        palette = (page.colormap.T >> 8).astype(np.uint8)
        indices = samples[..., 0]
        return palette_values(indices.view(np.uint8) if indices.dtype == bool else indices, palette)
    if samples.shape[-1] == 1:
        return samples[..., 0]
    colours = 1 if page.photometric in _GREY_MODELS else 3
    opaque = np.array(True)
    if _ALPHAS.intersection(page.extrasamples):
        full = 1 if samples.dtype.kind == "f" else np.iinfo(samples.dtype).max
        opaque = samples[..., colours] == full
    return grey_levels(samples[..., :colours], opaque)


def _true_values(values: NDArray, page: TiffPage, imagej: dict, band: int) -> NDArray:
    """Apply ImageJ's calibration, or what GIS programs note."""
    if values.dtype.kind == "c":
        raise SLODValueError("The image holds complex numbers. Save its real part instead.")
    if "cf" not in imagej:
        return geotiff.true_values(values, page, band)
    if imagej["cf"] != _STRAIGHT_LINE:
        raise SLODValueError(
            "The image has an ImageJ calibration that is no straight line. Convert it to 32-bit "
            "in ImageJ, which applies the calibration."
        )
    return float(imagej["c0"]) + float(imagej["c1"]) * values.astype(float)
