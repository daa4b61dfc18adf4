"""The bytes of a grid file: within the limit, unpacked, and refused if a decoder trips on them."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO

from dolfinx_slod.errors import SLODError, SLODValueError
from dolfinx_slod.io.grid_formats import limits
from dolfinx_slod.io.grid_formats.request import Request

_GZIP_SIGNATURE = b"\x1f\x8b"


def read_content(request: Request) -> bytes:
    """Return what the file holds, after undoing gzip."""
    try:
        size = request.file.stat().st_size
        limits.require_size(size, "The file has")
        with request.file.open("rb") as stream:
            content = stream.read(size or limits.MAX_BYTES + 1)
    except OSError as error:
        raise SLODValueError(
            f"Cannot open the file ({error.strerror}). Check its name and permissions."
        ) from error
    limits.require_size(len(content), "The file has")  # A pipe does not tell its size before.

    # A raw volume may start with any bytes, so there only the suffix can announce gzip.
    may_be_packed = request.dtype is None or request.file.suffix.lower() == ".gz"
    if may_be_packed and content.startswith(_GZIP_SIGNATURE):
        with decoding("The gzip file is damaged or cut short. Copy or compress it again."):
            content = gzip.GzipFile(fileobj=BytesIO(content)).read(limits.MAX_BYTES + 1)
        limits.require_size(len(content))
    if not content:
        raise SLODValueError("The file is empty. Export or copy it again.")
    return content


@contextmanager
def decoding(refusal: str) -> Iterator[None]:
    """Turn the failure of another library's decoder into a refusal.

    None of them keeps to a list of exceptions when its input is damaged.
    """
    try:
        yield
    except (SLODError, MemoryError):
        raise
    except Exception as error:
        raise SLODValueError(refusal) from error
