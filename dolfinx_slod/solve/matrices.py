"""The operator as sparse matrices: on the fine dofs, and in a basis."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_slod.arrays import Bools, Ints, Scalars, joined, offsets_of
from dolfinx_slod.linalg import petsc
from dolfinx_slod.partition.exchange import deliver, owners_of, ownership
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.threads import in_threads


def fine_matrix(operator: BrokenOperator) -> PETSc.Mat:
    """The sum of the element matrices, with the identity at dofs that are held. Collective."""
    layout = operator.layout
    comm = layout.comm
    starts = ownership(comm, layout.dof_count)
    first = starts[comm.rank]

    # Sum within this rank first, so that few entries travel.
    free = (layout.sharing > 0)[layout.element_dofs]
    values = operator.matrices * (free[:, :, None] & free[:, None, :])
    dofs = petsc.indices(layout.dofs)[layout.element_dofs]
    n = dofs.shape[1]
    row_starts = np.arange(0, values.size + 1, n)
    arrays = values.ravel(), dofs.repeat(n, axis=0).ravel(), row_starts
    element_rows = sparse.csr_array(arrays, shape=(dofs.size, starts[-1]))
    rows, places = np.unique(layout.dofs, return_inverse=True)
    arrays = np.ones(dofs.size), places[layout.element_dofs].ravel(), np.arange(dofs.size + 1)
    summing = sparse.csc_array(arrays, shape=(len(rows), dofs.size)).tocsr()
    summed = (summing @ element_rows).tocoo()

    triples = [rows[summed.row], summed.col, summed.data]
    if comm.size > 1:
        owners = owners_of(triples[0], starts)
        triples = [deliver(comm, owners, array) for array in triples]
    # PETSc's factorizations need every diagonal entry, even one that sums to zero.
    identity = np.zeros(layout.dof_count)
    identity[layout.held] = 1
    rows = np.append(triples[0] - first, np.arange(layout.dof_count))
    columns = np.append(triples[1], first + np.arange(layout.dof_count))
    entries = np.append(triples[2], identity)
    owned = sparse.csr_array((entries, (rows, columns)), shape=(layout.dof_count, starts[-1]))
    return petsc.from_rows(comm, owned, layout.dof_count)


def galerkin_matrix(basis: Basis, operator: BrokenOperator, *, conjugate: bool) -> PETSc.Mat:
    """PᵀAP, or with `conjugate` PᴴAP, summed cell by cell. Collective."""
    owned = len(basis.keys)
    matrix = petsc.empty_matrix(basis.layout.comm, owned, owned)
    lengths = _row_lengths(basis)
    widths = owned, basis.dim - owned
    matrix.setPreallocationNNZ([petsc.indices(np.minimum(lengths, width)) for width in widths])
    _add_cells(matrix, basis, operator, range(len(basis.blocks)), conjugate, None)
    if operator.traits.symmetric and not (conjugate and basis.dtype.kind == "c"):
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def mended_matrix(
    old: PETSc.Mat, basis: Basis, operator: BrokenOperator, renewed: Ints
) -> PETSc.Mat:
    """The Galerkin matrix after some functions were renewed. Collective.

    Their rows and columns are summed afresh, so no error builds up over many changes.

    Args:
        old: The matrix before, for a basis with the same keys.
        basis: The new basis.
        operator: The new operator. It may differ only on cells that no other function reaches.
        renewed: The global numbers of the new functions, on all ranks.
    """
    fresh = np.zeros(basis.dim, dtype=bool)
    fresh[renewed] = True
    matrix = old.copy()
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    owned = basis.first + np.flatnonzero(fresh[basis.first : basis.first + len(basis.keys)])
    matrix.zeroRowsColumns(petsc.indices(owned), 0.0)
    places = [place for place, columns in enumerate(basis.columns) if fresh[columns].any()]
    _add_cells(matrix, basis, operator, places, operator.traits.hermitian, fresh)
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, operator.traits.symmetric)
    return matrix


def _add_cells(
    matrix: PETSc.Mat,
    basis: Basis,
    operator: BrokenOperator,
    places: Sequence[int],
    conjugate: bool,
    only: Bools | None,
) -> None:
    """Add the products over some cells; if `only` is given, those with one such function."""

    def products(place: int) -> Scalars:
        values = basis.blocks[place].values
        tests = values.conj() if conjugate else values
        result = tests.T @ (operator.cell_matrix(place) @ values)
        if operator.traits.symmetric:
            result = (result + (result.conj() if conjugate else result).T) / 2
        if only is not None:
            chosen = only[basis.columns[place]]
            result *= chosen[:, None] | chosen
        return result

    for place, block in zip(places, in_threads(products, places), strict=True):
        petsc.add_block(matrix, basis.columns[place], basis.columns[place], block)
    matrix.assemble()


def _row_lengths(basis: Basis) -> Ints:
    """A bound on how many functions share a cell with each owned one. Collective."""
    numbers = joined(basis.columns)
    starts = offsets_of([len(columns) for columns in basis.columns])
    pattern = np.ones(len(numbers), dtype=bool), numbers, starts
    reaches = sparse.csr_array(pattern, (len(basis.blocks), basis.dim))
    coupled = np.diff((reaches.T @ reaches).indptr)
    shares = coupled / np.maximum(np.bincount(numbers, minlength=basis.dim), 1)
    bounds = np.ceil(basis.sum_over_cells([shares[numbers]])).astype(np.int64)
    return bounds if len(bounds) else np.ones(1, np.int64)  # Ranks without rows preallocate too.
