"""Solves with a coarse matrix: direct unless the user's PETSc options say otherwise."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.communicator import decided
from dolfinx_slod.resources import TooLargeError

#: Preconditioners that solve exactly. Any other needs a Krylov method around it.
_FACTORIZATIONS = ("cholesky", "lu", "qr", "svd")
#: Where the options name no tolerance. PETSc's own, 1e-5, would spoil an accurate space.
_KRYLOV_TOLERANCE = 1e-12
_KRYLOV_RESTART = 200
_HAS_MUMPS = PETSc.Sys.hasExternalPackage("mumps")
#: Without the first of these options, MUMPS does not count the pivots of its last front on several
#: ranks. The second leaves it room for the pivoting of an indefinite matrix.
COUNT_ALL_PIVOTS = {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 60} if _HAS_MUMPS else {}
_COUNTING = "slod_inertia_"
#: The values of MUMPS's INFOG(1) that stand for a failed allocation, or for too little workspace.
_OUT_OF_MEMORY = (-5, -7, -8, -9, -11, -13, -14, -15, -17, -19, -20)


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
            require_factors(self.ksp.getPC())
            raise SLODError(
                f"The coarse solve failed with {petsc.reason_name(self.ksp)}. If you gave "
                "PETSc options, allow more iterations or leave them out. Otherwise the problem is "
                "singular, or the basis is dependent: check the boundary conditions, and use "
                "method='slod' and coarse cells that hold more fine cells."
            )
        return result


class SymmetricFactors(CoarseSolver):
    """The inverse of a real, symmetric matrix, which may be indefinite.

    Attributes:
        negative: The number of its negative eigenvalues.
    """

    def __init__(self, matrix: PETSc.Mat) -> None:
        """Factorize."""
        super().__init__(petsc.Operator(matrix), SolverOptions(_COUNTING, COUNT_ALL_PIVOTS))
        self.negative = negative_eigenvalues(matrix, self.ksp.getPC())


def negative_eigenvalues(matrix: PETSc.Mat, pc: PETSc.PC | None = None) -> int:
    """How many a Hermitian matrix has, from the signs of its pivots. Collective.

    A `pc` that has factorized the matrix with `COUNT_ALL_PIVOTS` saves a factorization.
    """
    # Complex MUMPS does not count signs. PETSc's own factorization does, but on one rank only.
    if _HAS_MUMPS and not petsc.COMPLEX:
        with ExitStack() as stack:
            if pc is None:
                pc = PETSc.PC().create(matrix.comm)
                stack.callback(pc.destroy)
                pc.setOperators(matrix)
                use_factorization(pc)
                with petsc.options(pc, _COUNTING, COUNT_ALL_PIVOTS):
                    pc.setUp()
            require_factors(pc)
            return int(pc.getFactorMatrix().getMumpsInfog(12))
    comm = matrix.comm.tompi4py()
    return decided(comm, _negative_on_one_rank, comm.gather(petsc.owned_rows(matrix)))


def _negative_on_one_rank(rows: list[sparse.csr_array]) -> int:
    whole = sparse.vstack(rows, "csr")
    copies = 2 if whole.imag.count_nonzero() else 1
    if copies == 2:  # A Hermitian matrix is a real, symmetric one of twice the size.
        whole = sparse.block_array(
            [[whole.real, -whole.imag], [whole.imag, whole.real]], format="csr"
        )
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(petsc.from_rows(MPI.COMM_SELF, whole, whole.shape[0]))
    pc.setType(PETSc.PC.Type.CHOLESKY)
    pc.setFactorOrdering("nd")
    pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
    pc.setUp()
    return int(pc.getFactorMatrix().getInertia()[0]) // copies


def require_factors(pc: PETSc.PC) -> None:
    """Refuse to go on if MUMPS has run out of memory."""
    if pc.getType() not in _FACTORIZATIONS[:2] or pc.getFactorSolverType() != "mumps":
        return
    if (status := pc.getFactorMatrix().getMumpsInfog(1)) in _OUT_OF_MEMORY:
        raise TooLargeError(
            f"The direct solver MUMPS ran out of memory, with INFOG(1) = {status}. Give it more by "
            "the PETSc options mat_mumps_icntl_14 and mat_mumps_icntl_23, use more machines, or "
            "make the problem smaller."
        )


def use_factorization(pc: PETSc.PC, *, definite: bool = True) -> None:
    """Make a preconditioner a direct solver, by MUMPS where PETSc has it."""
    pc.setType(PETSc.PC.Type.CHOLESKY if definite else PETSc.PC.Type.LU)
    if _HAS_MUMPS:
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
