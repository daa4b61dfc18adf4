"""Read a grid from a raw volume, or from NumPy's formats. Nothing is ever unpickled."""

import math
import zipfile
from io import BytesIO
from typing import IO

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.arrays import Variable, choose_variable, require_grid
from dolfinx_slod.io.grid_formats.content import decoding
from dolfinx_slod.io.grid_formats.limits import require_size, require_value_count
from dolfinx_slod.io.grid_formats.request import Request

_BAD_NPY = "The file is damaged or is not in the .npy format. Write it with `numpy.save`."
_BAD_NPZ = "The file is damaged or is not in the .npz format. Write it with `numpy.savez`."
# All that NumPy writes. `zipfile` unpacks the other methods without a bound on memory.
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)


def read_raw(content: bytes, request: Request) -> NDArray:
    """Return the values of a file without a header, which they must fill exactly."""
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


def read_npy(content: bytes, request: Request) -> NDArray:
    """Return the stored array."""
    request.require_no_field()
    with decoding(_BAD_NPY):
        return _load(content)


def read_npz(content: bytes, request: Request) -> NDArray:
    """Return the chosen array of an archive, once it has passed its checksum."""
    with decoding(_BAD_NPZ), zipfile.ZipFile(BytesIO(content)) as archive:
        if any(member.compress_type not in _ZIP_METHODS for member in archive.infolist()):
            raise SLODValueError(_BAD_NPZ)
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        variables = [_describe(name, archive.open(f"{name}.npy")) for name in names]
        member = archive.getinfo(choose_variable(variables, request).name + ".npy")
        require_size(member.file_size)
        return _load(archive.open(member).read(member.file_size))


def _describe(name: str, stream: IO[bytes]) -> Variable:
    """Read the header of an array."""
    if npy_format.read_magic(stream) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(stream)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(stream)
    type_name = "Python objects" if dtype.hasobject else f"values of type {dtype}"
    return Variable(name, shape, type_name, dtype.kind in "biuf")


def _load(content: bytes) -> NDArray:
    """Return the array in the bytes of a `.npy` file, if its header describes a grid."""
    variable = _describe("", BytesIO(content))
    require_grid(variable)
    if math.prod(variable.shape) > len(content):
        raise SLODValueError("The array is damaged or cut short. Save or copy it again.")
    return np.load(BytesIO(content), allow_pickle=False)
