"""Solves with a coarse matrix: direct unless the user's PETSc options say otherwise."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg import petsc

#: Preconditioners that solve exactly. Any other needs a Krylov method around it.
_FACTORIZATIONS = ("cholesky", "lu", "qr", "svd")
#: Where the options name no tolerance. PETSc's own, 1e-5, would spoil an accurate space.
_KRYLOV_TOLERANCE = 1e-12
_KRYLOV_RESTART = 200


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options for the coarse solves, and the prefix that they take."""

    prefix: str = "slod_"
    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, prefix: str | None, values: Mapping[str, Any] | None) -> Self:
        """From the user's arguments, either of which may be missing."""
        return cls(prefix or cls.prefix, dict(values or {}))


class CoarseSolver:
    """A KSP that takes arrays, and raises where PETSc would carry on.

    Attributes:
        ksp: PETSc's solver.
    """

    def __init__(
        self,
        operator: petsc.Operator,
        options: SolverOptions | None = None,
        *,
        definite: bool = True,
    ) -> None:
        """Factorize. Without `options`, PETSc's options database has no say either."""
        self._operator = operator
        self.ksp = ksp = PETSc.KSP().create(operator.matrix.comm)
        ksp.setOperators(operator.matrix)
        ksp.setType(PETSc.KSP.Type.PREONLY)
        use_factorization(ksp.getPC(), definite=definite)
        try:
            if options is not None:
                _configure(ksp, options)
            ksp.setUp()
        except PETSc.Error as error:
            raise SLODError(
                f"PETSc could not set up the coarse solver. Check `petsc_options`.\n{error}"
            ) from error

    @property
    def exact(self) -> bool:
        """Whether this is a factorization."""
        return self.ksp.getPC().getType() in _FACTORIZATIONS

    def __call__(self, load: Scalars) -> Scalars:
        """Solve for a vector, or for each of some columns."""
        if load.ndim > 1:
            return np.array([self(column) for column in load.T]).T
        result = self._operator.through(self.ksp.solve, load)
        if self.ksp.reason < 0:
            raise SLODError(
                f"The coarse solve failed with {petsc.reason_name(self.ksp)}. If you gave "
                "PETSc options, allow more iterations or leave them out. Otherwise the problem is "
                "singular, or the basis is dependent: check the boundary conditions, and use "
                "method='slod' and coarse cells that hold more fine cells."
            )
        return result


def factorized(matrix: sparse.sparray, *, definite: bool = False) -> Callable[[Scalars], Scalars]:
    """The inverse of a matrix that this rank holds whole, whatever the units of its rows."""
    sizes = np.abs(matrix.diagonal())
    scales = np.where(sizes > 0, sizes, 1) ** -0.5
    scaled = sparse.csr_array(matrix, copy=True)
    scaled.data *= scales.repeat(np.diff(scaled.indptr)) * scales[scaled.indices]
    operator = petsc.Operator(petsc.from_rows(MPI.COMM_SELF, scaled, len(scales)), matrix.dtype)
    solve = CoarseSolver(operator, definite=definite and matrix.dtype.kind != "c")
    return lambda load: (scales * solve((scales * load.T).T).T).T if load.size else load


def negative_eigenvalues(matrix: PETSc.Mat) -> int:
    """How many a symmetric matrix has, from the signs of its pivots."""
    # Complex MUMPS does not count signs. PETSc's own factorization does, but on one rank only.
    mumps = PETSc.Sys.hasExternalPackage("mumps") and not petsc.COMPLEX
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


def use_factorization(pc: PETSc.PC, *, definite: bool = True) -> None:
    """Make a preconditioner a direct solver, by MUMPS where PETSc has it."""
    pc.setType(PETSc.PC.Type.CHOLESKY if definite else PETSc.PC.Type.LU)
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
    elif pc.comm.size > 1:
        raise SLODError(
            "This PETSc has no MUMPS, which the coarse solve needs on several ranks. Run on one "
            "rank, or install a PETSc that was built with MUMPS."
        )
    else:
        pc.setFactorOrdering("nd")


def _configure(ksp: PETSc.KSP, options: SolverOptions) -> None:
    """Apply the options. As in DOLFINx, a preconditioner that is named alone is iterated on."""
    with petsc.options(ksp, options.prefix, options.values):
        ksp.setTolerances(rtol=_KRYLOV_TOLERANCE)
        if PETSc.Options(options.prefix).getString("pc_type", "lu") not in _FACTORIZATIONS:
            ksp.setType(PETSc.KSP.Type.GMRES)
            ksp.setGMRESRestart(_KRYLOV_RESTART)
        ksp.setFromOptions()
        ksp.setUp()
