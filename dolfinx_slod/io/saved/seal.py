"""The seal: three lines of text at the start of a file, with a digest of all that follows.

It fills HDF5's user block, which HDF5 skips. So it is checked before HDF5 parses anything, which
matters because damaged metadata can make that parser hang.
"""

import os
import re
from typing import BinaryIO

from xxhash import xxh3_128

from dolfinx_slod.io.saved.format import FORMAT, VERSION

#: The seal's length in bytes, which is the least that a user block can have.
SIZE = 512
#: HDF5 sets the lowest bit of this byte after the seal while a program has the file open for
#: writing. That is no change of content, so the digest takes the bit as 0.
_FLAGS = 20
#: Bytes that are hashed at a time.
_PIECE = 2**22
_START = re.compile(re.escape(FORMAT.encode()) + rb"\nformat (\d+)\n")


def right_seal(file: BinaryIO) -> bytes:
    """The seal that fits the rest of the file."""
    start = bytearray(os.pread(file.fileno(), _FLAGS + 1, SIZE))
    if len(start) > _FLAGS:
        start[_FLAGS] &= ~1
    digest = xxh3_128(start)
    position = SIZE + len(start)
    while piece := os.pread(file.fileno(), _PIECE, position):
        digest.update(piece)
        position += len(piece)
    text = f"{FORMAT}\nformat {VERSION}\nxxh3-128 {digest.hexdigest()}\n"
    return text.encode().ljust(SIZE, b"\0")


def version_of(seal: bytes) -> int | None:
    """The format that a seal names, or `None` if these bytes are no seal."""
    match = _START.match(seal)
    return int(match[1]) if match else None
