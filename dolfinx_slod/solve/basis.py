"""The basis, stored as one dense block for each owned coarse cell."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_slod.arrays import Floats, Ints, noise, offsets_of, unroll
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.loops import BlockDiagonal
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.exchange import Scatter
from dolfinx_slod.patches.condensation import Block

#: A coarse cell has at most this many functions. Saved files depend on the number.
_SLOTS = 1024


def function_keys(labels: Any, slots: Any) -> Ints:
    """Names for functions, from their cell and a number within it. The first are by component."""
    return np.asarray(labels, dtype=np.int64) * _SLOTS + slots


def split_keys(keys: Ints) -> tuple[Ints, Ints]:
    """The cells and slots that keys name."""
    return np.divmod(keys, _SLOTS)


class Basis:
    """The matrix P. Coefficient vectors are distributed like the coarse cells.

    Attributes:
        cells: The owned cells.
        blocks: A block for each.
        dim: The number of functions on all ranks.
        keys: Names of the functions that this rank owns: those of its cells.
        columns: For each block, the global number of each function.
    """

    def __init__(self, cells: OwnedCells, blocks: list[Block]) -> None:
        """Number the functions. Collective."""
        self.cells, self.blocks, comm = cells, blocks, cells.comm
        reaching = np.concatenate([np.zeros(0, dtype=np.int64), *(block.keys for block in blocks)])
        self.keys = np.unique(reaching)
        self.keys = self.keys[cells.layout.owners[split_keys(self.keys)[0]] == comm.rank]
        everyone = np.concatenate(comm.allgather(self.keys))
        order = np.argsort(everyone)
        numbers = order[np.searchsorted(everyone, reaching, sorter=order)]
        self.dim = len(everyone)
        self._numbers = numbers
        self._scatter = Scatter(comm, len(self.keys), numbers)
        self._values = BlockDiagonal([block.values for block in blocks])
        spans = pairwise(offsets_of([len(block.keys) for block in blocks]))
        self.columns = [numbers[begin:end] for begin, end in spans]

    @property
    def nbytes(self) -> int:
        """Memory of this rank's blocks."""
        return sum(block.values.nbytes + block.sources.nbytes for block in self.blocks)

    def prolong(self, coefficients: Floats) -> Floats:
        """The broken function P x."""
        return self._values.multiply(self._scatter.gather(coefficients))

    def restrict(self, load: Floats) -> Floats:
        """Pᵀ b for a broken load."""
        return self._scatter.add(self._values.multiply(load, transposed=True))

    def sum_over_cells(self, parts: list[Floats]) -> Floats:
        """For each owned function, the sum of a number that each block gives it."""
        return self._scatter.add(np.concatenate([np.zeros(0), *parts]))

    def noise(self, count: int) -> Floats:
        """Random coefficient vectors that do not depend on the distribution."""
        labels, slots = split_keys(self.keys)
        return noise(self.cells.layout.names[labels] ^ slots, count)

    def owning_cells(self) -> Ints:
        """For each owned function, the place of its cell."""
        return np.searchsorted(self.cells.layout.owned, split_keys(self.keys)[0])

    def galerkin_matrix(self) -> PETSc.Mat:
        """PᵀAP, summed cell by cell."""
        matrix = petsc.empty_matrix(self.cells.comm, len(self.keys), len(self.keys))
        bound, widths = self._row_lengths(), (len(self.keys), self.dim - len(self.keys))
        matrix.setPreallocationNNZ([np.minimum(bound, n).astype(PETSc.IntType) for n in widths])
        for cell, block, columns in zip(self.cells, self.blocks, self.columns, strict=True):
            energies = block.values.T @ (cell.stiffness @ block.values)
            petsc.add_block(matrix, columns, columns, (energies + energies.T) / 2)
        matrix.assemble()
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def prolongation(self) -> PETSc.Mat:
        """P as a sparse matrix, with rows as in DOLFINx's matrices."""
        cells = self.cells
        matrix = petsc.empty_matrix(
            cells.comm, cells.fine.dof_count, len(self.keys), cells.components
        )
        matrix.setUp()
        matrix.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, True)
        for place, (block, columns) in enumerate(zip(self.blocks, self.columns, strict=True)):
            values = cells.shares[cells.rows(place), None] * block.values
            petsc.add_block(matrix, cells[place].dofs, columns, values)
        matrix.assemble()
        return matrix

    @cached_property
    def sources(self) -> petsc.Operator:
        """Takes coefficients to the source on each cell and component."""
        return self._cellwise([block.sources for block in self.blocks])

    @cached_property
    def integrals(self) -> petsc.Operator:
        """Takes coefficients to the function's integral over each cell, by component."""
        pairs = zip(self.cells, self.blocks, strict=True)
        return self._cellwise([cell.loads.T @ block.values for cell, block in pairs])

    def _row_lengths(self) -> Floats:
        """A bound on how many functions share a cell with each owned one."""
        starts = offsets_of([len(columns) for columns in self.columns])
        pattern = np.ones(starts[-1], dtype=bool), self._numbers, starts
        reaches = sparse.csr_array(pattern, (len(self.blocks), self.dim))
        coupled, copies = np.diff((reaches.T @ reaches).indptr), np.bincount(self._numbers)
        bound = np.ceil(self._scatter.add(coupled[self._numbers] / copies[self._numbers]))
        return bound if len(bound) else np.ones(1)  # A rank without rows must preallocate too.

    def _cellwise(self, parts: list[Floats]) -> petsc.Operator:
        layout, c = self.cells.layout, self.cells.components
        matrix = petsc.empty_matrix(self.cells.comm, len(self.cells) * c, len(self.keys))
        widths = [part.shape[1] for part in parts]
        rows = unroll(np.repeat(layout.rows[layout.owned], widths), c)
        values = np.concatenate([np.zeros((c, 0)), *parts], axis=1).T.ravel()
        return petsc.Operator(petsc.fill(matrix, rows, np.repeat(self._numbers, c), values))
