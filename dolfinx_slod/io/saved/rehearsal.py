"""A program that reads the whole HDF5 file on its standard input, in limited processor time.

A file of format 1 has no digest, and damage can make HDF5 hang or crash on it. Here that does no
harm. The program imports nothing of the package, so it starts quickly and without MPI.

It prints "ready" once it has h5py, and "read" if it has come through. Between them may stand what
is wrong with the file.
"""

import os
import resource
import sys
import time
from importlib import import_module
from math import ceil
from typing import Any

#: The processor time that any file may take, in seconds. A small one needs a hundredth of it.
_SECONDS = 2
#: A further second is allowed for so many bytes, which is a twentieth of the usual speed.
_BYTES_A_SECOND = 2e7
#: Entries that are read at a time.
_PIECE = 2**20


def main() -> None:
    """Read the file."""
    h5py = import_module("h5py")
    size = os.fstat(sys.stdin.fileno()).st_size
    _limit_time(_SECONDS + size / _BYTES_A_SECOND)
    print("ready", flush=True)
    try:
        with h5py.File(sys.stdin.buffer, "r") as file:
            if "format" in dict(file.attrs):  # Foreign files are for the caller to name.
                for group in file.values():
                    for dataset in group.values():
                        _read(dataset, size)
    except Exception as error:
        print(error)
    else:
        print("read")


def _limit_time(seconds: float) -> None:
    """Have the system kill this process after so much more processor time."""
    limit = ceil(time.process_time() + seconds)
    present = resource.getrlimit(resource.RLIMIT_CPU)[1]
    if present == resource.RLIM_INFINITY or limit < present:
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _read(dataset: Any, file_size: int) -> None:
    """Read all entries, which makes HDF5 test their checksums."""
    if dataset.ndim != 1 or dataset.nbytes > file_size:
        raise ValueError(f"{dataset.name} has the impossible shape {dataset.shape}")
    if not dataset.fletcher32:
        raise ValueError(f"{dataset.name} has lost its checksums")
    for start in range(0, len(dataset), _PIECE):
        dataset[start : start + _PIECE]


if __name__ == "__main__":
    main()
