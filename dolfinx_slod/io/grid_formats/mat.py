"""Read a grid from a MATLAB file, up to version 7."""

import struct
import zlib
from collections.abc import Iterator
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
_COMPLEX = "The array holds complex numbers. Save its real part instead."
_INTEGER_CLASSES = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_REAL_CLASSES = ("double", "single", "logical", "sparse", *_INTEGER_CLASSES)

# SciPy's numbers for the formats of MATLAB 5 to 7, and of MATLAB 7.3.
_LEVEL_5 = 1
_HDF5 = 2

# Level 5 is a header and then elements, each after a tag with its type and its size.
_HEADER_BYTES = 128
_TAG_BYTES = 8
# Ample for the class, the shape and the name with which a variable starts, packed or not.
_DESCRIPTION_BYTES = 4096
_COMPRESSED_TYPE = 15
_NUMBER_AND_TEXT_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16)
_COMPLEX_FLAG = 0x800
# Deflate expands at most a thousandfold, so this much input gives about one chunk of output.
_PACKED_CHUNK_BYTES = limits.CHUNK_BYTES // 1024


def read_mat(content: bytes, request: Request) -> NDArray:
    """Return the chosen variable with MATLAB's order of indices. A vector becomes a 1D array."""
    with decoding(_DAMAGED):
        level, _ = matlab.matfile_version(BytesIO(content))
        if level == _HDF5:
            raise SLODValueError(
                "The file is in the format of MATLAB 7.3. Save it with `save -v7`, or load it "
                "with h5py and pass the array to `coefficient_from_array`."
            )
        if level == _LEVEL_5:
            name, content = _isolate(content, request)
        else:
            name = choose_variable(_variables(content), request).name
        values = matlab.loadmat(BytesIO(content), variable_names=[name], spmatrix=False)[name]
        if sparse.issparse(values):
            values = _dense(values.tocsc())
    if values.dtype.kind == "c":
        raise SLODValueError(_COMPLEX)
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _variables(content: bytes) -> list[Variable]:
    """Describe the variables of a file by their headers."""
    return [
        Variable(name, shape, f"MATLAB's class {kind}", kind in _REAL_CLASSES)
        for name, shape, kind in matlab.whosmat(BytesIO(content))
    ]


def _isolate(content: bytes, request: Request) -> tuple[str, bytes]:
    """Return the name of the chosen variable, and an uncompressed file with just that one.

    SciPy would unpack any amount of data, and hundreds of megabytes just to list the variables.
    """
    header = content[:_HEADER_BYTES]
    order = "<" if header.endswith(b"IM") else ">"
    stored = {}
    position = _HEADER_BYTES
    while position < len(content):
        kind, size = struct.unpack_from(order + "II", content, position)
        element = memoryview(content)[position : position + _TAG_BYTES + size]
        start = bytes(element[:_DESCRIPTION_BYTES])
        if kind == _COMPRESSED_TYPE:
            start = zlib.decompressobj().decompress(start[_TAG_BYTES:], _DESCRIPTION_BYTES)
        variable = _variables(header + start)[0]
        if not variable.name.startswith("__"):  # MATLAB's own workspace.
            stored[variable] = (kind, element)
        position += _TAG_BYTES + size
    if position > len(content):
        raise SLODValueError(_DAMAGED)

    chosen = choose_variable(list(stored), request)
    kind, element = stored[chosen]
    if kind == _COMPRESSED_TYPE:
        limits.measure_unpacked(_inflate(element[_TAG_BYTES:]))
        element = memoryview(zlib.decompress(element[_TAG_BYTES:]))
    _require_real_parts(element, order)
    return chosen.name, header + element


def _require_real_parts(element: memoryview, order: str) -> None:
    """Check the tags within an array, since SciPy crashes on a type that does not exist."""
    (flags,) = struct.unpack_from(order + "I", element, 2 * _TAG_BYTES)
    if flags & _COMPLEX_FLAG:
        raise SLODValueError(_COMPLEX)
    position = _TAG_BYTES
    while position < len(element):
        kind, size = struct.unpack_from(order + "II", element, position)
        if kind >> 16:  # Up to four bytes of data are stored within the tag.
            kind &= 0xFFFF
            size = 0
        position += _TAG_BYTES + size
        if kind not in _NUMBER_AND_TEXT_TYPES or position > len(element):
            raise SLODValueError(_DAMAGED)
        position += -position % _TAG_BYTES


def _dense(matrix: sparse.csc_array) -> NDArray:
    """Fill in the zeros of a sparse matrix, once no index can point outside of it."""
    matrix.check_format()
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any():  # Unchecked if the last one is 0.
        raise SLODValueError(_DAMAGED)
    return matrix.toarray()


def _inflate(packed: memoryview) -> Iterator[bytes]:
    """Yield the decompressed data in chunks."""
    inflater = zlib.decompressobj()
    for start in range(0, len(packed), _PACKED_CHUNK_BYTES):
        yield inflater.decompress(packed[start : start + _PACKED_CHUNK_BYTES])
