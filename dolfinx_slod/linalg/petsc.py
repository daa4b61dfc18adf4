"""Real NumPy arrays in and out of PETSc, whose scalars may be complex."""

import copy
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.fem.compat import assemble_triples


def reference[T: PETSc.Object](item: T) -> T:
    """Another handle on `item`, which a user may keep or destroy without harm to ours."""
    return copy.copy(item)


def empty_matrix(comm: MPI.Comm, rows: int, columns: int, block: int = 1) -> PETSc.Mat:
    """A sparse matrix with this rank's numbers of `rows` and `columns`."""
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes(((rows, PETSc.DETERMINE), (columns, PETSc.DETERMINE)))
    matrix.setBlockSizes(block, 1)
    matrix.setType(PETSc.Mat.Type.AIJ)
    return matrix


def fill(matrix: PETSc.Mat, rows: Ints, columns: Ints, values: Floats) -> PETSc.Mat:
    """Assemble an empty matrix from triples, in any rank's rows. Repeats are summed."""
    rows, columns = rows.astype(PETSc.IntType), columns.astype(PETSc.IntType)
    assemble_triples(matrix, rows, columns, values.astype(PETSc.ScalarType))
    return matrix


def add_block(matrix: PETSc.Mat, rows: Ints, columns: Ints, values: Floats) -> None:
    """Add a dense block, at global indices."""
    indices = (np.asarray(index, dtype=PETSc.IntType) for index in (rows, columns))
    matrix.setValues(*indices, np.asarray(values, dtype=PETSc.ScalarType), addv=True)


class Operator:
    """A matrix that is applied to arrays."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        """Make the work vectors."""
        self.matrix = matrix
        self.right, self.left = matrix.createVecs()

    def __call__(self, x: Floats) -> Floats:
        """The product with owned rows `x`."""
        return through(self.matrix.mult, self.right, self.left, x)

    def transposed(self, x: Floats) -> Floats:
        """The product of the transpose with owned rows `x`."""
        return through(self.matrix.multTranspose, self.left, self.right, x)


def through(
    operation: Callable[[PETSc.Vec, PETSc.Vec], None],
    given: PETSc.Vec,
    result: PETSc.Vec,
    x: Floats,
) -> Floats:
    """Apply a PETSc `operation` to an array, by way of two work vectors."""
    given.array_w[:] = x
    operation(given, result)
    return result.array_r.real.copy()
