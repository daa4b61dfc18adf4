"""The two-level preconditioner: a solve in the coarse space, and additive Schwarz for the rest.

With Q = P (PᵀAP)⁻¹ Pᵀ and the smoother S, it is Mandel's balancing preconditioner

    M⁻¹ = Q + (I − QA) S (I − AQ)

(Comm. Numer. Meth. Engrg. 9, 1993). It is definite whenever A and S are, and needs no damping. For
a residual with Qr = 0 the first coarse solve drops out, which is the variant A-DEF2 of Tang,
Nabben, Vuik and Erlangga (J. Sci. Comput. 39, 2009).
"""

from copy import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.coarse.galerkin import Galerkin
from dolfinx_slod.linalg import petsc
from dolfinx_slod.partition.broken import BrokenLayout

#: Levels of incomplete factorization by dimension, for scalar problems of lowest order. There
#: it sets up faster than exact subdomain solves and needs fewer steps; on elasticity it fails.
_FILL = {1: 1, 2: 3, 3: 1}
#: By dimension, the share of a coarse cell's width by which exact subdomains reach beyond it.
_OVERLAP = {1: 0.1, 2: 0.15, 3: 0.1}
#: A pivot below this share of the least row is a resonance of the dofs before it, and is shifted.
_LEAST_PIVOT = 1e-12


@dataclass(frozen=True)
class Smoother:
    """Additive Schwarz, by PETSc.

    Attributes:
        definite: Whether the matrix is.
        overlap: Layers of fine cells around each subdomain.
        fill: With `None`, each coarse cell is a subdomain and is solved exactly. Otherwise each
            rank is one, with an incomplete factorization of this many levels.
    """

    definite: bool
    overlap: int = 2
    fill: int | None = None

    def set_up(self, matrix: PETSc.Mat, layout: BrokenLayout) -> PETSc.PC:
        """This smoother for a matrix. Collective."""
        definite = self.definite
        pc = PETSc.PC().create(layout.comm)
        pc.setOperators(matrix)
        pc.setType(PETSc.PC.Type.ASM)
        pc.setASMType(PETSc.PC.ASMType.BASIC)
        if self.fill is None:
            prefix = "slod_schwarz_" if definite else "slod_schwarz_lu_"
            factorization = "cholesky" if definite else "lu"
            defaults: dict[str, object] = {"type": factorization, "factor_mat_ordering_type": "nd"}
            dofs = [np.sort(layout.dofs[span]) for span in layout.spans] or [layout.dofs]
            subdomains = [PETSc.IS().createGeneral(petsc.indices(d), PETSc.COMM_SELF) for d in dofs]
            pc.setASMLocalSubdomains(len(subdomains), subdomains)
        else:
            factorization = "icc" if definite else "ilu"
            prefix = f"slod_{factorization}{self.fill}_"
            defaults = {"type": factorization, "factor_levels": self.fill}
        pc.setASMOverlap(self.overlap)  # After the subdomains, which would reset it to none.
        # A subdomain that is a whole part of a pure Neumann problem is singular, hence the shift.
        defaults["factor_shift_type"] = "positive_definite" if definite else "nonzero"

        pc.setOptionsPrefix(prefix)
        database = PETSc.Options(f"{prefix}sub_pc_")  # PETSc makes the subdomain solvers later.
        for key, value in defaults.items():
            if key not in database:
                database[key] = value
                database.getString(key)  # Else PETSc reports it as unused if nothing is solved.
        pc.setUp()
        if not definite:
            _scale_pivoting(pc, matrix)
        pc.setUpOnBlocks()
        return pc


def _scale_pivoting(pc: PETSc.PC, matrix: PETSc.Mat) -> None:
    """Put the least pivot of the subdomains' LU in the units of the matrix. PETSc's is absolute."""
    sizes = abs(petsc.owned_rows(matrix)).sum(axis=1)  # The diagonal may vanish.
    least = _LEAST_PIVOT * sizes[sizes > 0].min(initial=1.0)
    for solver in pc.getASMSubKSP():
        solver.getPC().setFactorPivot(least)
        solver.getPC().setFactorShift(amount=least)


def smoothers(layout: BrokenLayout, *, definite: bool) -> list[Smoother]:
    """The smoothers to try, the cheapest first. Collective."""
    d = layout.dimension
    width = (layout.comm.allreduce(layout.node_count) / layout.coarse.count) ** (1 / d)
    overlap = max(1, round(_OVERLAP[d] * width / layout.degree))
    exact = Smoother(definite, overlap)
    if not definite:  # A subdomain may resonate, and a wider one then does not.
        return [exact, Smoother(definite, overlap + 1)]
    simple = layout.components == 1 and layout.degree == 1
    return [Smoother(definite, fill=_FILL[d]), exact] if simple else [exact]


class TwoLevel:
    """M⁻¹ on the owned dofs, for residuals that are zero at those that are held. Collective.

    Attributes:
        matrix: The fine matrix A.
        galerkin: The coarse level.
        smoother: What kind of smoother it has.
    """

    def __init__(self, matrix: petsc.Operator, galerkin: Galerkin, smoother: Smoother) -> None:
        """Set the smoother up."""
        self.matrix = matrix
        self.galerkin = galerkin
        self.smoother = smoother
        self._layout = galerkin.basis.layout
        self._schwarz = smoother.set_up(matrix.matrix, self._layout)

    def for_similar(self, matrix: petsc.Operator, galerkin: Galerkin) -> Self:
        """One for a similar operator, which shares this one's smoother."""
        other = copy(self)
        other.matrix, other.galerkin = matrix, galerkin
        return other

    def __call__(self, residual: Scalars, *, deflated: bool = False) -> Scalars:
        """M⁻¹r. A residual is `deflated` if Qr = 0."""
        rest = residual if deflated else residual - self.matrix(self.coarse(residual))
        smoothed = self.smooth(rest)
        return smoothed + self.coarse(residual - self.matrix(smoothed))

    def transposed(self, residual: Scalars) -> Scalars:
        """M⁻ᵀr, which is made of the transposes of A, Q and S as M⁻¹r is made of those."""
        matrix, layout = self.matrix, self._layout

        def coarse(load: Scalars) -> Scalars:
            broken = self.galerkin.project_transposed(layout.split_load(load))
            return layout.from_dofs.insert(broken)

        rest = residual - matrix.transposed(coarse(residual))
        smoothed = matrix.through(self._schwarz.applyTranspose, rest)
        return smoothed + coarse(residual - matrix.transposed(smoothed))

    def coarse(self, residual: Scalars) -> Scalars:
        """The coarse solution Qr."""
        broken = self.galerkin.project(self._layout.split_load(residual), exactly=True)
        return self._layout.from_dofs.insert(broken)

    def smooth(self, residual: Scalars) -> Scalars:
        """The smoothed residual Sr."""
        return self.matrix.through(self._schwarz.apply, residual)
