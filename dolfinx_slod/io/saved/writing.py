"""Write a space. Ranks take turns, so that h5py need not be built for MPI."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_slod.construct.pipeline import Built
from dolfinx_slod.errors import SLODError, collective
from dolfinx_slod.io.saved.format import (
    FORMAT,
    VERSION,
    describe_element,
    describe_mesh,
    fingerprint,
)
from dolfinx_slod.io.saved.hdf5 import h5py

#: Entries under one checksum.
_CHUNK = 2**15
#: Cells whose data is written in one piece.
_BATCH = 256
#: Bytes of HDF5's own, beyond a tenth of the data, that the disk must have room for.
_OVERHEAD = 2**20


def save(path: str | os.PathLike[str], built: Built) -> None:
    """Write beside `path`, and rename once the file is whole. Collective."""
    comm, columns = built.basis.layout.comm, _columns(built)
    with collective(comm):
        target = Path(path).resolve()
    target, token = comm.bcast((target, uuid.uuid4().hex[:8]))
    partial = target.with_name(f"{target.name}.{token}.partial")
    counts = np.array(comm.allgather([sum(map(len, parts)) for _, parts in columns.values()]))
    sizes, starts = counts.sum(axis=0), counts[: comm.rank].sum(axis=0)
    try:
        for turn in range(comm.size):
            with collective(comm), _explained(target):
                if comm.rank == turn == 0:
                    _create(partial, _attributes(built), columns, sizes)
                if comm.rank == turn:
                    _write(partial, columns, starts)
        with collective(comm), _explained(target):
            if comm.rank == 0:
                os.replace(partial, target)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


type _Columns = dict[str, tuple[str, list[np.ndarray]]]


def _columns(built: Built) -> _Columns:
    """Each dataset's type, and its entries cell by cell."""
    cells, blocks = built.basis.layout, built.basis.blocks
    return {
        "cells/label": ("<i8", [cells.coarse.owned]),
        "cells/layers": ("<i8", [built.solver.layers]),
        "cells/elements": (
            "<i8",
            [np.array([span.stop - span.start for span in cells.element_spans])],
        ),
        "cells/dofs": ("<i8", [np.diff(cells.starts)]),
        "cells/functions": ("<i8", [np.array([len(block.keys) for block in blocks])]),
        "elements/name": ("<i8", [cells.element_names]),
        "nodes/point": ("<f8", [cells.points.ravel()]),
        "dofs/fixed": ("u1", [cells.sharing == 0]),
        "dofs/fingerprint": ("<f8", [fingerprint(built.setting.floating.anchored)]),
        "functions/key": ("<i8", [block.keys for block in blocks]),
        "functions/source": ("<f8", [block.strengths.ravel() for block in blocks]),
        "functions/value": ("<f8", [block.values.ravel() for block in blocks]),
    }


def _attributes(built: Built) -> dict[str, Any]:
    fine, options = built.setting.fine, built.options
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": options.method,
        "tol": options.tol or 0.0,
        **describe_mesh(fine),
        **describe_element(fine),
    }


def _create(path: Path, attributes: dict[str, Any], columns: _Columns, sizes: np.ndarray) -> None:
    # HDF5 recovers badly from a full disk, so find that out beforehand.
    with path.open("xb") as trial:
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(trial.fileno(), 0, int(8.8 * sizes.sum()) + _OVERHEAD)
    with h5py.File(path, "w", locking=False) as file:
        file.attrs.update(attributes)
        for (name, (dtype, _)), size in zip(columns.items(), sizes, strict=True):
            chunk = -(-size // -(-size // _CHUNK))
            file.create_dataset(name, (size,), dtype, chunks=(chunk,), fletcher32=True)


def _write(path: Path, columns: _Columns, starts: np.ndarray) -> None:
    with h5py.File(path, "r+", locking=False) as file:
        for (name, (dtype, parts)), start in zip(columns.items(), starts, strict=True):
            for first in range(0, len(parts), _BATCH):
                entries = np.concatenate(parts[first : first + _BATCH]).astype(dtype, copy=False)
                file[name][start : start + len(entries)] = entries
                start += len(entries)
    with path.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise SLODError(
            f"The space could not be saved to {target}: {error}. Any earlier file is unchanged. "
            "Choose a writable folder that has room and that all ranks see."
        ) from error
