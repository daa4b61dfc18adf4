"""A problem, assembled cell by cell on DOLFINx's partition."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from dolfinx_slod.arrays import Floats
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import ElementOperator, assemble_operator
from dolfinx_slod.fem.quadrature import element_masses
from dolfinx_slod.fem.stiffness import Stiffness


@dataclass(frozen=True, eq=False)
class AssembledProblem:
    """All that is known of a problem before it has coarse cells.

    Attributes:
        fine: The user's space, form and conditions.
        assembler: Its compiled forms.
        elements: The element matrices of the owned cells.
        masses: The integrals of their shape functions.
    """

    fine: Discretization
    assembler: Assembler
    elements: ElementOperator
    masses: Floats

    @classmethod
    def of(cls, fine: Discretization, *, balance: bool = True) -> Self:
        """Assemble, with `balance` as in `assemble_operator`. Collective."""
        assembler = Assembler(fine)
        elements = assemble_operator(fine, assembler, balance=balance)
        return cls(fine, assembler, elements, element_masses(fine))

    @cached_property
    def volumes(self) -> Floats:
        """The measure of each owned cell."""
        return self.masses.sum(axis=1)

    @cached_property
    def stiffness(self) -> Stiffness:
        """Its anisotropy and contrast. Collective."""
        fine = self.fine
        norms = self.elements.norms
        return Stiffness.of(fine, fine.geometry.names, fine.node_offsets, norms, self.volumes)
