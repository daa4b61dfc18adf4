"""One run of PETSc's CG or GMRES, with a preconditioner that is a Python function."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.communicator import outlast_collection

#: One run gains at most this factor, beyond which its recurrence drifts from the true residual.
_DEEPEST = 1e-10
_RESTART = 200


@dataclass(frozen=True)
class Run:
    """What a run found.

    Attributes:
        solution: The solution, on the owned dofs.
        steps: How many steps it took.
        converged: Whether it reached its target.
        least: The least singular value of the preconditioned matrix that it saw; 1 without steps.
        reduction: The share of the first residual that is left.
    """

    solution: Scalars
    steps: int
    converged: bool
    least: float
    reduction: float


def run_krylov(
    operator: petsc.Operator,
    precondition: Callable[[Scalars], Scalars],
    load: Scalars,
    *,
    definite: bool,
    target: float,
    most: int,
) -> Run:
    """Iterate from zero until the residual r is below `target`, for at `most` so many steps.

    With z for the preconditioned residual, its size is √(r·z) in CG, and ‖z‖ in GMRES. Collective.
    """
    context = ArrayStep(precondition, operator.dtype)
    solution, given = operator.matrix.createVecs()
    ksp = PETSc.KSP().create(operator.matrix.comm)
    ksp.setOperators(operator.matrix)
    if definite:
        ksp.setType(PETSc.KSP.Type.CG)
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
    else:
        ksp.setType(PETSc.KSP.Type.GMRES)
        ksp.setGMRESRestart(_RESTART)
    ksp.setTolerances(rtol=_DEEPEST, atol=target, divtol=1 / _DEEPEST, max_it=most)
    ksp.setComputeSingularValues(True)
    ksp.setConvergenceHistory(1)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(context)
    try:
        values = petsc.through(ksp.solve, given, solution, load, operator.dtype)
    except PETSc.Error as error:
        if error.__cause__ is not None:  # Such as Ctrl-C, in the preconditioner.
            raise error.__cause__ from None
        raise
    least = ksp.computeExtremeSingularValues()[1] if ksp.its else 1.0
    converged = ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.CONVERGED_ATOL
    first = ksp.getConvergenceHistory().max(initial=0)
    reduction = ksp.getResidualNorm() / first if first > 0 else 1.0
    run = Run(values, ksp.its, converged, least if least > 0 else 1.0, reduction)
    for item in (ksp, solution, given):
        item.destroy()
    return run


class ArrayStep:
    """The context of a PETSc preconditioner that is a function on arrays over the owned dofs."""

    def __init__(self, step: Callable[[Scalars], Scalars], dtype: np.dtype) -> None:
        """Call `step` with arrays of this type."""
        self._step = step
        self._dtype = dtype

    def destroy(self, pc: PETSc.PC) -> None:
        """Let go of the step. This may be the last owner of PETSc objects in it."""
        outlast_collection(self._step)

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        """Take the step."""
        result.array_w[:] = self._step(petsc.array_of(load, self._dtype))
