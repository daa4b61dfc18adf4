"""The two-level preconditioner as a PC in the user's own KSP."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.coarse.assembled import project_matrix
from dolfinx_slod.coarse.galerkin import Galerkin
from dolfinx_slod.coarse.matrices import fine_matrix
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.communicator import collect_garbage
from dolfinx_slod.partition.exchange import ownership
from dolfinx_slod.solve.preconditioner import TwoLevel
from dolfinx_slod.solve.solver import Solver

#: A matrix that differs from the space's own by less than this share is that matrix.
_SAME = 1e-12


class TwoLevelContext:
    """The context of a Python PC. It has no `destroy`, for the reason given in `petsc.Shell`.

    Both levels are made of the matrix that the PC has, whenever that or the space has changed. So
    the preconditioner is definite and well scaled for any matrix of the space's kind.
    """

    _two_level: TwoLevel

    def __init__(self, solver: Callable[[], Solver]) -> None:
        """Precondition with the space of whichever `solver` is present."""
        self._present = solver
        self._solver: Solver | None = None

    def install(self, pc: PETSc.PC) -> None:
        """Make this the context of a PC."""
        pc.setType(PETSc.PC.Type.NONE)  # So that it is set up anew.
        pc.setType(PETSc.PC.Type.PYTHON)
        pc.setPythonContext(self)

    def setUp(self, pc: PETSc.PC) -> None:
        """PETSc's call, when the matrix has changed."""
        solver = self._present()
        problem = solver.space.problem
        layout = problem.layout
        operator = problem.operator
        given = pc.getOperators()[1]
        if given.size != (problem.fine.total_dofs,) * 2:
            raise SLODValueError(
                f"The PC has a matrix of size {given.size}, and the space has "
                f"{problem.fine.total_dofs} fine dofs. Give it a matrix on the space of `a`; "
                "DOLFINx's own know nothing of a PeriodicBC."
            )
        collect_garbage(layout.comm)
        converted = given.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        matrix = petsc.moved(converted, layout.comm)
        converted.destroy()  # No clean-up of ours reaches the user's communicator.
        diagonal = petsc.Operator(matrix, operator.dtype).diagonal()[layout.held]
        self._held_diagonal = np.where(diagonal == 0, 1, diagonal)

        # Bring the matrix into the form of the space's own: positive, regular, and 1 where held.
        factors = matrix.createVecLeft()
        factors.array_w[:] = self._factors = operator.traits.factors(layout.dof_count)
        matrix.diagonalScale(factors)
        if problem.null_space.count:
            matrix.axpy(1, fine_matrix(problem.null_space.regularized) - fine_matrix(operator))
        first = ownership(layout.comm, layout.dof_count)[layout.comm.rank]
        matrix.zeroRowsColumns(petsc.indices(first + layout.held))

        own = solver.system.two_level
        present = petsc.Operator(matrix, operator.dtype)
        x = np.cos(np.arange(layout.dof_count) ** 2.0)
        forces, sizes = present(x), present.diagonal()

        def agrees(other: Scalars) -> bool:
            same = np.all(np.abs(forces - other) <= _SAME * np.abs(sizes))
            return layout.comm.allreduce(bool(same), op=MPI.LAND)

        self._two_level = own
        if not agrees(own.matrix(x)):
            positive = layout.comm.allreduce(bool(np.all(sizes.real > 0)), op=MPI.LAND)
            definite = operator.traits.definite and positive and agrees(present.transposed(x))
            traits = replace(operator.traits, definite=definite)
            basis = solver.space.basis
            reduced = project_matrix(basis, matrix, operator.dtype, conjugate=traits.hermitian)
            smoother = replace(own.smoother, definite=definite)
            self._two_level = TwoLevel(present, Galerkin(basis, reduced, traits), smoother)
        self._solver = solver

    def apply(self, pc: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call, for each residual."""
        self._apply(lambda r: self._two_level(self._factors * r), pc, given, result)

    def applyTranspose(self, pc: PETSc.PC, given: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc's call in an adjoint solve."""
        self._apply(lambda r: self._factors * self._two_level.transposed(r), pc, given, result)

    def _apply(
        self,
        operation: Callable[[Scalars], Scalars],
        pc: PETSc.PC,
        given: PETSc.Vec,
        result: PETSc.Vec,
    ) -> None:
        solver = self._present()
        if solver is not self._solver:
            self.setUp(pc)
        held = solver.space.problem.layout.held
        residual = given.array_r.copy()
        residual[held] = 0
        values = operation(residual)
        values[held] = given.array_r[held] / self._held_diagonal
        result.array_w[:] = values
