"""A nonlinear problem's residual and Jacobian, as PETSc's SNES asks for them."""

from typing import Any

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_slod.errors import SLODTypeError
from dolfinx_slod.fem import forms
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.linalg import petsc


def jacobian_of(F: Any, u: Any, J: Any) -> ufl.Form:
    """The given Jacobian, or else the derivative."""
    if not isinstance(F, ufl.Form) or not isinstance(u, fem.Function):
        raise SLODTypeError(
            "`F` must be one UFL form and `u` one Function: blocked systems are not supported."
        )
    forms.require_arity(F, 1, "`F` is not a residual")
    return ufl.derivative(F, u, ufl.TrialFunction(u.function_space)) if J is None else J


class NewtonSystem:
    """The vectors and the matrix are over the dofs of a `Discretization`. All is collective.

    Attributes:
        F: The compiled residual.
        J: The compiled Jacobian.
        A: Its matrix.
        b: The residual vector.
        x: The iterate.
    """

    def __init__(self, fine: Discretization, F: ufl.Form, u: fem.Function) -> None:
        """Compile and allocate. The form of `fine` is the Jacobian."""
        fine.require_function(u, "`u`")
        forms.require_space(fine.space, F, "`F`")
        self._fine = fine
        self._u = u
        self.F, self.J = fine.compile(F), fine.compile(fine.a)
        self._matrix = self.A = dolfinx.fem.petsc.create_matrix(self.J)
        self._residual = fem.Function(fine.space)
        if fine.joining:
            self.A = self._assembled()
        self.x, self.b = self.A.createVecs()

    def start(self) -> None:
        """Copy the function into the iterate."""
        self.x.array_w[:] = self._fine.values(self._u, "`u`")

    def show(self, x: PETSc.Vec) -> None:
        """Copy an iterate into the function."""
        self._fine.function(x.array_r, self._u)

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """As in DOLFINx, it is lifted, so that the first step takes the Dirichlet values in."""
        fine = self._fine
        self.show(x)
        vector = self._residual.x
        vector.array[:] = 0
        fem.assemble_vector(vector.array, self.F)
        gaps = x.array_r[fine.fixed] - fine.boundary_values()
        if fine.comm.allreduce(int(gaps.any())):
            fem.apply_lifting(vector.array, [self.J], [fine.dirichlet], [self._u.x.array], -1.0)
        values = fine.owned_sums(vector)
        values[fine.fixed] = gaps
        b.array_w[:] = values

    def jacobian(self, x: PETSc.Vec) -> None:
        """Assemble it at an iterate."""
        self.show(x)
        matrix = self._assembled()
        if matrix is not self.A:
            matrix.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)

    def _assembled(self) -> PETSc.Mat:
        fine = self._fine
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self.J, bcs=fine.dirichlet)
        self._matrix.assemble()
        if not fine.joining:
            return self._matrix
        folded = fine.folded_matrix(petsc.moved(self._matrix, fine.comm))
        folded.zeroRowsColumns(petsc.indices(folded.owner_range[0] + fine.fixed))
        return folded
