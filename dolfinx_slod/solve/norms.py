"""The two sizes that errors are measured by: the norm, and the largest value.

The norm alone would mislead. A Robin or penalty term can fill it, and it hardly sees a region
where the coefficient is tiny. So errors are also held against the span of the solution's values.
"""

from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.loops import weighted_sizes
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.right_hand_side import Lifting

#: The rounding errors of a stored solution, as shares of its magnitudes.
ROUNDING = np.array([2e-16, 1e-15])
#: A norm or a span below this share of the magnitudes is none. The span has the wider margin,
#: since a solve amplifies the rounding errors of its load.
NOISE = np.array([2e-14, 1e-11])


class Norms:
    """Measures functions on the owned dofs. A result is a pair: norm, then values. Collective.

    Attributes:
        diagonal: A positive size for each dof: if the form is definite, its matrix's diagonal.
        inverse_diagonal: Its inverse at the free dofs, and zero at the others.
    """

    def __init__(self, operator: BrokenOperator) -> None:
        """Measure by this operator's norm."""
        self._operator = operator
        self._layout = layout = operator.layout
        self._comm = layout.comm
        self.diagonal = diagonal = layout.from_dofs.insert(operator.diagonal)
        self._weights = diagonal
        if not operator.traits.definite:  # Then boundary terms are no part of the norm.
            weights = layout.sum_at_dofs(operator.norms.diagonal(axis1=1, axis2=2))
            self._weights = layout.from_dofs.insert(weights)
        self.inverse_diagonal = 1 / np.where(diagonal > 0, diagonal, np.inf)
        self.inverse_diagonal[layout.held] = 0

    def forces(self, values: Scalars) -> Scalars:
        """The load that the form makes of a function, with the reactions at the Dirichlet dofs."""
        scatter = self._layout.from_dofs
        return scatter.add(self._operator.apply(scatter.gather(values)))

    def of_error(self, error: Scalars, forces: Scalars | None = None) -> Floats:
        """The norm and the largest modulus of a function, whose `forces` may be known."""
        return np.array([self._norm(error, forces), self.largest(error)])

    def of_solution(
        self, values: Scalars, lifting: Lifting | None = None, forces: Scalars | None = None
    ) -> Floats:
        """The norm and the span of a solution, whose `forces` may be known.

        The norm is also taken without the offset of a `lifting`, and the lesser counts. A
        constant has no span, and a rigid motion no energy: their magnitudes then stand in.
        """
        if forces is None and self._operator.traits.definite:
            forces = self.forces(values)
        norm = self._norm(values, forces)
        if lifting is not None and lifting.offset_load is not None:
            varying = values - np.tile(lifting.offset, self._layout.node_count)
            if forces is not None:
                forces = forces - self._layout.from_dofs.add(lifting.offset_load)
            norm = min(norm, self._norm(varying, forces))
        sizes = np.array([norm, self.span(values)])
        magnitudes = self.magnitudes(values)
        return np.where(sizes > NOISE * magnitudes, sizes, magnitudes)

    def of_residual(self, residual: Scalars) -> Floats:
        """What a step of Jacobi's method makes of a residual. The error is larger than this."""
        (square,), (peak,) = weighted_sizes(residual, self.inverse_diagonal)
        square = self._comm.allreduce(square)
        return np.array([np.sqrt(square), self._comm.allreduce(peak, op=MPI.MAX)])

    def magnitudes(self, values: Scalars) -> Floats:
        """The sizes that a function would have if its values had random signs."""
        (square,), _ = weighted_sizes(values, self._weights)
        return np.array([np.sqrt(self._comm.allreduce(square)), self.largest(values)])

    def span(self, values: Scalars) -> float:
        """The range of the real parts, or of the imaginary ones if that is wider."""
        parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        ends = np.array([[p.max(initial=-np.inf), -p.min(initial=np.inf)] for p in parts])
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return float(ends.sum(axis=1).max())

    def largest(self, values: Scalars) -> float:
        """The largest modulus on any rank."""
        return self._comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)

    def _norm(self, values: Scalars, forces: Scalars | None = None) -> float:
        if forces is None or not self._operator.traits.definite:
            values = self._layout.from_dofs.gather(values)
            forces = self._operator.apply_norm(values)
        return float(np.sqrt(abs(self._comm.allreduce(np.vdot(values, forces).real))))


def ratios(errors: npt.ArrayLike, sizes: npt.ArrayLike) -> Any:
    """The errors over the sizes, where no error in nothing counts as none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.equal(errors, 0), 0, np.divide(errors, sizes))
