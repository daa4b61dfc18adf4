"""The coarse system PᵀAP: factorized, and checked for health."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODValueError, warn
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.direct import CoarseSolver, SolverOptions
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.matrices import galerkin_matrix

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


def singular_problem() -> SLODValueError:
    """The refusal of a problem without a unique solution."""
    return SLODValueError(
        "The problem is singular, to working precision. Check that the boundary conditions hold "
        "every part, that a matrix-valued coefficient has full rank, and that a wave number is "
        "not a resonance of the whole domain."
    )


class CoarseSystem:
    """The Galerkin projection onto the span of a basis.

    The test functions are the basis functions, without conjugation: for a complex symmetric
    form, such as Helmholtz's, that keeps the symmetry. A Hermitian form takes the conjugates.

    Attributes:
        basis: The basis.
        matrix: PᵀAP.
        solve: Its inverse, as the user's options have it.
    """

    def __init__(
        self,
        basis: Basis,
        operator: BrokenOperator,
        options: SolverOptions | None,
        matrix: PETSc.Mat | None = None,
    ) -> None:
        """Factorize the `matrix`, which is assembled unless it is given. Collective."""
        self.basis = basis
        self._operator = operator
        self._conjugate = operator.traits.hermitian
        if matrix is None:
            matrix = galerkin_matrix(basis, operator, conjugate=self._conjugate)
        self.matrix = petsc.Operator(matrix, operator.dtype)
        self.solve = CoarseSolver(self.matrix, options, definite=operator.traits.definite)

    def restrict(self, load: Scalars) -> Scalars:
        """A broken load, tested with the basis."""
        if self._conjugate:
            return self.basis.restrict(load.conj()).conj()
        return self.basis.restrict(load)

    def restrict_constants(self, sources: Scalars) -> Scalars:
        """The same for a source that is constant on each owned cell."""
        if self._conjugate:
            return self.basis.integrals.transposed(sources.conj()).conj()
        return self.basis.integrals.transposed(sources)

    def project(self, load: Scalars, *, exactly: bool = False) -> Scalars:
        """The broken Galerkin solution for a broken load; `exactly`, whatever the options say."""
        solve = self.solve_exactly if exactly else self.solve
        return self.basis.prolong(solve(self.restrict(load)))

    def check_health(self) -> None:
        """Refuse a singular form, and warn of a nearly dependent basis.

        Either gives a combination with almost no energy. With a singular form the combination
        still has cell averages; with a dependent basis they cancel too.
        """
        comm = self.basis.layout.comm
        x, energy = self._weakest_combination()
        signs = np.sign(self.basis.noise(2)[:, 1])
        functions = self.basis.prolong(np.column_stack([x, signs * x]))
        integrals = self.basis.layout.integration @ functions
        left, scale = comm.allreduce(np.sum(np.abs(integrals) ** 2, axis=0))
        if not energy > _SINGULAR and not left < _PROPER**2 * scale:
            raise singular_problem()
        # Functions for higher moments have no averages to begin with.
        constants = self.basis.dim <= self.basis.layout.coarse.count * self.basis.layout.components
        if energy <= _SINGULAR or (constants and left < _DEPENDENT**2 * scale):
            warn(f"The basis is nearly dependent. {DEPENDENCE_CURE}")

    @cached_property
    def solve_exactly(self) -> CoarseSolver:
        """The inverse of `matrix` by a factorization, whatever the user's options are."""
        if self.solve.exact:
            return self.solve
        return CoarseSolver(self.matrix, definite=self._operator.traits.definite)

    def _weakest_combination(self) -> tuple[Scalars, float]:
        """Coefficients near the lowest eigenvector at unit diagonal, and their energy."""
        comm = self.basis.layout.comm
        definite = self._operator.traits.definite
        diagonal = self.matrix.diagonal() if definite else np.ones(len(self.basis.keys))
        x = self.basis.noise(1)[:, 0] / np.sqrt(diagonal)
        for _ in range(3):
            x = self.solve(diagonal * x)
            x /= np.sqrt(comm.allreduce(np.vdot(x, diagonal * x).real))
        forces = self.matrix(x)
        if definite:
            return x, comm.allreduce(x @ forces)
        return x, np.sqrt(comm.allreduce(np.vdot(forces, forces).real))
