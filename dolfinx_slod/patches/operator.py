"""The operator on the broken layout."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.fem.elements import ElementOperator, Traits
from dolfinx_slod.linalg.elimination import BlockMatrix
from dolfinx_slod.partition.broken import BrokenLayout

#: The form does not see a constant if the forces are below this share of the diagonal.
_NO_FORCE = 1e-12


@dataclass(frozen=True, eq=False)
class BrokenOperator:
    """The element matrices of the owned coarse cells. It never changes.

    Attributes:
        layout: Where they belong.
        matrices: Those of the form.
        norms: Those of the norm that errors are measured in. If definite, the same array.
        traits: The kind of operator.
        diagonal: A positive size for each broken dof: if definite, the fine matrix's diagonal.
    """

    layout: BrokenLayout
    matrices: Scalars
    norms: Floats
    traits: Traits
    diagonal: Floats

    @classmethod
    def gather(cls, layout: BrokenLayout, elements: ElementOperator) -> Self:
        """Fetch the matrices from DOLFINx's partition. Collective."""
        matrices = layout.from_elements.gather(elements.matrices)
        norms = matrices
        sizes = np.abs(matrices.diagonal(axis1=1, axis2=2))
        if not elements.traits.definite:
            norms = layout.from_elements.gather(elements.norms)
            sizes = np.maximum(sizes, norms.diagonal(axis1=1, axis2=2))
        return cls(layout, matrices, norms, elements.traits, layout.sum_at_dofs(sizes))

    @property
    def dtype(self) -> np.dtype:
        """The type of its numbers."""
        return self.matrices.dtype

    @cached_property
    def norm(self) -> "BrokenOperator":
        """The inner product that errors are measured in, as an operator."""
        return replace(self, matrices=self.norms, traits=Traits())

    @cached_property
    def contrast(self) -> float:
        """The ratio of the largest to the least diagonal entry at the free dofs. Collective."""
        free = self.diagonal[self.layout.sharing > 0]
        ends = np.array([free.max(initial=0), -free.min(initial=np.inf)])
        self.layout.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return float(-ends[0] / ends[1])

    @cached_property
    def constant_loads(self) -> Scalars:
        """A column for the broken load of each component's constant, without rounding noise."""
        layout = self.layout
        loads = self @ np.tile(np.eye(layout.components), (len(layout.nodes), 1))
        loads[np.abs(loads) <= _NO_FORCE * self.diagonal[:, None]] = 0
        return loads

    def plus(self, elements: Ints, extra: Floats) -> "BrokenOperator":
        """A new operator, with an `extra` matrix on each of some elements."""
        if not len(elements):
            return self
        matrices = self.matrices.copy()
        np.add.at(matrices, elements, extra)
        return replace(
            self, matrices=matrices, norms=matrices if self.traits.definite else self.norms
        )

    def replaced(self, cells: Ints, matrices: Floats) -> "BrokenOperator":
        """A definite operator, with new `matrices` on some of DOLFINx's cells. Collective."""
        layout = self.layout
        elements, arrived = layout.from_elements.gather_some(cells, matrices)
        whole = self.matrices.copy()
        whole[elements] = arrived
        diagonal = layout.sum_at_dofs(np.abs(whole.diagonal(axis1=1, axis2=2)))
        return replace(self, matrices=whole, norms=whole, diagonal=diagonal)

    def cell_elements(self, place: int) -> Ints:
        """The dofs of each element of an owned cell, numbered within the cell."""
        layout = self.layout
        return layout.element_dofs[layout.element_spans[place]] - layout.spans[place].start

    def cell_matrix(self, place: int) -> BlockMatrix:
        """The form, integrated over one owned cell."""
        matrices = self.matrices[self.layout.element_spans[place]]
        return BlockMatrix.of_elements(matrices, self.cell_elements(place))

    def __matmul__(self, values: Scalars) -> Scalars:
        """The broken load that the form makes of a broken function."""
        return self.matrix @ values

    def squared_norm(self, values: Scalars) -> float:
        """The squared norm of a broken function. Collective."""
        own = np.vdot(values, self.norm_matrix @ values).real
        return abs(self.layout.comm.allreduce(float(own)))

    @cached_property
    def matrix(self) -> BlockMatrix:
        """The form on broken vectors."""
        return BlockMatrix.of_elements(self.matrices, self.layout.element_dofs)

    @property
    def norm_matrix(self) -> BlockMatrix:
        """The matrix of `norm` on broken vectors."""
        return self.matrix if self.traits.definite else self.norm.matrix
