"""Fine solutions for piecewise constant sources, which `tol` measures the space against.

They cost one more patch: the whole domain. Each rank eliminates its own condensed cells, and
PETSc solves for the dofs that ranks share. Unlike an iteration, this is as quick and as sure at
a contrast of 1e7 as at 1.
"""

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import collective
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.direct import CoarseSolver
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.exchange import Scatter
from dolfinx_slod.patches.condensation import Interior
from dolfinx_slod.patches.responses import Patch


def fine_solutions(cells: OwnedCells, sources: Floats) -> Floats:
    """A broken function for each column of sources on the owned cells. Collective."""
    solutions = np.empty((len(cells.dofs), sources.shape[1]))
    shared, schur, load = cells.dofs[:0], np.zeros((0, 0)), solutions[:0]
    with collective(cells.comm):
        if len(cells):
            condensed = [Interior(cell).condense() for cell in cells]
            patch = Patch(condensed, np.zeros(len(cells), dtype=int))
            x = np.zeros((len(patch.dofs), sources.shape[1]))
            x[patch.sources] = sources
            patch.matrix.subtract(x, x, patch.dofs >= 0, patch.dofs < 0)
            elimination = patch.eliminate(keep_rim=True)
            elimination.forward(x)
            shared, schur, load = patch.dofs[patch.rim], elimination.schur, x[patch.rim]
    values = _solve_between_ranks(cells, shared, schur, load)
    with collective(cells.comm):
        if len(cells):
            x[patch.rim] = values
            elimination.backward(x)
            for place, coordinates in enumerate(np.split(x[patch.index], patch.offsets[1:-1])):
                solutions[cells.rows(place)] = Interior(cells[place]).extend(coordinates)
    return solutions


def _solve_between_ranks(cells: OwnedCells, dofs: Ints, schur: Floats, load: Floats) -> Floats:
    comm = cells.comm
    everyone = np.unique(np.concatenate(comm.allgather(dofs)))
    if not len(everyone):
        return load
    rows, owned = np.searchsorted(everyone, dofs), len(everyone[comm.rank :: comm.size])
    matrix = petsc.empty_matrix(comm, owned, owned)
    matrix.setUp()
    petsc.add_block(matrix, rows, rows, schur)
    matrix.assemble()
    solve, scatter = CoarseSolver(matrix), Scatter(comm, owned, rows)
    matrix.destroy()
    return np.column_stack([scatter.gather(solve(scatter.add(column))) for column in load.T])
