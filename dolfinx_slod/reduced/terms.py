"""A bilinear form beside `a`, such as a mass, on the coarse cells of a space."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.coarse.matrices import galerkin_matrix
from dolfinx_slod.coarse.space import CoarseSpace
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.fem import checks, forms
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import Traits
from dolfinx_slod.linalg import petsc
from dolfinx_slod.patches.operator import BrokenOperator


def checked_matrices(fine: Discretization, assembler: Assembler, form: Any, name: str) -> Scalars:
    """The element matrices of a user's form on the space of `a`. Collective."""
    forms.checked_space(form, name)
    forms.require_space(fine.space, form, f"`{name}`")
    matrices = assembler.element_matrices(form)
    with collective(fine.comm):
        checks.require_finite(matrices, fine.geometry.midpoints)
    return matrices


def checked_masses(fine: Discretization, assembler: Assembler, m: Any) -> Scalars:
    """The same for a mass form, which must be definite. Collective."""
    matrices = checked_matrices(fine, assembler, m, "m")
    if not fine.comm.allreduce(all(checks.classify(matrices, fine.components)), op=MPI.LAND):
        raise not_definite("it is not symmetric, or it is negative on some cell")
    return matrices


class Term:
    """Applies a form to functions on the owned dofs, and projects it. Every method is collective.

    Attributes:
        operator: Its element matrices.
    """

    def __init__(
        self, space: CoarseSpace, operator: BrokenOperator, *, exact: bool = False
    ) -> None:
        """An `exact` term is applied with the product that loses no weak part."""
        self._space = space
        self._scatter = operator.layout.from_dofs
        self._exact = exact
        self._projected: dict[bool, sparse.csr_array] = {}
        self.operator = operator

    @classmethod
    def of(cls, space: CoarseSpace, matrices: Scalars) -> Self:
        """From element matrices in DOLFINx's partition."""
        layout = space.problem.layout
        symmetric = layout.comm.allreduce(
            checks.classify(matrices, layout.components)[0], op=MPI.LAND
        )
        traits = Traits(real=matrices.dtype.kind != "c", symmetric=symmetric)
        matrices = layout.from_elements.gather(matrices)
        diagonal = layout.sum_at_dofs(np.abs(matrices.diagonal(axis1=1, axis2=2)))
        return cls(
            space, BrokenOperator(layout, matrices, matrices.real, None, None, traits, diagonal)
        )

    @classmethod
    def mass(cls, space: CoarseSpace, matrices: Scalars) -> Self:
        """The same for a mass, which must weigh on just those free dofs that `a` acts on."""
        term = cls.of(space, matrices)
        layout = space.problem.layout
        weighs = term.operator.diagonal > 0
        with collective(layout.comm):
            if (massless := ~weighs & (layout.sharing > 0)).any():
                raise not_definite(f"it is zero at {layout.describe_dof(int(massless.argmax()))}")
            if (loose := weighs & layout.void).any():
                raise SLODValueError(
                    f"`m` acts at {layout.describe_dof(int(loose.argmax()))}, where the "
                    "coefficient of `a` is zero on a region. Make `m` zero there too, or that "
                    "coefficient small."
                )
        return term

    def __call__(self, values: Scalars) -> Scalars:
        """The loads that it makes of a function or of columns, with the Dirichlet rows."""
        if not self._exact:
            return self._scatter.add(self.operator @ self._scatter.gather(values))
        if values.ndim > 1:
            return np.array([self(column) for column in values.T]).T
        return self._scatter.add(self.operator.apply(self._scatter.gather(values)))

    @cached_property
    def transposed(self) -> "Term":
        """The form with its arguments swapped."""
        matrices = np.ascontiguousarray(self.operator.matrices.swapaxes(1, 2))
        return Term(self._space, replace(self.operator, matrices=matrices))

    def projected(self, *, conjugate: bool) -> sparse.csr_array:
        """PᵀBP or PᴴBP, whole on every rank."""
        if conjugate not in self._projected:
            space, operator = self._space, self.operator
            dtype = np.result_type(operator.dtype, space.basis.dtype)
            same_tests = dtype.kind != "c" or conjugate == operator.traits.hermitian
            if operator is space.problem.null_space.regularized and same_tests:
                rows = petsc.owned_rows(space.galerkin.matrix.matrix)
            else:
                rows = petsc.owned_rows(galerkin_matrix(space.basis, operator, conjugate=conjugate))
            rows = rows if dtype.kind == "c" else rows.real
            self._projected[conjugate] = sparse.vstack(operator.layout.comm.allgather(rows), "csr")
        return self._projected[conjugate]


def not_definite(cause: str) -> SLODValueError:
    """The refusal of a mass form."""
    return SLODValueError(
        f"The mass form `m` is not positive definite: {cause}. Use a form such as "
        "`c * inner(u, v) * dx`, with a real c > 0 on all cells."
    )
