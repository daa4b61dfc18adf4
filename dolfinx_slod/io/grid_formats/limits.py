"""The size past which a grid file is refused instead of filling the memory of every rank."""

from dolfinx_slod.errors import SLODValueError

MAX_BYTES = 256 * 2**20
MAX_VALUES = 2**26

_CURE = "Crop or coarsen it, or load it yourself and pass the array to `coefficient_from_array`."


def require_file_size(size: int) -> None:
    """Refuse a file of too many bytes."""
    if size > MAX_BYTES:
        raise SLODValueError(
            f"The file has {size:,} bytes, and the limit is {MAX_BYTES // 2**20} MiB. {_CURE}"
        )


def require_value_count(count: int) -> None:
    """Refuse a grid of too many values, which a small compressed file can hold."""
    if count > MAX_VALUES:
        raise SLODValueError(f"The grid has more than the limit of {MAX_VALUES:,} values. {_CURE}")
