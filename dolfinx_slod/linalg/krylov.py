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
    settled: Callable[[], bool] = lambda: True,
) -> Run:
    """Iterate from zero until the residual r is below `target`, for at `most` so many steps.

    With z for the preconditioned residual, its size is √(r·z) in CG, and ‖z‖ in GMRES. The run
    goes on beyond the target until the caller finds it `settled`. Collective.
    """
    reasons = PETSc.KSP.ConvergedReason
    sizes: list[float] = []

    def verdict(ksp: PETSc.KSP, step: int, size: float) -> int:
        sizes.append(size)
        if size == 0 or (size <= target and settled()):
            return reasons.CONVERGED_ATOL
        if size <= _DEEPEST * sizes[0]:
            return reasons.CONVERGED_RTOL
        return reasons.ITERATING if _DEEPEST * size <= sizes[0] else reasons.DIVERGED_DTOL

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
        _orthogonalize_twice(ksp)
    ksp.setTolerances(max_it=most)
    ksp.setConvergenceTest(verdict)
    ksp.setComputeSingularValues(True)
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(context)
    try:
        values = petsc.through(ksp.solve, given, solution, load, operator.dtype)
    except PETSc.Error as error:
        if error.__cause__ is not None:  # Such as Ctrl-C, in the preconditioner.
            raise error.__cause__ from None
        raise
    least = ksp.computeExtremeSingularValues()[1] if ksp.its else 1.0
    converged = ksp.getConvergedReason() == reasons.CONVERGED_ATOL
    reduction = sizes[-1] / sizes[0] if sizes and sizes[0] > 0 else 1.0
    run = Run(values, ksp.its, converged, least if least > 0 else 1.0, reduction)
    for item in (ksp, solution, given):
        item.destroy()
    return run


def _orthogonalize_twice(ksp: PETSc.KSP) -> None:
    """Near a resonance one pass of Gram and Schmidt's method is too little, and GMRES stalls."""
    ksp.setOptionsPrefix("slod_gmres_")
    database = PETSc.Options(ksp.getOptionsPrefix())
    database["ksp_gmres_cgs_refinement_type"] = "refine_ifneeded"
    ksp.setFromOptions()
    del database["ksp_gmres_cgs_refinement_type"]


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
