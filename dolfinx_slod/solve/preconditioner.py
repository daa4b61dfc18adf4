"""Two levels: a solve in the space, and a smoother for what the space does not hold."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.krylov import ArrayStep
from dolfinx_slod.partition.broken import BrokenLayout


@dataclass(frozen=True)
class Smoother:
    """Additive Schwarz.

    Attributes:
        overlap: Layers of fine cells around each subdomain.
        fill: With `None`, each coarse cell is a subdomain and is solved exactly. Otherwise each
            rank is one, with an incomplete Cholesky factorization of this many levels.
    """

    overlap: int = 2
    fill: int | None = None

    def configure(self, pc: PETSc.PC, layout: BrokenLayout, *, definite: bool) -> None:
        """Make `pc` this smoother."""
        pc.setASMType(PETSc.PC.ASMType.BASIC)
        if self.fill is None:
            prefix = "slod_schwarz_" if definite else "slod_schwarz_lu_"
            factorization = "cholesky" if definite else "lu"
            defaults: dict[str, object] = {"type": factorization, "factor_mat_ordering_type": "nd"}
            dofs = [np.sort(layout.dofs[span]) for span in layout.spans] or [layout.dofs]
            subdomains = [PETSc.IS().createGeneral(petsc.indices(d), PETSc.COMM_SELF) for d in dofs]
            pc.setASMLocalSubdomains(len(subdomains), subdomains)
        else:
            prefix = f"slod_icc{self.fill}_"
            defaults = {"type": "icc", "factor_levels": self.fill}
        pc.setASMOverlap(self.overlap)  # After the subdomains, which would reset it to none.
        # A subdomain that is a whole part of a pure Neumann problem is singular, hence the shift.
        defaults["factor_shift_type"] = "positive_definite" if definite else "nonzero"

        pc.setOptionsPrefix(prefix)
        database = PETSc.Options(f"{prefix}sub_pc_")  # PETSc makes the subdomain solvers later.
        for key, value in defaults.items():
            if key not in database:
                database[key] = value
                database.getString(key)  # Else PETSc reports it as unused if nothing is solved.


def configure_two_levels(
    pc: PETSc.PC, coarse: Callable[[Scalars], Scalars], layout: BrokenLayout, *, definite: bool
) -> None:
    """Compose coarse solve, Schwarz, coarse solve. That is symmetric, and needs no damping."""
    pc.setType(PETSc.PC.Type.NONE)  # Forget what an earlier call composed.
    pc.setType(PETSc.PC.Type.COMPOSITE)
    pc.setCompositeType(PETSc.PC.CompositeType.SYMMETRIC_MULTIPLICATIVE)
    pc.addCompositePCType(PETSc.PC.Type.PYTHON)
    pc.addCompositePCType(PETSc.PC.Type.ASM)
    pc.getCompositePC(0).setPythonContext(ArrayStep(coarse, PETSc.ScalarType))
    Smoother().configure(pc.getCompositePC(1), layout, definite=definite)
