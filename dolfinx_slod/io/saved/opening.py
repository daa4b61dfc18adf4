"""Opening a saved space: once on each rank, the same on all, and checked before it is parsed."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from mpi4py import MPI

from dolfinx_slod.errors import SLODError
from dolfinx_slod.io.saved import rehearsal, seal
from dolfinx_slod.io.saved.format import FORMAT, VERSION, FilePath
from dolfinx_slod.io.saved.hdf5 import load_h5py
from dolfinx_slod.io.saved.refusals import DamageError, foreign, newer, reading

#: How an HDF5 file without a user block begins, and so format 1.
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: A save may replace the file while the ranks open it. They try this many times to get the same.
_ATTEMPTS = 3


@contextmanager
def opened(comm: MPI.Comm, path: FilePath) -> Iterator[Any]:
    """The `h5py.File`, if it is ours, whole and not too new. Collective."""
    with ExitStack() as stack:
        raw, stamp, version = _agreed_file(comm, path, stack)
        with reading(comm, path):
            if version == 1 and comm.rank == 0:
                _rehearse(raw)
        with reading(comm, path):
            file = stack.enter_context(load_h5py().File(raw, "r"))
            _require_version(path, file, version)
        yield file
        with reading(comm, path):
            if _stamp(raw) != stamp:
                raise DamageError("another program wrote into it while it was read")


def _agreed_file(
    comm: MPI.Comm, path: FilePath, stack: ExitStack
) -> tuple[BinaryIO, tuple[int, int], int]:
    """An open file with the same content on all ranks, its stamp, and its format. Collective."""
    for _ in range(_ATTEMPTS):
        with reading(comm, path):
            raw = stack.enter_context(_open(path))
            stamp = _stamp(raw)
            present = seal.present_seal(raw)
            version = _version(path, present)
            right = seal.right_seal(raw)
            if version != 1 and present != right:
                raise DamageError("its digest does not fit its content")
        if len(set(comm.allgather((present, right)))) == 1:
            return raw, stamp, version
    raise SLODError(f"The ranks find different files at {path}. Give one that they all see.")


def _open(path: FilePath) -> BinaryIO:
    try:
        return Path(path).open("rb")
    except (OSError, TypeError) as error:
        raise SLODError(f"The saved space cannot be opened: {error}. Check the path.") from error


def _stamp(raw: BinaryIO) -> tuple[int, int]:
    """What changes when a file is written to."""
    status = os.fstat(raw.fileno())
    return status.st_size, status.st_mtime_ns


def _version(path: FilePath, start: bytes) -> int:
    """The format of a file that starts with these bytes."""
    if start.startswith(_SIGNATURE):
        return 1
    version = seal.version_of(start)
    if version is None and (
        _SIGNATURE.startswith(start) or f"{FORMAT}\n".encode().startswith(start)
    ):
        raise DamageError(f"it has only {len(start)} bytes")
    if version is None or version == 1:
        raise foreign(path)
    if version > VERSION:
        raise newer(path, version)
    return version


def _require_version(path: FilePath, file: Any, expected: int) -> None:
    if str(file.attrs.get("format")) != FORMAT:
        raise foreign(path)
    version = int(file.attrs["version"])
    if version > VERSION:
        raise newer(path, version)
    if version != expected:
        raise DamageError(f"it claims format {version}, and does not start with that one's digest")


def _rehearse(raw: BinaryIO) -> None:
    """Let another process read the file first. Where none can be started, go on without."""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "MPI4PY_RC_INITIALIZE": "false",  # An h5py that is built for MPI must not join the job.
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable or "python3", "-P", rehearsal.__file__]
    try:
        run = subprocess.run(command, stdin=raw, capture_output=True, env=environment, check=False)
    except OSError:
        return
    _, started, report = run.stdout.decode(errors="replace").partition("ready\n")
    if started and report != "read\n":
        raise DamageError(report.strip() or "HDF5 hangs or crashes on it")
