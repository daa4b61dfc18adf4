"""Write a space. Ranks take turns, so that h5py need not be built for MPI."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dolfinx_slod.arrays import Ints
from dolfinx_slod.coarse.space import CoarseSpace
from dolfinx_slod.errors import SLODError, collective
from dolfinx_slod.io.saved import seal
from dolfinx_slod.io.saved.format import (
    FORMAT,
    VERSION,
    Attributes,
    FilePath,
    describe_element,
    describe_form,
    describe_joining,
    describe_mesh,
    dirichlet_dofs,
    fingerprint,
    source_fingerprint,
)
from dolfinx_slod.io.saved.hdf5 import load_h5py
from dolfinx_slod.io.saved.recipe import describe_build

#: Cells whose data is written in one piece.
_BATCH = 256
#: Bytes of HDF5's own that the disk must have room for.
_OVERHEAD = 2**20


class _Column(NamedTuple):
    """This rank's share of a dataset: its type, and its entries in some pieces."""

    name: str
    dtype: str
    pieces: list[np.ndarray]


def save(path: FilePath, space: CoarseSpace) -> None:
    """Write beside `path`, and rename once the file is whole. Collective."""
    comm = space.basis.layout.comm
    with collective(comm):
        load_h5py()
        target = Path(path).resolve()
    target, token = comm.bcast((target, uuid.uuid4().hex[:8]))
    partial = target.with_name(f"{target.name}.{token}.partial")

    columns = _columns(space)
    attributes = _attributes(space)
    counts = np.array(comm.allgather([sum(map(len, column.pieces)) for column in columns]))
    sizes = counts.sum(axis=0)
    starts = counts[: comm.rank].sum(axis=0)
    try:
        with collective(comm), _explained(target):
            if comm.rank == 0:
                _require_replaceable(target)
                _reserve(partial, target, columns, sizes)
                _create(partial, attributes, columns, sizes)
        for turn in range(comm.size):
            with collective(comm), _explained(target):
                if comm.rank == turn:
                    _write(partial, columns, starts)
        with collective(comm), _explained(target):
            if comm.rank == 0:
                _seal(partial)
                _replace(partial, target)
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                partial.unlink()


def _columns(space: CoarseSpace) -> list[_Column]:
    problem = space.problem
    layout = problem.layout
    owned = layout.coarse.owned
    blocks = space.basis.blocks
    scalar = "<f8" if problem.operator.traits.real else "<c16"
    elements = np.array([span.stop - span.start for span in layout.element_spans])
    columns = [
        _Column("cells/label", "<i8", [owned]),
        _Column("cells/original", "<i8", [layout.coarse.labelling.originals[owned]]),
        _Column("cells/layers", "<i8", [space.layers]),
        _Column("cells/elements", "<i8", [elements]),
        _Column("cells/dofs", "<i8", [np.diff(layout.starts)]),
        _Column("cells/sources", "<i8", [np.diff(problem.sources.starts)]),
        _Column("cells/functions", "<i8", [np.array([len(block.keys) for block in blocks])]),
        _Column("elements/name", "<i8", [layout.element_names]),
        _Column("nodes/point", "<f8", [layout.points.ravel()]),
        _Column("dofs/fixed", "u1", [dirichlet_dofs(problem)]),
        _Column("dofs/fingerprint", scalar, [fingerprint(problem.operator)]),
        _Column("sources/fingerprint", "<f8", [source_fingerprint(problem)]),
        _Column("functions/key", "<i8", [block.keys for block in blocks]),
        _Column("functions/source", scalar, [block.strengths.ravel() for block in blocks]),
        _Column("functions/value", scalar, [block.values.ravel() for block in blocks]),
    ]
    if channels := problem.sources.channels:
        counts = np.array([values.shape[1] for values in channels.values])
        columns.append(_Column("cells/channels", "<i8", [counts]))
        columns.append(_Column("channels/value", "<f8", [v.ravel() for v in channels.values]))
    return columns


def _attributes(space: CoarseSpace) -> Attributes:
    return {
        "format": FORMAT,
        "version": VERSION,
        **describe_mesh(space.problem.fine),
        **describe_element(space.problem.fine),
        **describe_joining(space.problem.fine),
        **describe_form(space.problem.operator),
        **describe_build(space),
    }


def _require_replaceable(target: Path) -> None:
    """A rename would go around the protection of a file, and would destroy a device or a pipe."""
    if not target.exists():
        return
    mode = target.stat().st_mode
    if not stat.S_ISREG(mode):
        raise OSError("it exists, and is not a regular file")
    if not (mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError("it is read-only")


def _reserve(partial: Path, target: Path, columns: list[_Column], sizes: Ints) -> None:
    """Make the empty file. HDF5 recovers badly from a full disk, so find that out beforehand."""
    needed = int(sizes @ [np.dtype(column.dtype).itemsize for column in columns]) + _OVERHEAD
    # What replaces a file is private until it gets that file's mode.
    partial.touch(mode=0o600 if target.exists() else 0o666, exist_ok=False)
    if hasattr(os, "posix_fallocate"):
        with partial.open("rb+") as trial:
            os.posix_fallocate(trial.fileno(), 0, needed)


def _create(path: Path, attributes: Attributes, columns: list[_Column], sizes: Ints) -> None:
    layout = {"userblock_size": seal.SIZE, "libver": "earliest"}  # As the seal expects it.
    with load_h5py().File(path, "w", locking=False, **layout) as file:
        file.attrs.update(attributes)
        for column, size in zip(columns, sizes, strict=True):
            file.create_dataset(column.name, (size,), column.dtype)


def _write(path: Path, columns: list[_Column], starts: Ints) -> None:
    with load_h5py().File(path, "r+", locking=False) as file:
        for (name, dtype, pieces), start in zip(columns, starts, strict=True):
            for first in range(0, len(pieces), _BATCH):
                entries = np.concatenate(pieces[first : first + _BATCH]).astype(dtype, copy=False)
                file[name][start : start + len(entries)] = entries
                start += len(entries)
    with path.open("rb+") as written:
        os.fsync(written.fileno())


def _seal(path: Path) -> None:
    with path.open("rb+") as file:
        file.write(seal.right_seal(file))
        file.flush()
        os.fsync(file.fileno())


def _replace(partial: Path, target: Path) -> None:
    """Rename. An earlier file hands on its mode and group, where the system allows it."""
    with suppress(FileNotFoundError):
        earlier = target.stat()
        with suppress(OSError):
            os.chown(partial, -1, earlier.st_gid)
        with suppress(OSError):
            partial.chmod(stat.S_IMODE(earlier.st_mode))
    os.replace(partial, target)


@contextmanager
def _explained(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise SLODError(
            f"The space could not be saved to {target}: {error}. Any earlier file is unchanged. "
            "Choose a writable folder that has room and that all ranks see."
        ) from error
