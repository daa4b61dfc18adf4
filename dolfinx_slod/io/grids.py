"""Read a grid of values from a user's file."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODTypeError, SLODValueError, require_choice, require_integer
from dolfinx_slod.io.grid_formats.image import IMAGE_SUFFIXES, read_image
from dolfinx_slod.io.grid_formats.limits import require_file_size
from dolfinx_slod.io.grid_formats.npy import read_npy
from dolfinx_slod.io.grid_formats.text import read_text


def read_grid(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    decimal: str | None = None,
) -> NDArray[np.float64]:
    """Read a grid of values from a `.npy` file, an image or delimited text.

    The first row of a text file is the lowest in y. An image is flipped, so that it appears
    upright on the mesh. A file may have at most 256 MiB and 2²⁶ (about 67 million) values.
    The call does not communicate: under MPI every rank reads the file.

    Args:
        path: The file. Its suffix tells the format: `.npy`; `.png`, `.tif`, `.tiff`, `.bmp`,
            `.gif`, `.jpg` or `.jpeg`; anything else is text.
        shape: `(nx,)`, `(ny, nx)` or `(nz, ny, nx)`. It folds a list of values in which x runs
            fastest, however that is broken into lines. An image, or an array that has several
            axes already, is checked against it.
        decimal: The decimal mark of a text file, `"."` or `","`. Needed only where the file
            leaves it open, as `1,234` does.

    Returns:
        The values, indexed `[x]`, `[y, x]` or `[z, y, x]` with index 0 at the low end, as
        `coefficient_from_array` takes them.

    Raises:
        SLODError: If the file is unreadable, too large, ambiguous or not a full grid.
    """
    if not isinstance(path, str | os.PathLike):
        raise SLODTypeError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    sizes = None if shape is None else _checked_shape(shape)
    file = Path(path)
    try:
        return _read(file, sizes, decimal)
    except SLODValueError as error:
        raise SLODValueError(f"{file}: {error}") from error.__cause__
    except OSError as error:
        raise SLODValueError(
            f"{file}: Cannot open the file ({error.strerror}). Check its name and permissions."
        ) from error


def _checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return `shape` as a tuple of one to three positive integers, or refuse it."""
    expected = f"`shape` must be (nx,), (ny, nx) or (nz, ny, nx), not {shape!r}."
    if isinstance(shape, str) or not isinstance(shape, Sequence):
        raise SLODTypeError(expected)
    if not 1 <= len(shape) <= 3:
        raise SLODValueError(expected)
    return tuple(require_integer(f"shape[{axis}]", size) for axis, size in enumerate(shape))


def _read(file: Path, shape: tuple[int, ...] | None, decimal: str | None) -> NDArray[np.float64]:
    """Read the file in the format that its suffix names, and give it the stated shape."""
    require_file_size(file.stat().st_size)
    suffix = file.suffix.lower()
    if suffix == ".npy":
        values = read_npy(file)
    elif suffix in IMAGE_SUFFIXES:
        values = read_image(file)
    else:
        values = read_text(file, shape, decimal)
    if shape is None or values.shape == shape:
        return values
    if values.ndim > 1:
        raise SLODValueError(
            f"The file holds a grid of shape {values.shape}, but `shape` is {shape}. "
            "Leave `shape` out, or state it in the order (ny, nx) or (nz, ny, nx)."
        )
    if values.size != math.prod(shape):
        raise SLODValueError(
            f"The file holds {values.size} values, but shape {shape} needs {math.prod(shape)}. "
            "Correct `shape`, or look for missing values and for a header made of numbers."
        )
    return values.reshape(shape)
