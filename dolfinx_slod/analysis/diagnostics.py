"""The two numbers in theorem 6.1: the localization errors σ, and the Riesz bounds."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODError, collective
from dolfinx_slod.linalg.direct import use_factorization
from dolfinx_slod.methods.harmonics import orthonormalize
from dolfinx_slod.patches.condenser import Condenser
from dolfinx_slod.patches.loop import Patches
from dolfinx_slod.solve.basis import Basis

#: The Gram matrix has a unit diagonal, so this target lies just below all its eigenvalues.
_BELOW_SPECTRUM = -1e-14


def source_norms(basis: Basis) -> Floats:
    """The L² norm of each owned function's source. Collective."""
    volumes = basis.cells.layout.volumes[basis.cells.layout.owned]
    return np.sqrt(
        basis.sum_over_cells(
            [v * (b.sources**2).sum(axis=0) for v, b in zip(volumes, basis.blocks, strict=True)]
        )
    )


def localization_errors(basis: Basis) -> Floats:
    """For each owned function, sup (g, v) / ‖g‖ ‖v‖_H¹ over the harmonic v on its support."""
    cells, c = basis.cells, basis.cells.components
    transposed = basis.sources.matrix.transpose(PETSc.Mat())
    starts, columns, values = transposed.getValuesCSR()
    transposed.destroy()
    labels = np.argsort(cells.layout.rows)[columns[::c] // c]
    ones = np.ones(len(labels), dtype=np.int32)
    reach = sparse.csr_array((ones, labels, starts // c), (len(basis.keys), cells.layout.count))
    sources = np.split(values.real, starts[1:-1])

    errors = np.zeros(len(basis.keys))
    patches = Patches(cells, reach, Condenser(cells, norms=True))
    with collective(cells.comm):
        for k, (_, patch) in enumerate(patches):
            if len(patch.rim):
                harmonics = orthonormalize(patch, np.eye(len(patch.rim)))
                errors[k] = np.linalg.norm(patch.respond().fluxes @ sources[k] @ harmonics)
    return errors / source_norms(basis)


def riesz_bounds(basis: Basis) -> tuple[float, float]:
    """The extreme eigenvalues of the Gram matrix of the normalized sources. Collective."""
    sources = basis.sources
    sources.left.array_w[:] = np.sqrt(basis.cells.source_volumes)
    sources.right.array_w[:] = 1 / source_norms(basis)
    scaled = sources.matrix.copy()
    scaled.diagonalScale(sources.left, sources.right)
    gram = scaled.transposeMatMult(scaled)
    try:
        return max(_eigenvalue(gram, lowest=True), 0.0), _eigenvalue(gram, lowest=False)
    finally:
        scaled.destroy()
        gram.destroy()


def _eigenvalue(matrix: PETSc.Mat, *, lowest: bool) -> float:
    solver = SLEPc.EPS().create(matrix.comm)
    try:
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setDimensions(1, min(40, matrix.size[0]))
        solver.setTolerances(1e-8, 2000)
        if lowest:
            solver.getST().setType(SLEPc.ST.Type.SINVERT)
            use_factorization(solver.getST().getKSP().getPC())
            solver.setTarget(_BELOW_SPECTRUM)
            solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        solver.solve()
        if not solver.getConverged():
            raise SLODError("SLEPc did not converge on a Riesz bound. Try fewer coarse cells.")
        return float(solver.getEigenvalue(0).real)
    finally:
        solver.destroy()
