"""The Galerkin matrix of a fine matrix that is already assembled.

The columns of P are dense on their patches, so a sparse triple product is slow. Instead each entry
is shared out among the coarse cells that hold both of its dofs, and each cell makes dense products.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_slod.arrays import segments_of
from dolfinx_slod.coarse.basis import Basis
from dolfinx_slod.coarse.matrices import sum_of_products
from dolfinx_slod.linalg import petsc
from dolfinx_slod.partition.broken import BrokenLayout


def project_matrix(
    basis: Basis, matrix: PETSc.Mat, dtype: np.dtype, *, conjugate: bool
) -> PETSc.Mat:
    """PᵀBP, or with `conjugate` PᴴBP, for a matrix whose entries are of `dtype`. Collective."""
    layout = basis.layout
    broken = _shared_out(layout, matrix)
    if broken is None:
        prolongation = basis.prolongation()
        tests = prolongation.copy()
        if conjugate:
            tests.conjugate()
        return tests.transposeMatMult(matrix.matMult(prolongation))
    broken = broken if dtype.kind == "c" else broken.real

    def cell_matrix(place: int) -> sparse.csr_array:
        span = layout.spans[place]
        return broken[span, span]

    return sum_of_products(basis, cell_matrix, conjugate=conjugate, symmetric=False)


def _shared_out(layout: BrokenLayout, matrix: PETSc.Mat) -> sparse.csr_array | None:
    """A block for each owned cell; `None` if some entry lies in no cell, as on interior facets."""
    comm = layout.comm
    dofs, places = np.unique(layout.dofs, return_inverse=True)
    size = len(places)
    copies = sparse.csr_array((np.ones(size), places, np.arange(size + 1)), (size, len(dofs)))
    entries = (copies @ petsc.submatrix(matrix, dofs) @ copies.T).tocoo()
    cells = segments_of(layout.starts)
    inside = cells[entries.row] == cells[entries.col]
    rows, columns, values = entries.row[inside], entries.col[inside], entries.data[inside]

    shared = layout.from_dofs.totals(np.ones(size)) > 1
    twice = np.flatnonzero(shared[rows] & shared[columns])
    counts = petsc.empty_matrix(comm, layout.dof_count, layout.dof_count)
    petsc.fill(counts, layout.dofs[rows[twice]], layout.dofs[columns[twice]], np.ones(len(twice)))
    local = petsc.submatrix(counts, dofs).real
    holders = local[places[rows[twice]], places[columns[twice]]] if len(twice) else np.ones(0)
    counts.destroy()
    values[twice] /= holders

    found = len(values) - len(twice) + np.sum(1 / holders)
    missing = comm.allreduce(np.count_nonzero(matrix.getValuesCSR()[2]) - found)
    return None if missing > 0.5 else sparse.csr_array((values, (rows, columns)), (size, size))
