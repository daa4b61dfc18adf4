"""The fine linear system as DOLFINx's `LinearProblem` shows it. The library itself needs none."""

import dolfinx.fem.petsc
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.forms import Condition


class FineSystem:
    """The compiled form, the matrix and the lifted load, each made when first asked for.

    Attributes:
        ksp: A record of the last solve. Once there is a matrix, that is its operator.
    """

    def __init__(self, fine: Discretization, u: fem.Function, prefix: str) -> None:
        """Serve a problem whose solution is `u`. Every method is collective."""
        self._u = u
        self._prefix = prefix
        self.ksp = PETSc.KSP().create(fine.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setType(PETSc.KSP.Type.GMRES)
        self.follow(fine)

    def follow(self, fine: Discretization) -> None:
        """Start again, with the form of `fine`."""
        self._fine = fine
        self._form: fem.Form | None = None
        self._pair: tuple[PETSc.Mat, PETSc.Vec] | None = None

    @property
    def form(self) -> fem.Form:
        """The compiled bilinear form."""
        if self._form is None:
            self._form = self._fine.compile(self._fine.a)
        return self._form

    def record(
        self, *, converged: bool, steps: int = 0, error: float | None = None, residual: float = 0.0
    ) -> None:
        """Note how a solve went."""
        reasons = PETSc.KSP.ConvergedReason
        success = reasons.CONVERGED_ITS if error is None else reasons.CONVERGED_RTOL
        self.ksp.setConvergedReason(success if converged else reasons.DIVERGED_BREAKDOWN)
        self.ksp.setIterationNumber(steps)
        self.ksp.setResidualNorm(residual)

    def assembled(
        self, load: fem.Form | PETSc.Vec, bcs: list[Condition]
    ) -> tuple[PETSc.Mat, PETSc.Vec]:
        """The matrix and the vector, assembled now if this is the first call."""
        if self._pair is None:
            matrix = dolfinx.fem.petsc.create_matrix(self.form)
            self._pair = matrix, self._u.x.petsc_vec.duplicate()
            for item, name in zip(self._pair, "Ab", strict=True):
                item.setOptionsPrefix(f"{self._prefix}{name}_")
            self.refresh(load, bcs)
            self.ksp.setOperators(matrix)
        return self._pair

    def refresh(self, load: fem.Form | PETSc.Vec, conditions: list[Condition]) -> None:
        """Fill the matrix and the vector with the present values, if they have been asked for."""
        if self._pair is None:
            return
        bcs = [bc for bc in conditions if isinstance(bc, fem.DirichletBC)]
        matrix, vector = self._pair
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, self.form, bcs=bcs)
        matrix.assemble()

        with vector.localForm() as entries:
            entries.set(0)
        if isinstance(load, PETSc.Vec):
            vector.array_w[:] = load.array_r
        else:
            dolfinx.fem.petsc.assemble_vector(vector, load)
        dolfinx.fem.petsc.apply_lifting(vector, [self.form], bcs=[bcs])
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(vector, bcs)
