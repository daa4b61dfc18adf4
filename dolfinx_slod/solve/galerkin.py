"""The coarse system PᵀAP: assembled, factorized, and checked for health."""

import warnings
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODWarning
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.direct import CoarseSolver, negative_eigenvalues
from dolfinx_slod.linalg.elimination import NotDefiniteError
from dolfinx_slod.options import SolverOptions
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.floating import Floating

#: A combination of basis functions with less than this share of their energy has none.
_SINGULAR = 1e-14
#: One with less than this share of their cell averages shows that they are nearly dependent.
_DEPENDENT = 1e-5
#: One with more than this share is a proper function, so any lack of energy is the form's.
_PROPER = 1e-2

DEPENDENCE_CURE = (
    "Solutions may lose accuracy, above all by collocation. Use method='slod', which keeps the "
    "basis stable, with fewer `layers` or with `tol`."
)


class GalerkinSystem:
    """The Galerkin projection onto the span of a basis.

    Attributes:
        basis: The basis.
        operator: PᵀAP, with the springs of floating parts.
        solve: Its inverse.
    """

    def __init__(self, basis: Basis, floating: Floating, options: SolverOptions | None) -> None:
        """Assemble and factorize. Collective."""
        self.basis, self._floating = basis, floating
        self.operator = petsc.Operator(basis.galerkin_matrix())
        if not basis.cells.semidefinite and negative_eigenvalues(self.operator.matrix):
            raise NotDefiniteError
        self.solve = CoarseSolver(self.operator.matrix, options)

    def project(self, load: Floats) -> Floats:
        """The broken Galerkin solution for a broken load."""
        return self.basis.prolong(self.solve(self.basis.restrict(load)))

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """PᵀAP for the user's own form, in a copy that the user may change."""
        basis, matrix = self.basis, self.operator.matrix.copy()
        for spring in self._floating.springs:
            values = basis.blocks[spring.place].values[
                spring.rows - basis.cells.starts[spring.place]
            ]
            columns = basis.columns[spring.place]
            petsc.add_block(matrix, columns, columns, -values.T @ spring.matrix @ values)
        matrix.assemble()
        return matrix

    def weakest_combination(self) -> tuple[Floats, float]:
        """Coefficients near the lowest eigenvector at unit diagonal, and their energy."""
        comm = self.basis.cells.comm
        self.operator.matrix.getDiagonal(self.operator.left)
        diagonal = self.operator.left.array_r.real.copy()
        x = self.basis.noise(1)[:, 0] / np.sqrt(diagonal)
        for _ in range(3):
            x = self.solve(diagonal * x)
            x /= np.sqrt(comm.allreduce(x @ (diagonal * x)))
        return x, comm.allreduce(x @ self.operator(x))

    def check_health(self) -> None:
        """Refuse a singular form, and warn of a nearly dependent basis.

        Either gives a combination with almost no energy. With a singular form the combination
        still has cell averages; with a dependent basis they cancel too.
        """
        x, energy = self.weakest_combination()
        integrals, comm = self.basis.integrals, self.basis.cells.comm
        signs = np.sign(self.basis.noise(2)[:, 1])
        left, scale = comm.allreduce(np.array([np.sum(integrals(y) ** 2) for y in (x, signs * x)]))
        if not energy > _SINGULAR and not left < _PROPER**2 * scale:
            raise NotDefiniteError
        if energy <= _SINGULAR or left < _DEPENDENT**2 * scale:
            warnings.warn(f"The basis is nearly dependent. {DEPENDENCE_CURE}", SLODWarning, 5)
