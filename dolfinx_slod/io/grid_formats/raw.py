"""Read a grid from a raw volume: binary values with x running fastest, and no header."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.limits import require_value_count
from dolfinx_slod.io.grid_formats.request import Request


def read_raw(content: bytes, request: Request) -> NDArray:
    """Return the values in the order of the file, which they must fill exactly."""
    request.require_no_field()
    if request.dtype is None or request.cells is None:
        raise SLODValueError(
            f"A raw volume does not record its size. Pass `shape` for its {len(content):,} bytes."
        )
    require_value_count(request.cells)
    needed = request.cells * request.dtype.itemsize
    if len(content) != needed:
        raise SLODValueError(
            f"The file has {len(content):,} bytes, but shape {request.shape} of {request.dtype} "
            f"needs {needed:,}. Correct `shape` or `dtype`, or cut off the header if there is one."
        )
    return np.frombuffer(content, request.dtype)
