"""The stabilized LOD of Hauck and Peterseim's multi-resolution paper, section 8's comparison.

The function of cell T starts from I_H 1_T, where I_H averages piecewise constants at the coarse
vertices, plus bubbles that restore the cell averages. Each cell subtracts an element corrector
of its own. The starts sum to one, so the correctors cancel on smooth functions, and the error
at a fixed number of layers does not grow as H shrinks.
"""

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Ints
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.methods.slod import stabilized_parts
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.patches.loop import Batch, Functions
from dolfinx_slod.patches.responses import Patch
from dolfinx_slod.solve.basis import function_keys

#: A coarse vertex is on the Dirichlet boundary if its hat is this high at a Dirichlet node.
_AT_VERTEX = 0.75
#: Smaller values of a hat function are rounding error.
_ZERO = 1e-8


class StabilizedJob:
    """Each patch gives its centre's share of the functions that start on the centre."""

    def __init__(self, cells: OwnedCells) -> None:
        """Evaluate I_H 1_T at the shared dofs. Collective."""
        labelling, c = cells.layout.labelling, cells.components
        with collective(cells.comm):
            if labelling.frame is None or not all(
                np.all(cell.loads[cell.sharing == 1].sum(axis=0) > 0) for cell in cells
            ):
                raise SLODValueError(
                    "method='lod-stabilized' needs coarse vertices and bubbles: give `coarse` as "
                    "boxes or as a Mesh, with fine nodes inside every coarse cell."
                )
        self._cells = cells
        dofs = np.flatnonzero(cells.sharing != 1)
        vertices, hats = labelling.frame.hats(cells.points[dofs // c])
        vertices = vertices * c + (dofs % c)[:, None]
        at_fixed = (cells.sharing[dofs] == 0)[:, None] & (hats > _AT_VERTEX)
        fixed = np.concatenate(cells.comm.allgather(vertices[at_fixed]))

        corners = labelling.frame.vertices(labelling.originals)[:, None] * c + np.arange(c)[:, None]
        size = max(corners.max(), vertices.max(initial=0), fixed.max(initial=0)) + 1
        weights = 1 / np.maximum(np.bincount(corners.ravel(), minlength=size), 1)
        weights[fixed] = 0
        sources = np.repeat(np.arange(len(corners) * c), corners.shape[2])
        averaging = sparse.csr_array(
            (weights[corners.ravel()], (corners.ravel(), sources)), shape=(size, len(corners) * c)
        )
        hats[np.abs(hats) < _ZERO] = 0
        rows = np.repeat(dofs, hats.shape[1])
        shape = (len(cells.dofs), size)
        self._starts = sparse.csr_array((hats.ravel(), (rows, vertices.ravel())), shape) @ averaging

    def __call__(self, batch: Batch) -> list[Functions]:
        """Each centre's parts of the functions."""
        return [self._parts(labels, patch) for labels, patch in batch]

    def _parts(self, labels: Ints, patch: Patch) -> Functions:
        label, c = labels[patch.centre], patch.components
        place = int(np.searchsorted(self._cells.layout.owned, label))
        rows = self._cells.starts[place] + np.flatnonzero(self._cells[place].sharing > 1)
        traces, own = self._starts[rows], label * c + np.arange(c)
        sources = np.union1d(traces.indices, own)
        means = (own[:, None] == sources).astype(float)
        parts = stabilized_parts(patch, traces[:, sources].toarray(), means)
        return function_keys(*np.divmod(sources, c)), parts
