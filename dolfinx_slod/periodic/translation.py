"""Remark B.1: for a periodic operator, solve each distinct patch once and translate the rest."""

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, describe_point
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.patches.condensation import Cell, CondensedCell
from dolfinx_slod.patches.loop import Batch, Functions, Job
from dolfinx_slod.patches.responses import Patch
from dolfinx_slod.solve.basis import function_keys

#: Cells count as equal if they agree to this share of their diagonal. It allows for the
#: rounding in a coefficient such as sin(256 π x).
_EQUAL = 1e-9


def require_periodic(cells: OwnedCells) -> None:
    """Refuse unless the operator is the same in every coarse cell. Collective."""
    cells.layout.grid_positions("periodic=True")
    prints = [_fingerprint(cells, place, cell) for place, cell in enumerate(cells)]
    reference = next(first[0] for first in cells.comm.allgather(prints[:1]) if first)
    with collective(cells.comm):
        for cell, fingerprint in zip(cells, prints, strict=True):
            if fingerprint.shape != reference.shape or not np.allclose(
                fingerprint, reference, rtol=_EQUAL, atol=0
            ):
                raise SLODValueError(
                    "The operator is not periodic: the coarse cell at "
                    f"{describe_point(cells.layout.centres[cell.label])} differs from others in "
                    "its mesh or its coefficient. Make the coarse cells a whole number of periods "
                    "wide, or use periodic=False."
                )


def _fingerprint(cells: OwnedCells, place: int, cell: Cell) -> Floats:
    """Positive numbers that depend on all of a cell's matrix, except terms on its faces."""
    nodes = slice(*cells.starts[place : place + 2] // cells.components)
    points = cells.points[nodes] - cells.points[nodes].min(axis=0)
    sides, margin = points.max(axis=0), _EQUAL * points.max()
    inside = ((points > margin) & (points < sides - margin) | (sides < margin)).all(axis=1)
    probe = np.cos(np.arange(len(cell.dofs)))
    forces = (cell.stiffness @ probe)[rows := np.repeat(inside, cells.components)]
    diagonal = cell.diagonal[rows]
    return np.concatenate([diagonal, np.abs(forces) + diagonal, points.ravel() + points.max()])


class TranslatingJob:
    """Does another job once for each arrangement of equal cells."""

    def __init__(self, job: Job) -> None:
        """Wrap `job`, whose results must depend on the condensed cells alone."""
        self._job = job
        self._models: list[CondensedCell] = []
        self._kinds: dict[int, int] = {}
        self._results: dict[bytes, Functions] = {}

    def __call__(self, batch: Batch) -> list[Functions]:
        """The job's functions, with their keys moved to each patch."""
        return [self._translated(labels, patch) for labels, patch in batch]

    def _translated(self, labels: Ints, patch: Patch) -> Functions:
        kinds = [self._kind(*pair) for pair in zip(labels.tolist(), patch.cells, strict=True)]
        centre = labels[patch.centre]
        arrangement = np.concatenate([kinds, labels - centre]).tobytes()
        origin = function_keys(centre, 0)
        if arrangement not in self._results:
            keys, coordinates = self._job([(labels, patch)])[0]
            self._results[arrangement] = keys - origin, coordinates
        keys, coordinates = self._results[arrangement]
        return keys + origin, coordinates

    def _kind(self, label: int, cell: CondensedCell) -> int:
        if label not in self._kinds:
            equal = (kind for kind, model in enumerate(self._models) if _equal(model, cell))
            self._kinds[label] = next(equal, len(self._models))
            if self._kinds[label] == len(self._models):
                self._models.append(cell)
        return self._kinds[label]


def _equal(model: CondensedCell, cell: CondensedCell) -> bool:
    if not np.array_equal(model.sharing, cell.sharing):
        return False
    scale = np.sqrt(np.abs(model.matrix.diagonal()))
    return bool(np.all(np.abs(model.matrix - cell.matrix) <= _EQUAL * np.outer(scale, scale)))
