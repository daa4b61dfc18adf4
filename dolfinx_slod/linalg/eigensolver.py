"""The Steklov pencil, solved by SLEPc."""

from collections.abc import Iterable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODError, collective
from dolfinx_slod.linalg.elimination import NotDefiniteError

#: The residual of a converged mode, relative to its μ.
_TOLERANCE = 1e-11
#: Values of μ that differ by less than this share are copies of one eigenvalue.
_SAME = 1e-9
#: Diagonal masses below this share of the largest are rounding error, off the boundary.
_MASSLESS = 1e-20
#: A Krylov basis has twice as many vectors as modes are wanted, and this many more.
_SPARE_VECTORS = 30
#: Up to this many rows, one rank solves a pencil: more would only wait for each other's messages.
_ONE_RANK_ROWS = 10_000
#: A smaller μ is zero, and belongs to no mode.
_ZERO = 1e-13
#: slepc4py reports PETSc's errors as the cause of a `SystemError`.
_FAILURES = (PETSc.Error, SystemError)


def steklov_modes(stiffness: PETSc.Mat, mass: PETSc.Mat, count: int) -> tuple[Floats, Floats]:
    """The `count` smallest λ of `stiffness` ψ = λ `mass` ψ, and the owned rows of each ψ.

    Both matrices may be singular, so this solves τ `mass` ψ = μ (`stiffness` + τ `mass`) ψ for
    the largest μ = τ / (λ + τ). The ψ are orthonormal in the right-hand matrix, whose norm
    is equivalent to the energy. Each λ occurs as often as its multiplicity. PETSc options with
    the prefix `slod_steklov_` reach SLEPc.

    Raises:
        SLODError: If a mode does not converge, or the right-hand matrix is not definite.
    """
    if mass.comm.size > 1 and mass.size[0] <= _ONE_RANK_ROWS:
        return _on_one_rank(stiffness, mass, count)
    shift, total = _shift_and_total(stiffness, mass, count)
    with ExitStack() as stack:
        left, right = _temporary(stack, mass.copy()), _temporary(stack, stiffness.copy())
        left.scale(shift)
        right.axpy(1.0, left, structure=PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        scale = _temporary(stack, right.getDiagonal())
        if not scale.min()[1] > 0:
            raise NotDefiniteError
        scale.array_w[:] = scale.array_r.real**-0.5  # SLEPc never sees the user's units.
        left.diagonalScale(scale, scale)
        right.diagonalScale(scale, scale)

        solver = _temporary(stack, SLEPc.EPS().create(mass.comm))
        solver.setOptionsPrefix("slod_steklov_")
        solver.setOperators(left, right)
        solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setTolerances(_TOLERANCE)
        dense = mass.getType() == PETSc.Mat.Type.SEQDENSE
        small = mass.size[0] <= 4 * count + 2 * _SPARE_VECTORS
        ratios, modes = _direct(solver, count) if dense or small else _krylov(solver, count, total)
        ratios = np.maximum(ratios, np.finfo(float).eps ** 2)  # A dof without mass has μ = 0.
        return shift * (1 / ratios - 1), scale.array_r.real[:, None] * modes


def dense_steklov_modes(stiffness: Floats, mass: Floats, count: int) -> tuple[Floats, Floats]:
    """`steklov_modes` for arrays that one rank holds."""
    with ExitStack() as stack:
        pencil = []
        for matrix in (stiffness, mass):
            array = matrix.astype(PETSc.ScalarType)
            dense = PETSc.Mat().createDense(matrix.shape, array=array, comm=PETSc.COMM_SELF)
            pencil.append(_temporary(stack, dense))
        return steklov_modes(pencil[0], pencil[1], count)


def _on_one_rank(stiffness: PETSc.Mat, mass: PETSc.Mat, count: int) -> tuple[Floats, Floats]:
    """Gather a distributed pencil on rank 0, and hand each rank its rows of the modes."""
    comm, starts = mass.comm.tompi4py(), mass.getOwnershipRanges()
    shape = mass.local_size[0], mass.size[1]
    parts = [
        comm.gather(sparse.csr_array(m.getValuesCSR()[::-1], shape)) for m in (stiffness, mass)
    ]
    results = None
    with collective(comm), ExitStack() as stack:
        if comm.rank == 0:
            pencil = []
            for whole in map(sparse.vstack, parts):
                csr = whole.indptr.astype(PETSc.IntType), whole.indices.astype(PETSc.IntType)
                matrix = PETSc.Mat().createAIJ(
                    whole.shape, csr=(*csr, whole.data), comm=PETSc.COMM_SELF
                )
                pencil.append(_temporary(stack, matrix))
            values, modes = steklov_modes(pencil[0], pencil[1], count)
            results = [(values, rows) for rows in np.split(modes, starts[1:-1])]
    return comm.scatter(results)


def _direct(solver: SLEPc.EPS, count: int) -> tuple[Floats, Floats]:
    """LAPACK finds all modes at once."""
    solver.setType(SLEPc.EPS.Type.LAPACK)
    solver.setDimensions(count)
    solver.setFromOptions()
    try:
        return _solve(solver, count)
    except _FAILURES as error:  # Its Cholesky factorization has failed.
        raise NotDefiniteError from error


def _krylov(solver: SLEPc.EPS, count: int, total: int) -> tuple[Floats, Floats]:
    """Krylov-Schur, repeated until nothing orthogonal to the modes found belongs among them.

    A Krylov space holds one direction of each eigenspace, so a single run finds further copies
    of a multiple eigenvalue only by the luck of rounding. There are `total` modes in all.
    """
    solver.setDimensions(count, 2 * count + _SPARE_VECTORS)
    _factorize(solver)
    matrix = solver.getOperators()[0]
    random = np.random.default_rng(matrix.comm.rank)

    def search(wanted: int, known: Iterable[Floats]) -> tuple[Floats, Floats]:
        # A real start keeps a complex build's inner products real, as SLEPc demands.
        with ExitStack() as stack:
            vectors = []
            for column in (random.standard_normal(matrix.local_size[0]), *known):
                vectors.append(_temporary(stack, matrix.createVecRight()))
                vectors[-1].array_w[:] = column
            solver.setInitialSpace(vectors[:1])
            solver.setDeflationSpace(vectors[1:])
            return _solve(solver, wanted)

    ratios, modes = search(count, ())
    solver.setDimensions(1, _SPARE_VECTORS)
    while count < total or ratios[-1] < _ZERO:
        ratio, mode = search(1, modes.T)
        if ratio[0] <= ratios[-1] * (1 + _SAME):
            break
        place = np.searchsorted(-ratios, -ratio[0])
        ratios = np.insert(ratios, place, ratio[0])[:-1]
        modes = np.insert(modes, place, mode[:, 0], axis=1)[:, :-1]
    return ratios, modes


def _factorize(solver: SLEPc.EPS) -> None:
    """Factorize the right-hand matrix, and refuse it unless all its pivots are positive."""
    pc = solver.getST().getKSP().getPC()
    pc.setType(PETSc.PC.Type.CHOLESKY)
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
    solver.setFromOptions()
    try:
        solver.setUp()
    except _FAILURES as error:
        raise SLODError(
            "SLEPc could not factorize the Steklov problem. Check that the form is positive "
            "definite, and any PETSc options with the prefix slod_steklov_.\n"
            f"{error.__cause__ or error}"
        ) from error
    if pc.getType() == PETSc.PC.Type.CHOLESKY:
        factor, mumps = pc.getFactorMatrix(), pc.getFactorSolverType() == "mumps"
        if factor.getMumpsInfog(12) if mumps else factor.getInertia()[0]:
            raise NotDefiniteError


def _solve(solver: SLEPc.EPS, count: int) -> tuple[Floats, Floats]:
    """The `count` largest μ with their modes, or a refusal if one has not converged."""
    solver.solve()
    if (missing := count - solver.getConverged()) > 0:
        raise SLODError(
            f"SLEPc did not converge on {missing} of the Steklov modes. Ask for fewer, or raise "
            "the PETSc option -slod_steklov_eps_max_it."
        )
    with ExitStack() as stack:
        vector = _temporary(stack, solver.getOperators()[0].createVecRight())
        ratios, modes = np.empty(count), np.empty((vector.local_size, count))
        for k in range(count):
            ratios[k] = solver.getEigenpair(k, vector).real
            if np.iscomplexobj(vector.array_r):  # A complex build returns any phase.
                vector.scale(np.exp(-0.5j * np.angle(vector.tDot(vector))))
            modes[:, k] = vector.array_r.real
    return ratios, modes


def _shift_and_total(stiffness: PETSc.Mat, mass: PETSc.Mat, count: int) -> tuple[float, int]:
    """A τ of the size of the first nonzero eigenvalues, and the number of dofs with mass.

    The first `count` modes live where the boundary is softest, so τ is taken from there. At high
    contrast a mean would be far too large, and crowd all their μ together just below 1.
    """
    with ExitStack() as stack:
        energies, weights = (_temporary(stack, m.getDiagonal()) for m in (stiffness, mass))
        rim = weights.array_r.real > _MASSLESS * weights.norm(PETSc.NormType.INFINITY)
        quotients = np.abs(energies.array_r.real[rim]) / weights.array_r.real[rim]
    comm = mass.comm.tompi4py()
    softest = np.sort(np.concatenate(comm.allgather(np.sort(quotients)[:count])))[:count]
    total = comm.allreduce(len(quotients))
    return float(4 * (softest.max(initial=0) or 1) / max(total, 1)), total


def _temporary(stack: ExitStack, item: Any) -> Any:
    """A PETSc object that is destroyed when the stack closes."""
    stack.callback(item.destroy)
    return item
