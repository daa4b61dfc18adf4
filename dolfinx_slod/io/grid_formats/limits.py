"""The size past which a grid file is refused instead of filling the memory of every rank."""

from collections.abc import Iterable

from dolfinx_slod.errors import SLODValueError

# A scan of 512³ voxels, which takes 1 GiB as doubles.
MAX_VALUES = 512**3
# Twice that scan in bytes, which leaves room for the headers of any format.
MAX_BYTES = 256 * 2**20
# How much is read or unpacked at a time, while the size of the whole is not yet known.
CHUNK_BYTES = 2**20

_CURE = "Crop or coarsen it, or load it yourself and pass the array to `coefficient_from_array`."


def require_file_size(size: int) -> None:
    """Refuse a file of too many bytes."""
    if size > MAX_BYTES:
        raise SLODValueError(
            f"The file has {size:,} bytes, and the limit is {MAX_BYTES // 2**20} MiB. {_CURE}"
        )


def require_unpacked_size(size: int) -> None:
    """Refuse data that has too many bytes once it is decompressed."""
    if size > MAX_BYTES:
        raise SLODValueError(
            f"The data unpacks to more than the limit of {MAX_BYTES // 2**20} MiB. {_CURE}"
        )


def measure_unpacked(chunks: Iterable[bytes]) -> int:
    """Return the size of a stream without keeping any of it, and stop at the limit."""
    size = 0
    for chunk in chunks:
        size += len(chunk)
        require_unpacked_size(size)
    return size


def require_value_count(count: int) -> None:
    """Refuse a grid of too many values, which a small compressed file can hold."""
    if count > MAX_VALUES:
        raise SLODValueError(f"The grid has more than the limit of {MAX_VALUES:,} values. {_CURE}")
