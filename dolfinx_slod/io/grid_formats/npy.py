"""Read a grid from NumPy's `.npy` format."""

from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.lib.format import open_memmap
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.limits import require_value_count


def read_npy(file: Path) -> NDArray[np.float64]:
    """Return the stored array. Mapping it never unpickles, and tells its size before reading."""
    try:
        stored = open_memmap(file, mode="r")
    except (ValueError, TokenError) as error:
        raise SLODValueError(
            "The file is damaged, holds Python objects or is not in the .npy format. "
            "Write an array of numbers with `numpy.save`."
        ) from error
    if stored.dtype.kind not in "biuf":
        raise SLODValueError(f"The array has type {stored.dtype}. Save real numbers instead.")
    if not 1 <= stored.ndim <= 3 or stored.size == 0:
        raise SLODValueError(
            f"The array has shape {stored.shape}. Save one with 1 to 3 axes, none of them empty."
        )
    require_value_count(stored.size)
    return np.array(stored, dtype=np.float64, order="C")
