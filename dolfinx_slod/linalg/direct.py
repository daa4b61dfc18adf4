"""Solves with a coarse matrix: direct unless the user's PETSc options say otherwise."""

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg import petsc
from dolfinx_slod.options import SolverOptions


class CoarseSolver:
    """A KSP that takes arrays, and raises where PETSc would carry on."""

    def __init__(
        self, matrix: PETSc.Mat, options: SolverOptions | None = None, *, symmetric: bool = True
    ) -> None:
        """Factorize. Without `options`, PETSc's options database has no say either."""
        self._ksp = ksp = PETSc.KSP().create(matrix.comm)
        self._solution, self._load = matrix.createVecs()
        ksp.setOperators(matrix)
        ksp.setType(PETSc.KSP.Type.PREONLY)
        use_factorization(ksp.getPC(), symmetric=symmetric)
        try:
            if options is not None:
                _configure(ksp, options)
            else:
                ksp.setUp()
        except PETSc.Error as error:
            raise SLODError(
                f"PETSc could not set up the coarse solver. Check `petsc_options`.\n{error}"
            ) from error

    def __call__(self, load: Floats) -> Floats:
        """Solve."""
        result = petsc.through(self._ksp.solve, self._load, self._solution, load)
        if (reason := self._ksp.getConvergedReason()) < 0:
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise SLODError(
                f"The coarse solve failed with {names.get(reason, reason)}. If you gave PETSc "
                "options, allow more iterations or leave them out. Otherwise the basis is "
                "dependent: use method='slod' and coarse cells that hold more fine cells."
            )
        return result


def negative_eigenvalues(matrix: PETSc.Mat) -> int:
    """How many a symmetric matrix has, from the signs of its pivots."""
    # Complex MUMPS does not count signs. PETSc's own factorization does, but on one rank only.
    mumps = PETSc.Sys.hasExternalPackage("mumps") and np.dtype(PETSc.ScalarType).kind != "c"
    matrix = petsc.reference(matrix) if mumps else matrix.getRedundantMatrix(matrix.comm.size)
    pc = PETSc.PC().create(matrix.comm)
    try:
        pc.setOperators(matrix)
        pc.setType(PETSc.PC.Type.CHOLESKY)
        if mumps:
            pc.setFactorSolverType("mumps")
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(13, 1)  # Count the last front's pivots too.
        else:
            pc.setFactorOrdering("nd")
        pc.setUp()
        factor = pc.getFactorMatrix()
        return int(factor.getMumpsInfog(12) if mumps else factor.getInertia()[0])
    finally:
        pc.destroy()
        matrix.destroy()


def use_factorization(pc: PETSc.PC, *, symmetric: bool = True) -> None:
    """Make a preconditioner a direct solver, by MUMPS where PETSc has it."""
    pc.setType(PETSc.PC.Type.CHOLESKY if symmetric else PETSc.PC.Type.LU)
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")


def _configure(ksp: PETSc.KSP, options: SolverOptions) -> None:
    database = PETSc.Options(options.prefix)
    ksp.setOptionsPrefix(options.prefix)
    try:
        for key, value in options.values.items():
            database[key] = value
        ksp.setFromOptions()
        ksp.setUp()
    finally:
        for key in options.values:
            del database[key]
