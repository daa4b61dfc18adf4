"""Conjugate gradients on the fine problem, stopped by the error in energy.

One iteration serves `rtol`, `estimate_error` and `tol`. Started from zero on A e = r, CG gains
energy towards ‖e‖² from below. What is still missing is at most the preconditioned residual
over the smallest eigenvalue of the preconditioned operator. That eigenvalue falls with the
contrast, and CG then has plateaus that would fool a test on progress alone, so the bound
assumes the worst: one over the contrast.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg import petsc
from dolfinx_slod.solve import preconditioner
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.galerkin import GalerkinSystem

#: The contrast assumed at least, which covers large coarse cells and weak coarse spaces.
_LEAST_CONTRAST = 100.0
_MOST_ITERATIONS = 5000
#: Levels of incomplete factorization by dimension, for scalar problems of lowest order. There
#: it sets up faster than exact subdomain solves and needs fewer steps; on elasticity it fails.
_FILL = {1: 1, 2: 3, 3: 1}


class FineIteration:
    """Solves for the error of an approximate solution. Arrays are over the owned dofs."""

    def __init__(self, system: GalerkinSystem, floating: Floating) -> None:
        """Assemble the fine matrix and set up the preconditioner. Collective."""
        self._cells = cells = system.basis.cells
        matrix = cells.fine.matrix(cells.fine.a)
        for spring in floating.springs:
            petsc.add_block(matrix, cells.dofs[spring.rows], cells.dofs[spring.rows], spring.matrix)
        matrix.assemble()
        sizes = cells.matrices.diagonal(axis1=1, axis2=2).sum(axis=1)
        largest = cells.comm.allreduce(sizes.max(initial=0), op=MPI.MAX)
        smallest = cells.comm.allreduce(sizes[sizes > 0].min(initial=np.inf), op=MPI.MIN)
        self._contrast = max(largest / smallest, _LEAST_CONTRAST)
        fixed = matrix.getOwnershipRange()[0] + cells.fine.fixed
        matrix.zeroRowsColumns(fixed.astype(PETSc.IntType), largest)
        self.operator = petsc.Operator(matrix)

        self._ksp = ksp = PETSc.KSP().create(cells.comm)
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(max_it=_MOST_ITERATIONS)
        space = cells.fine.space
        simple = cells.components == 1 and space.ufl_element().degree == 1
        fill = _FILL[space.mesh.topology.dim] if simple else None
        preconditioner.configure(ksp.getPC(), system, fill)

    def error(self, residual: Floats, allowed: Callable[[float], float]) -> tuple[Floats, float]:
        """The solution for a residual, and its squared energy.

        Args:
            residual: Zero at the Dirichlet dofs.
            allowed: Given the squared energy found so far, how much may still be missing.
        """
        load, solution, contrast = self.operator.left, self.operator.right, self._contrast

        def converged(ksp: PETSc.KSP, step: int, norm: float) -> bool:
            found = abs(solution.dot(load)) if step else 0.0
            return contrast * norm**2 <= allowed(found)

        self._ksp.setConvergenceTest(converged)
        error = petsc.through(self._ksp.solve, load, solution, residual)
        if self._ksp.getConvergedReason() <= 0:
            raise SLODError(
                f"The iteration on the fine problem stopped after {self._ksp.its} steps without "
                "converging. Check that the form is positive definite, loosen the tolerance, "
                "or use more `layers`."
            )
        return error, self._cells.comm.allreduce(error @ residual)
