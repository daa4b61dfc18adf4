"""A nonlinear problem's residual and Jacobian, as PETSc's SNES asks for them."""

from typing import Any

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODTypeError, SLODValueError
from dolfinx_slod.fem import forms
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.linalg import petsc


def jacobian_of(F: Any, u: Any, J: Any) -> ufl.Form:
    """The given Jacobian, or else the derivative."""
    for name, form in (("F", F), ("J", J)):
        if isinstance(form, fem.Form):
            raise SLODTypeError(
                f"`{name}` is compiled already. Pass the UFL form as you wrote it, before "
                "`fem.form`."
            )
    if not isinstance(F, ufl.Form) or not isinstance(u, fem.Function):
        raise SLODTypeError(
            "`F` must be one UFL form and `u` one Function: blocked systems are not supported."
        )
    forms.require_arity(F, 1, "`F` is not a residual")
    if u not in F.coefficients():
        raise SLODValueError("`F` does not depend on `u`. Pass the unknown of `F` as `u`.")
    jacobian = ufl.derivative(F, u, ufl.TrialFunction(u.function_space)) if J is None else J
    forms.checked_space(jacobian, "J")
    return jacobian


class NewtonSystem:
    """The vectors and the matrix are over the dofs of a `Discretization`. All is collective.

    Attributes:
        fine: The Jacobian and the conditions.
        F: The compiled residual.
        J: The compiled Jacobian.
        A: Its matrix.
        b: The residual vector.
        x: The iterate.
    """

    def __init__(self, fine: Discretization, F: ufl.Form, u: fem.Function, prefix: str) -> None:
        """Compile and allocate. The form of `fine` is the Jacobian."""
        fine.require_function(u, "`u`")
        forms.require_space(fine.space, F, "`F`")
        self.fine = fine
        self._u = u
        self._prefix = prefix
        self.F, self.J = fine.compile(F), fine.compile(fine.a)
        self._matrix = self.A = dolfinx.fem.petsc.create_matrix(self.J)
        self._residual = fem.Function(fine.space)
        if fine.joining:
            self.A = self._assembled()
        self.A.setOptionsPrefix(f"{prefix}A_")
        self.x, self.b = self._vector("x"), self._vector("b")

    def renew_vectors(self) -> None:
        """Replace `x` and `b` by copies."""
        old = self.x, self.b
        self.x, self.b = self._vector("x"), self._vector("b")
        for before, now in zip(old, (self.x, self.b), strict=True):
            before.copy(now)

    def destroy(self) -> None:
        """Free the matrices and the vectors."""
        for item in (self._matrix, self.A, self.x, self.b):
            item.destroy()

    def start(self) -> Scalars:
        """Copy the function into the iterate, and return its values."""
        self.x.array_w[:] = values = self.fine.values(self._u, "`u`").copy()
        return values

    def show(self, x: PETSc.Vec) -> None:
        """Copy an iterate into the function."""
        self.fine.function(x.array_r, self._u)

    def update_ghosts(self) -> None:
        """Give the iterate the values of other ranks, as DOLFINx does after a solve."""
        if not self.fine.joining:
            self.x.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)

    def residual(self, _: PETSc.SNES, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """As in DOLFINx, it is lifted, so that the first step takes the Dirichlet values in."""
        fine = self.fine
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
            matrix.destroy()

    def _vector(self, name: str) -> PETSc.Vec:
        """It has ghosts, as DOLFINx's has, unless periodic copies are left out."""
        vector = self.A.createVecRight() if self.fine.joining else self._u.x.petsc_vec.duplicate()
        vector.setOptionsPrefix(f"{self._prefix}{name}_")
        return vector

    def _assembled(self) -> PETSc.Mat:
        fine = self.fine
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self.J, bcs=fine.dirichlet)
        self._matrix.assemble()
        if not fine.joining:
            return self._matrix
        moved = petsc.moved(self._matrix, fine.comm)
        folded = fine.folded_matrix(moved)
        moved.destroy()
        folded.zeroRowsColumns(petsc.indices(folded.owner_range[0] + fine.fixed))
        return folded
