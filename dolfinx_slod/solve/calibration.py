"""What the iteration has set up and measured for one operator, carried over to a similar one.

Let S be the smoother. For residuals r that are orthogonal to the space, the least eigenvalue of
the preconditioned matrix is λ = min (r·S⁻¹r) / (r·A⁻¹r). Those residuals depend on the basis
alone. So with the same basis and a new operator B ≥ αA, the smoother βS has a least eigenvalue of
at least λα / β. That B ≥ αA is proved element by element. Any β is safe, and that of B ≤ βA is apt.
"""

from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.fem import checks
from dolfinx_slod.patches.operator import BrokenOperator

#: The largest β / α. The steps grow by its root at worst, and a new calibration costs about as
#: much as two further solves.
_WIDEST = 10.0
#: α is tried this far below the least ratio of diagonal entries, to stay clear of rounding error.
_MARGIN = 0.99


@dataclass(frozen=True)
class Calibration:
    """A smoother, and how well it does together with one basis.

    Attributes:
        operator: The A that both were made for.
        smoother: Applies S⁻¹.
        weakest: The λ for A.
        least: The α for the present operator.
        most: Its β.
    """

    operator: BrokenOperator
    smoother: PETSc.PC
    weakest: float
    least: float = 1.0
    most: float = 1.0

    def carried_to(self, operator: BrokenOperator) -> "Calibration | None":
        """The same for another operator of the same kind, if that is near enough. Collective."""
        if not operator.traits.definite:
            return None
        comm = operator.layout.comm
        old = self.operator.matrices.diagonal(axis1=1, axis2=2)
        new = operator.matrices.diagonal(axis1=1, axis2=2)
        ratios = new[old > 0] / old[old > 0]
        lowest = _MARGIN * comm.allreduce(ratios.min(initial=np.inf), op=MPI.MIN)
        most = comm.allreduce(ratios.max(initial=0), op=MPI.MAX)
        if lowest < most / _WIDEST:
            return None

        # The diagonal tells α if each element matrix was scaled, but not if only one term was.
        for least in (lowest, most / _WIDEST):
            _, bounded = checks.classify(operator.matrices - least * self.operator.matrices)
            if comm.allreduce(bounded, op=MPI.LAND):
                return replace(self, least=least, most=most)
        return None
