"""Read a grid of values from a user's file."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Integral
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike, NDArray

from dolfinx_slod.errors import SLODTypeError, SLODValueError, require_choice, require_integer
from dolfinx_slod.io.grid_formats.binary import read_npy, read_npz, read_raw
from dolfinx_slod.io.grid_formats.content import read_content
from dolfinx_slod.io.grid_formats.image import read_image
from dolfinx_slod.io.grid_formats.limits import too_little_memory
from dolfinx_slod.io.grid_formats.mat import read_mat
from dolfinx_slod.io.grid_formats.request import Request, Shape, same_grid
from dolfinx_slod.io.grid_formats.text import read_text
from dolfinx_slod.io.grid_formats.tiff import TIFF_SIGNATURES, read_tiff

type Reader = Callable[[bytes, Request], NDArray]

_READERS: dict[str, Reader] = {
    ".npy": read_npy,
    ".npz": read_npz,
    ".mat": read_mat,
    **dict.fromkeys((".png", ".tif", ".tiff", ".bmp", ".gif", ".jpg", ".jpeg"), read_image),
}
# Such a file is no raw volume, even if `dtype` and `shape` happen to fit its size.
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".asc", ".xyz", ".inc", ".grdecl", ".gslib")
_MESH_SUFFIXES = (".msh", ".xdmf", ".vtu")


def read_grid(
    path: str | os.PathLike[str],
    *,
    shape: Sequence[int] | None = None,
    decimal: str | None = None,
    field: str | int | None = None,
    dtype: DTypeLike | None = None,
) -> NDArray[np.float64]:
    """Read a grid of values from text, an array file, a raw volume or an image.

    Text may be a table, a list of points, Eclipse keywords, a GSLIB file or an ESRI raster.
    Images and ESRI rasters are flipped, so that they stand upright on the mesh; in other files
    the first value is the lowest in y. A grid may have at most 512³ values, and its file 256 MiB
    after decompression. The call does not communicate: under MPI every rank reads the file.

    Args:
        path: The file, which may be compressed by gzip. Its suffix tells the format: `.npy`,
            `.npz` or `.mat`; `.png`, `.tif`, `.tiff`, `.bmp`, `.gif`, `.jpg` or `.jpeg`;
            anything else is text, unless `dtype` is given.
        shape: `(nx,)`, `(ny, nx)` or `(nz, ny, nx)`. It folds a list of values in which x runs
            fastest, however that is broken into lines. A file that tells its own shape is
            checked against it.
        decimal: The decimal mark of a text file, `"."` or `","`. Needed only where the file
            leaves it open, as `1,234` does.
        field: Which keyword, column, variable or channel to read, by its name or its position
            from 0. Needed only where the file holds several, and the error then lists them.
        dtype: The type of the values in a raw volume, such as `"uint8"`, or `">u2"` for
            big-endian 16 bits. It needs `shape`.

    Returns:
        The values, indexed `[x]`, `[y, x]` or `[z, y, x]` with index 0 at the low end, as
        `coefficient_from_array` takes them. Cells that the file marks as having no data are NaN.

    Raises:
        SLODError: If the file is unreadable, damaged, too large, ambiguous or not a full grid.

    Warns:
        SLODWarning: If a table may have unmarked labels, coordinates or layers. `shape` settles it.

    Example:
        >>> np.savetxt("rock.txt", [[1, 2, 3], [4, 5, 6]])
        >>> slod.read_grid("rock.txt").shape
        (2, 3)
    """
    if not isinstance(path, str | os.PathLike):
        raise SLODTypeError(f"`path` must be the name of a file, not a {type(path).__name__}.")
    if decimal is not None:
        require_choice("decimal mark", decimal, (".", ","))
    request = Request(
        file=Path(path),
        shape=None if shape is None else _checked_shape(shape),
        decimal=decimal,
        field=None if field is None else _checked_field(field),
        dtype=None if dtype is None else _checked_dtype(dtype),
    )
    try:
        content = read_content(request)
        values = _folded(_find_reader(content, request)(content, request), request)
        return np.array(values, dtype=np.float64, order="C")
    except SLODValueError as error:
        raise SLODValueError(f"{request.file}: {error}") from error.__cause__
    except MemoryError as error:
        raise SLODValueError(f"{request.file}: {too_little_memory('much memory')}") from error


def _checked_shape(shape: Sequence[int]) -> Shape:
    """Return `shape` as a tuple of one to three positive integers, or refuse it."""
    expected = f"`shape` must be (nx,), (ny, nx) or (nz, ny, nx), not {shape!r}."
    if isinstance(shape, str) or not isinstance(shape, Sequence):
        raise SLODTypeError(expected)
    if not 1 <= len(shape) <= 3:
        raise SLODValueError(expected)
    return tuple(require_integer(f"shape[{axis}]", size) for axis, size in enumerate(shape))


def _checked_field(field: object) -> str | int:
    """Return `field` as a name or a position, or refuse it."""
    if isinstance(field, str):
        return field
    if not isinstance(field, Integral):
        raise SLODTypeError(f"`field` must be one name or one position, not {field!r}.")
    return require_integer("field", field, minimum=0)


def _checked_dtype(dtype: DTypeLike) -> np.dtype:
    """Return `dtype` as a NumPy type of real numbers, or refuse it."""
    with suppress(TypeError, ValueError, SyntaxError):
        if np.dtype(dtype).kind in "biuf":
            return np.dtype(dtype)
    raise SLODTypeError(f'`dtype` must be a real type, such as "uint8" or ">f4", not {dtype!r}.')


def _find_reader(content: bytes, request: Request) -> Reader:
    """Return the reader for the format that the suffix names."""
    if request.suffix in _MESH_SUFFIXES or content.startswith(b"$MeshFormat"):
        raise SLODValueError("This is a mesh, not a grid of values. Read it with dolfinx.io.")
    reader = _READERS.get(request.suffix)
    if request.dtype is not None:
        if reader is not None or request.suffix in _TEXT_SUFFIXES:
            raise SLODValueError(
                f"`dtype` is for raw volumes, not for a {request.suffix} file. Leave it out: "
                "the result is always of type float64."
            )
        return read_raw
    if reader is read_image and content.startswith(TIFF_SIGNATURES):
        return read_tiff
    # Octave, and MATLAB's `save -ascii`, write text under this suffix.
    if reader is read_mat and b"\0" not in content:
        return read_text
    return reader or read_text


def _folded(values: NDArray, request: Request) -> NDArray:
    """Give a list the stated shape, and check any other array against it."""
    shape = request.shape
    if shape is None:
        return values
    if values.ndim > 1 and not same_grid(values.shape, shape):
        raise SLODValueError(
            f"The file holds a grid of shape {values.shape}, but `shape` is {shape}. "
            "Leave `shape` out, or state it in the order (ny, nx) or (nz, ny, nx)."
        )
    if values.size != request.cells:
        raise SLODValueError(
            f"The file holds {values.size} values, but shape {shape} needs {request.cells}. "
            "Correct `shape`, or look for missing values and for a header made of numbers."
        )
    return values.reshape(shape)
