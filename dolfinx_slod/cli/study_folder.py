"""The folder that `dolfinx-slod study` writes into."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import dolfinx

import dolfinx_slod as slod
from dolfinx_slod.cli.terminal import writing_to

FORMATS = ("png", "pdf", "svg")
_RECORD = "study.json"
#: What a study of release 0.2 may have written. It left no record.
_UNRECORDED = (
    *("fits.csv", "modes.csv", "sigma.csv", "sigma_map.csv", "singular_values.csv"),
    *("map.png", "mode.png", "patch.png", "study.png"),
)


@contextmanager
def replacing_study(folder: Path, record: dict[str, object]) -> Iterator[Path]:
    """Give a place to write to. If all goes well, its files replace the folder's earlier study.

    The `record` may be filled in until then. Files that no study wrote stay. Collective.
    """
    comm = MPI.COMM_WORLD
    name = None
    with writing_to(folder):
        if comm.rank == 0:
            folder.mkdir(parents=True, exist_ok=True)
            name = tempfile.mkdtemp(prefix=".study-", dir=folder)
    draft = Path(comm.bcast(name))
    try:
        yield draft
        with writing_to(folder):
            if comm.rank == 0:
                _publish(draft, folder, record)
    finally:
        if comm.rank == 0:
            shutil.rmtree(draft, ignore_errors=True)


def _publish(draft: Path, folder: Path, record: dict[str, object]) -> None:
    names = sorted(file.name for file in draft.iterdir())
    versions = {"version": slod.__version__, "dolfinx": dolfinx.__version__}
    text = json.dumps(versions | record | {"files": names}, indent=2)
    (draft / _RECORD).write_text(text + "\n")
    stale = sorted(set(_earlier_files(folder)) - set(names))
    for name in stale:
        (folder / name).unlink()
    for name in (*names, _RECORD):
        (draft / name).replace(folder / name)
    print(f"Wrote {', '.join(names)} and {_RECORD} to {folder}")
    if stale:
        print(f"Removed {', '.join(stale)}, which belonged to the study before")


def _earlier_files(folder: Path) -> list[str]:
    """The files in the folder that the last study wrote."""
    present = [file.name for file in folder.iterdir() if file.is_file()]
    try:
        written = list(json.loads((folder / _RECORD).read_text())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        written = list(_UNRECORDED) if {"sigma.csv", "fits.csv"} <= set(present) else []
    return [name for name in present if name in written]
