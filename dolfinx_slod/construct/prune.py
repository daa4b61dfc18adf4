"""Drop the functions that an enriched basis has too many of.

An added function often supplies a direction that the others reached only by cancellation. The
one to go is then not the newcomer, but whichever has the largest part in the combination that
has no energy. That exchange leaves a better conditioned basis of the same span.
"""

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular

from dolfinx_slod.arrays import Bools, Scalars
from dolfinx_slod.coarse.basis import Basis
from dolfinx_slod.coarse.matrices import galerkin_matrix
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.communicator import decided
from dolfinx_slod.linalg.direct import CoarseSolver
from dolfinx_slod.patches.operator import BrokenOperator

#: Among functions of energy 1, a unit combination with less energy than this is dependent.
_DEPENDENT = 1e-10
#: Added to the diagonal, to lift it above its rounding errors.
_SHIFT = 1e-13
#: Dependent combinations are looked for this many at a time.
_BATCH = 64


def pruned(basis: Basis, operator: BrokenOperator, most: int) -> Basis:
    """The basis without up to `most` dependent functions. Collective."""
    if not most:
        return basis
    comm = basis.layout.comm
    energies = petsc.Operator(galerkin_matrix(basis, operator.norm, conjugate=True), basis.dtype)
    energies.matrix.shift(_SHIFT)
    dropped = np.zeros(len(basis.keys), dtype=bool)
    while most:
        batch = min(most, _BATCH)
        combinations = _dependent(basis, energies, min(batch + 8, basis.dim))[:, :batch]
        dropped |= _pivots(comm, combinations * (1 + 1e-6 * np.cos(basis.keys))[:, None])
        if combinations.shape[1] < batch:
            break
        most -= batch
        energies.matrix.zeroRowsColumns(petsc.indices(basis.first + np.flatnonzero(dropped)))
    gone = np.concatenate(comm.allgather(basis.keys[dropped]))
    blocks = [block.only(~np.isin(block.keys, gone)) for block in basis.blocks]
    return Basis(basis.layout, blocks, basis.dtype)


def _dependent(basis: Basis, energies: petsc.Operator, count: int) -> Scalars:
    """Eigenvectors without energy, lowest first, by inverse iteration on `count` vectors."""
    comm = basis.layout.comm
    solve = CoarseSolver(energies, definite=basis.dtype.kind != "c")
    x = basis.noise(count)
    for _ in range(3):
        x = np.column_stack([solve(column) for column in x.T])
        for _ in range(2):  # The columns are nearly parallel, so once is not enough.
            parts = comm.allgather(np.linalg.qr(x, mode="r") if len(x) else x)
            factor = decided(comm, np.linalg.qr, np.concatenate(parts), "r")
            x = solve_triangular(factor, x.T, trans="T").T
    products = np.column_stack([energies(column) for column in x.T])
    values, vectors = decided(comm, np.linalg.eigh, comm.allreduce(x.conj().T @ products))
    return x @ vectors[:, values < _DEPENDENT]


def _pivots(comm: MPI.Comm, x: Scalars) -> Bools:
    """One row for each column, as a pivoted QR of the transpose would pick them."""
    chosen = np.zeros(len(x), dtype=bool)
    for _ in range(x.shape[1]):
        lengths = np.linalg.norm(x, axis=1)
        _, rank = comm.allreduce((lengths.max(initial=0), comm.rank), op=MPI.MAXLOC)
        row = None
        if rank == comm.rank:
            best = np.argmax(lengths)
            chosen[best] = True
            row = x[best] / lengths[best]
        row = comm.bcast(row, root=rank)
        x = x - np.outer(x @ row.conj(), row)
    return chosen
