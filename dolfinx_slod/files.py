"""The one way to write a file: beside its place, and into that place only once it is whole."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from dolfinx_slod.errors import SLODError

type FilePath = str | os.PathLike[str]


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give an empty draft, which takes the place of `path` if the block ends without an error.

    A link is followed, an earlier file hands on its mode and its group, and one that is protected
    is refused. Not collective.
    """
    target = Path(path).resolve()
    draft = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with writing(target):
            require_replaceable(target)
            # What replaces a file is private until it gets that file's mode.
            draft.touch(mode=0o600 if target.exists() else 0o666, exist_ok=False)
            yield draft
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            _inherit_access(draft, target)
            draft.replace(target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def writing(path: FilePath) -> Iterator[None]:
    """Turn the system's failure to write at `path` into a refusal."""
    try:
        yield
    except OSError as error:
        raise SLODError(
            f"Cannot write to {path}: {error.strerror or error}. Any earlier file is unchanged. "
            "Choose a writable folder that has room and that all ranks see."
        ) from error


def require_replaceable(path: Path) -> None:
    """Raise an `OSError` where a rename would evade a file's protection, or destroy a device."""
    if not path.exists():
        return
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        raise OSError("it exists, and is not a regular file")
    if not (mode & 0o222 and os.access(path, os.W_OK)):
        raise OSError("it is read-only")


def _inherit_access(draft: Path, target: Path) -> None:
    """Hand on the group and the mode, as far as the system allows it."""
    with suppress(FileNotFoundError):
        earlier = target.stat()
        with suppress(OSError, AttributeError):  # Windows has no groups.
            os.chown(draft, -1, earlier.st_gid)
        with suppress(OSError):
            draft.chmod(stat.S_IMODE(earlier.st_mode))
