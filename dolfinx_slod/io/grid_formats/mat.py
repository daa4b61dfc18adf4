"""Read a grid from a MATLAB file, up to version 7."""

import struct
import zlib
from io import BytesIO

from numpy.typing import NDArray
from scipy import sparse
from scipy.io import matlab

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats import limits
from dolfinx_slod.io.grid_formats.arrays import Variable, choose_variable
from dolfinx_slod.io.grid_formats.content import decoding
from dolfinx_slod.io.grid_formats.request import Request

_DAMAGED = "The file is damaged or is no MATLAB file. Save it again with `save -v7`."
_REAL_CLASSES = ("double", "single", "logical", "sparse", "int", "uint")
# SciPy's numbers for the formats of MATLAB 5 to 7, and of MATLAB 7.3.
_LEVEL_5, _HDF5 = 1, 2
# Level 5 is a header and then elements, each after a tag with its type and its size.
_HEADER_BYTES, _TAG_BYTES = 128, 8
_ARRAY, _COMPRESSED = 14, 15
_NUMBERS_AND_TEXT = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)


def read_mat(content: bytes, request: Request) -> NDArray:
    """Return the chosen variable with MATLAB's order of indices. A vector becomes a 1D array."""
    with decoding(_DAMAGED):
        level, _ = matlab.matfile_version(BytesIO(content))
        if level == _HDF5:
            raise SLODValueError(
                "The file is in the format of MATLAB 7.3. Save it with `save -v7`, or load it "
                "with h5py and pass the array to `coefficient_from_array`."
            )
        file = BytesIO(_unpacked(content) if level == _LEVEL_5 else content)
        variables = [
            Variable(name, shape, f"MATLAB's class {kind}", kind.startswith(_REAL_CLASSES))
            for name, shape, kind in matlab.whosmat(file)
            if not name.startswith("__")  # MATLAB's own workspace.
        ]
        name = choose_variable(variables, request).name
        values = matlab.loadmat(file, variable_names=[name], spmatrix=False)[name]
        if sparse.issparse(values):
            values.check_format()  # SciPy's reader trusts the indices, and this check most.
            if (values.indptr[1:] < values.indptr[:-1]).any():
                raise SLODValueError(_DAMAGED)
            values = values.toarray()
    if values.dtype.kind == "c":
        raise SLODValueError("The array holds complex numbers. Save its real part instead.")
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _unpacked(content: bytes) -> bytearray:
    """Return the file without compression, if all its tags are known.

    SciPy would unpack any amount of data, and it crashes on a type that does not exist.
    """
    order = "<" if content[:_HEADER_BYTES].endswith(b"IM") else ">"
    data, position = bytearray(content), _HEADER_BYTES
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        start = position + _TAG_BYTES
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            element = inflater.decompress(data[start : start + size], limits.MAX_BYTES + 1)
            limits.require_size(len(data) - size + len(element))
            if not inflater.eof:
                raise SLODValueError(_DAMAGED)
            data[position : start + size] = element
        elif kind == _ARRAY or (kind >> 16 and kind & 0xFFFF in _NUMBERS_AND_TEXT):
            position = start  # An array holds further elements, and a short one lies in its tag.
        elif kind in _NUMBERS_AND_TEXT and start + size <= len(data):
            position = start + size + -size % _TAG_BYTES
        else:
            raise SLODValueError(_DAMAGED)
    return data
