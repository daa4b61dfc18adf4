"""Split a load into a piecewise constant source, a smooth remainder and rough pieces.

The space resolves piecewise constant sources. A smooth remainder costs an error of order H²,
and is left alone. Rough pieces would cost an error of order one, and get correctors. The test
is algebraic, so it works on assembled vectors too.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_slod.arrays import Bools, Floats, unroll
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.direct import CoarseSolver
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.exchange import Scatter, ownership

#: Weight in the fit of a dof that cells share. Small, so that a rough load in one cell does not
#: disturb the sources of its neighbours; not zero, for cells that have no other dofs.
_SHARED_WEIGHT = 1e-9
#: A smooth source departs from its cell average by less than this share of its largest average.
_SMOOTH_SHARE = 0.3
#: A remainder below this share of the largest average is not worth a corrector.
_NEGLIGIBLE = 1e-7


class SourceFit:
    """The least-squares fit of a load by the loads of the cells' indicator functions."""

    def __init__(self, cells: OwnedCells) -> None:
        """Factorize the normal equations, which are nearly diagonal. Collective."""
        self._cells, layout = cells, cells.layout
        self._inverse_measures = (cells.sharing > 0) / np.repeat(cells.measures, cells.components)
        weights = self._inverse_measures * np.where(cells.sharing > 1, _SHARED_WEIGHT, 1)
        self._fixed = np.flatnonzero(cells.sharing == 0)
        self._solve = CoarseSolver(_normal_equations(cells, weights))
        self._moments = sparse.csr_array(cells.integration.multiply(weights))
        around = cells.graph[layout.owned]
        self._centres = np.repeat(np.arange(len(cells)), np.diff(around.indptr))
        self._neighbours = Scatter(cells.comm, len(cells), layout.rows[around.indices])

    def __call__(self, load: Floats) -> tuple[Floats, Floats, Bools]:
        """Fit a load on the owned dofs.

        Returns:
            The source of each owned cell and component; the remainder, at each broken dof; and
            the owned cells on which that is rough.
        """
        cells = self._cells
        sources = self._solve(self._moments @ cells.from_dofs.gather(load))
        remainder = cells.from_dofs.gather(
            load - cells.from_dofs.add(cells.integration.T @ sources)
        )
        remainder[self._fixed] = 0
        density = np.abs(remainder)
        density *= self._inverse_measures
        departure = np.maximum.reduceat(density, cells.starts[:-1])

        # Within a cell, a smooth source varies less than it does from cell to cell.
        by_cell = sources.reshape(-1, cells.components)
        steps = np.abs(self._neighbours.gather(by_cell) - by_cell[self._centres]).max(axis=1)
        variation = np.zeros(len(cells))
        np.maximum.at(variation, self._centres, steps)
        # Its size is taken where it is plainly resolved, so that a rough load sets no standard.
        sizes = np.abs(by_cell).max(axis=1)
        resolved = np.where(departure < _SMOOTH_SHARE * sizes, sizes, 0)
        largest = np.array([sizes.max(initial=0), resolved.max(initial=0)])
        cells.comm.Allreduce(MPI.IN_PLACE, largest, op=MPI.MAX)
        smooth = departure <= np.minimum(variation, _SMOOTH_SHARE * largest[1])
        return sources, remainder, ~smooth & (departure > _NEGLIGIBLE * largest[0])


def _normal_equations(cells: OwnedCells, weights: Floats) -> PETSc.Mat:
    """The weighted Gram matrix of the indicator loads. Only shared dofs couple two cells."""
    layout, c = cells.layout, cells.components
    masses, shared = np.repeat(cells.masses, c), cells.sharing > 1
    sources = unroll(layout.rows[layout.owned], c)
    owned = cells.from_dofs.insert(shared)
    count = int(owned.sum())
    rows = cells.from_dofs.gather(
        ownership(cells.comm, count)[cells.comm.rank] + owned.cumsum() - 1
    )
    loads = petsc.empty_matrix(cells.comm, count, len(sources))
    entries = (masses * np.sqrt(weights))[shared]
    petsc.fill(loads, rows[shared], sources[cells.integration.indices[shared]], entries)
    gram = loads.transposeMatMult(loads)
    loads.destroy()

    # Cells under a Dirichlet condition have no load, and slivers may have the same one.
    totals = cells.integration @ (masses * weights)
    diagonal = gram.createVecLeft()
    diagonal.array_w[:] = np.where(totals > 0, totals * (1 + 1e-13), 1)
    gram.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    gram.setDiagonal(diagonal)
    return gram
