"""The bytes of a grid file: within the limit, unpacked, and refused if a decoder trips on them."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase, BytesIO

from dolfinx_slod.errors import SLODError, SLODValueError
from dolfinx_slod.io.grid_formats import limits
from dolfinx_slod.io.grid_formats.request import Request

_GZIP_SIGNATURE = b"\x1f\x8b"


def read_content(request: Request) -> bytes:
    """Return what the file holds, after undoing gzip."""
    try:
        limits.require_file_size(request.file.stat().st_size)
        buffer = BytesIO()
        with request.file.open("rb") as stream:
            for chunk in _chunks(stream):
                buffer.write(chunk)
                limits.require_file_size(buffer.tell())  # A pipe does not tell its size before.
    except OSError as error:
        raise SLODValueError(
            f"Cannot open the file ({error.strerror}). Check its name and permissions."
        ) from error
    content = buffer.getvalue()

    # A raw volume may start with any bytes, so there only the suffix can announce gzip.
    may_be_packed = request.dtype is None or request.file.suffix.lower() == ".gz"
    if may_be_packed and content.startswith(_GZIP_SIGNATURE):
        content = _unpack(content)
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


def _chunks(stream: BufferedIOBase) -> Iterator[bytes]:
    """Yield the rest of a stream in small pieces."""
    while chunk := stream.read(limits.CHUNK_BYTES):
        yield chunk


def _unpack(packed: bytes) -> bytes:
    """Decompress twice: first only to measure, so that a refusal takes no memory."""
    refusal = "The gzip file is damaged or cut short. Copy or compress it again."
    with decoding(refusal), gzip.GzipFile(fileobj=BytesIO(packed)) as stream:
        size = limits.measure_unpacked(_chunks(stream))
        stream.seek(0)
        return stream.read(size)
