"""Read a space, and refuse it unless it was built for this very problem."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_slod.arrays import Ints, describe_point, offsets_of
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.pipeline import Built, prepare
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.errors import SLODError, SLODValueError, collective
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.io.saved.format import (
    FORMAT,
    VERSION,
    describe_element,
    describe_mesh,
    fingerprint,
)
from dolfinx_slod.io.saved.hdf5 import h5py
from dolfinx_slod.linalg.direct import SolverOptions
from dolfinx_slod.partition.labels import Labelling
from dolfinx_slod.patches.block import Block
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.coarse_system import CoarseSystem

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
#: Points and matrices count as the same if they agree to this share of their size.
_SAME = 1e-10
#: Element names are searched this many at a time, so that no rank holds them all.
_SCAN = 2**22

type _Path = str | os.PathLike[str]


def load(path: _Path, fine: Discretization, solver: SolverOptions) -> Built:
    """The saved space, distributed like the mesh of `fine`. Collective."""
    with collective(fine.comm), _opened(path) as file:
        _require_same(path, "mesh", file, describe_mesh(fine))
        _require_same(path, "element", file, describe_element(fine))
        tol = float(file.attrs["tol"]) or None
        options = Options(method=str(file.attrs["method"]), tol=tol, solver=solver)
        labels = _labels(path, file, fine)
    setting, _ = prepare(fine, Labelling.of(fine.comm, labels), options)
    with collective(fine.comm), _opened(path) as file:
        stored = _StoredCells(file, setting)
        stored.require_geometry(path)
    with collective(fine.comm), _opened(path) as file:
        stored.require_conditions(path, file)
    with collective(fine.comm), _opened(path) as file:
        stored.require_coefficient(path, file)
        blocks = stored.blocks(file)
    basis = Basis(setting.layout, blocks, setting.operator.dtype)
    system = CoarseSystem(basis, setting.floating.anchored, solver)
    return Built.of(setting, options, system, stored.layers)


@contextmanager
def _opened(path: _Path) -> Iterator[h5py.File]:
    """The file, if it is ours and not too new. Errors in reading it become refusals."""
    try:
        with Path(path).open("rb") as raw:
            start = raw.read(len(_SIGNATURE))
    except OSError as error:
        raise SLODError(f"The saved space cannot be opened: {error}. Check the path.") from error
    foreign = SLODValueError(f"{path} is a foreign file, not one that SLODSpace.save wrote.")
    if not _SIGNATURE.startswith(start):
        raise foreign
    try:
        with h5py.File(path, "r", locking=False) as file:
            if str(file.attrs.get("format")) != FORMAT:
                raise foreign
            if (version := file.attrs["version"]) > VERSION:
                raise SLODValueError(
                    f"{path} has the newer format {version}, and this release reads up to "
                    f"format {VERSION}. Upgrade dolfinx_slod."
                )
            yield file
    except SLODError:
        raise
    except (OSError, KeyError, ValueError, IndexError, RuntimeError, TypeError) as error:
        raise SLODValueError(
            f"{path} is truncated or damaged: {error}. Copy it again, or rebuild the space."
        ) from error


def _mismatch(path: _Path, what: str, detail: str) -> SLODValueError:
    return SLODValueError(
        f"{path} was saved for another {what}: {detail}. Load it with the problem that it was "
        "built for, or build a new space."
    )


def _require_same(path: _Path, what: str, file: h5py.File, present: dict[str, Any]) -> None:
    for key, value in present.items():
        if file.attrs[key] != value:
            raise _mismatch(path, what, f"its {key} is {file.attrs[key]}, not {value}")


def _labels(path: _Path, file: h5py.File, fine: Discretization) -> Ints:
    """The coarse cell of each owned fine cell, found by its name."""
    own, ends = fine.geometry.names, np.cumsum(file["cells/elements"][:])
    order, stored_labels = np.argsort(own), file["cells/label"][:]
    labels = np.full(len(own), -1)
    for start in range(0, ends[-1], _SCAN):
        names = file["elements/name"][start : start + _SCAN]
        sorter = np.argsort(names)
        places = sorter[np.searchsorted(names[sorter], own[order]).clip(max=len(names) - 1)]
        found = names[places] == own[order]
        labels[order[found]] = stored_labels[np.searchsorted(ends, start + places[found], "right")]
    if np.any(labels < 0):
        point = describe_point(fine.geometry.midpoints[np.argmin(labels)])
        raise _mismatch(path, "mesh", f"it has no cell at {point}")
    return labels


class _StoredCells:
    """The parts of the datasets that belong to this rank's cells."""

    def __init__(self, file: h5py.File, setting: Setting) -> None:
        cells = setting.layout
        self._setting = setting
        self._cells, self._c = cells, cells.components
        self._places = np.argsort(file["cells/label"][:])[cells.coarse.owned]
        self._dofs, self._functions = file["cells/dofs"][:], file["cells/functions"][:]
        self.layers = file["cells/layers"][:][self._places]
        self._points = self._read(
            file["nodes/point"], self._dofs // self._c * cells.points.shape[1]
        )

    def require_geometry(self, path: _Path) -> None:
        cells, stored = self._cells, np.concatenate([np.zeros(0), *self._points])
        same = np.array_equal(self._dofs[self._places], np.diff(cells.starts))
        margin = _SAME * self._setting.fine.geometry.extent + 1e-14 * np.abs(stored).max(initial=0)
        if not same or np.any(np.abs(stored - cells.points.ravel()) > margin):
            raise _mismatch(path, "mesh", "its nodes lie elsewhere")

    def require_conditions(self, path: _Path, file: h5py.File) -> None:
        for place, fixed in enumerate(self._read(file["dofs/fixed"], self._dofs)):
            differs = fixed != (self._cells.sharing[self._cells.spans[place]] == 0)
            self._refuse(path, "set of Dirichlet dofs", place, differs)

    def require_coefficient(self, path: _Path, file: h5py.File) -> None:
        operator = self._setting.floating.anchored
        present = fingerprint(operator)
        for place, stored in enumerate(self._read(file["dofs/fingerprint"], self._dofs)):
            span = self._cells.spans[place]
            differs = np.abs(stored - present[span]) > _SAME * operator.diagonal[span]
            self._refuse(path, "coefficient or form", place, differs)

    def blocks(self, file: h5py.File) -> list[Block]:
        keys = self._read(file["functions/key"], self._functions)
        values = self._read(file["functions/value"], self._functions * self._dofs)
        sources = self._read(file["functions/source"], self._functions * self._c)
        return [
            Block(k, v.reshape(dofs, len(k)), g.reshape(self._c, len(k)))
            for dofs, k, v, g in zip(
                np.diff(self._cells.starts), keys, values, sources, strict=True
            )
        ]

    def _refuse(self, path: _Path, what: str, place: int, differs: np.ndarray) -> None:
        if differs.any():
            node = (self._cells.starts[place] + np.argmax(differs)) // self._c
            raise _mismatch(
                path, what, f"they differ at {describe_point(self._cells.points[node])}"
            )

    def _read(self, dataset: h5py.Dataset, sizes: Ints) -> list[np.ndarray]:
        """Each cell's entries, with one read for each run of cells that are stored together."""
        starts, places = offsets_of(sizes), np.sort(self._places)
        breaks = np.flatnonzero(np.diff(places, prepend=-2, append=-2) != 1)
        entries: dict[int, np.ndarray] = {}
        for first, last in pairwise(breaks):
            run = places[first:last]
            data = dataset[starts[run[0]] : starts[run[-1] + 1]]
            entries.update(zip(run, np.split(data, starts[run[1:]] - starts[run[0]]), strict=True))
        return [entries[place] for place in self._places]
