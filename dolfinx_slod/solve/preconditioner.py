"""Balanced two-level Schwarz: coarse solve, solves on overlapping subdomains, coarse solve."""

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.linalg.communicator import outlast_collection
from dolfinx_slod.solve.galerkin import GalerkinSystem

#: Layers of fine cells around each subdomain. The second saves a fifth of the iterations.
_OVERLAP = 2


def configure(pc: PETSc.PC, system: GalerkinSystem, fill: int | None = None) -> None:
    """Compose the preconditioner. It is symmetric, and definite without any damping.

    Args:
        pc: What to configure.
        system: The coarse level.
        fill: With `None`, each coarse cell is a subdomain and is solved exactly. Otherwise each
            rank is one, with an incomplete factorization of this many levels.
    """
    pc.setType(PETSc.PC.Type.NONE)  # Forget what an earlier call composed.
    pc.setType(PETSc.PC.Type.COMPOSITE)
    pc.setCompositeType(PETSc.PC.CompositeType.SYMMETRIC_MULTIPLICATIVE)
    pc.addCompositePCType(PETSc.PC.Type.PYTHON)
    pc.addCompositePCType(PETSc.PC.Type.ASM)
    coarse, schwarz = pc.getCompositePC(0), pc.getCompositePC(1)
    coarse.setPythonContext(_CoarseStep(system))
    schwarz.setASMType(PETSc.PC.ASMType.BASIC)
    schwarz.setASMOverlap(_OVERLAP)

    # A subdomain that is a whole part of a pure Neumann problem is singular, hence the shift.
    defaults: dict[str, object] = {"sub_pc_factor_shift_type": "positive_definite"}
    if fill is None:
        prefix = "slod_schwarz_"
        defaults |= {"sub_pc_type": "cholesky", "sub_pc_factor_mat_ordering_type": "nd"}
        dofs = [np.sort(cell.dofs).tolist() for cell in system.basis.cells] or [[]]
        subdomains = [PETSc.IS().createGeneral(indices, PETSc.COMM_SELF) for indices in dofs]
        schwarz.setASMLocalSubdomains(len(subdomains), subdomains)
    else:
        prefix = f"slod_icc{fill}_"
        defaults |= {"sub_pc_type": "icc", "sub_pc_factor_levels": fill}
    schwarz.setOptionsPrefix(prefix)
    database = PETSc.Options(prefix)  # PETSc makes the subdomain solvers later, from here.
    for key, value in defaults.items():
        if key not in database:
            database[key] = value
            database.getString(key)  # Else PETSc reports it as unused if nothing is ever solved.


class _CoarseStep:
    """P (PᵀAP)⁻¹ Pᵀ from the dense blocks, so that no sparse P need be stored."""

    def __init__(self, system: GalerkinSystem) -> None:
        self._system = system

    def destroy(self, pc: PETSc.PC) -> None:
        outlast_collection(self._system)  # This may be its last owner.

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, result: PETSc.Vec) -> None:
        cells, values = self._system.basis.cells, load.array_r

        def project(part: np.ndarray) -> np.ndarray:
            return cells.from_dofs.insert(self._system.project(cells.split_load(part)))

        result.array_w[:] = project(values.real)
        if np.iscomplexobj(values):
            result.array_w[:] += 1j * project(values.imag)
