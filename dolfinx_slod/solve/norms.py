"""The two sizes that errors are measured by: the norm, and the largest value.

The norm alone would mislead. A Robin or penalty term can fill it, and it hardly sees a region
where the coefficient is tiny. So errors are also held against the span of the solution's values.

Components may have different units, so their sizes are never added. *Sizes* are an array with a
column for each component: its first row has the norm of the component's field (see `Coupling`),
and its second row has a size of the component's values.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars, ratios
from dolfinx_slod.fem import components
from dolfinx_slod.linalg.loops import weighted_sizes
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.right_hand_side import RightHandSide

#: The rounding errors of a stored solution, as shares of its magnitudes.
ROUNDING = np.array([[2e-16], [1e-15]])
#: A norm or a span below this share of the magnitudes is none. The span has the wider margin,
#: since a solve amplifies the rounding errors of its load.
NOISE = np.array([[2e-14], [1e-11]])


class Norms:
    """Measures functions on the owned dofs. Every method is collective.

    Attributes:
        coupling: How the components act on each other.
        diagonal: A positive size for each dof: if the form is definite, its matrix's diagonal.
        inverse_diagonal: Its inverse at the free dofs, and zero at the others.
    """

    def __init__(self, operator: BrokenOperator) -> None:
        """Measure by this operator's norm."""
        self._operator = operator
        self._layout = layout = operator.layout
        self._comm = layout.comm
        self.coupling = operator.coupling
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

    def total(self, values: Scalars) -> float:
        """The norm of a function, over all its fields together."""
        squares = self._norm(values) ** 2 / self.coupling.fields.sum(axis=1)
        return float(np.sqrt(squares.sum()))

    def of_error(self, error: Scalars, forces: Scalars | None = None) -> Floats:
        """The norms and the largest moduli of a function, whose `forces` may be known."""
        return np.array([self._norm(error, forces), self.largest(error)])

    def of_solution(
        self, values: Scalars, rhs: RightHandSide | None = None, forces: Scalars | None = None
    ) -> Floats:
        """The norms and the spans of a solution, whose `forces` may be known.

        The norm is also taken without the offset of the `rhs`, and the lesser counts. A span is
        at least what the other components pass on. A constant has no span, and a rigid motion no
        energy: their magnitudes then stand in. A component that the `rhs` leaves at zero is
        known exactly, so its sizes are infinite.
        """
        if forces is None and self._operator.traits.definite:
            forces = self.forces(values)
        norm = self._norm(values, forces)
        if rhs is not None and rhs.lifting.offset_load is not None:
            varying = values - np.tile(rhs.lifting.offset, self._layout.node_count)
            if forces is not None:
                forces = forces - self._layout.from_dofs.add(rhs.lifting.offset_load)
            norm = np.minimum(norm, self._norm(varying, forces))
        sizes = np.array([norm, self.coupling.spread(self.spans(values))])
        magnitudes = self.magnitudes(values)
        sizes = np.where(sizes > NOISE * magnitudes, sizes, magnitudes)
        return sizes if rhs is None else np.where(rhs.driven, sizes, np.inf)

    def of_residual(self, residual: Scalars) -> Floats:
        """What a step of Jacobi's method makes of a residual. The error is larger than this."""
        squares, peaks = self._weighted(residual, self.inverse_diagonal)
        self._comm.Allreduce(MPI.IN_PLACE, peaks, op=MPI.MAX)
        return np.array([self._roots(squares), peaks])

    def magnitudes(self, values: Scalars) -> Floats:
        """The sizes that a function would have if its values had random signs."""
        squares, _ = self._weighted(values, self._weights)
        return np.array([self._roots(squares), self.coupling.spread(self.largest(values))])

    def work(self, values: Scalars, forces: Scalars) -> Floats:
        """For each component, the root of the work that some forces do on its field."""
        c = self._layout.components
        return self._roots(np.array([np.vdot(values[k::c], forces[k::c]).real for k in range(c)]))

    def spans(self, values: Scalars) -> Floats:
        """The range of each component."""
        return components.spans(self._comm, values, self._layout.components)

    def largest(self, values: Scalars) -> Floats:
        """The largest modulus of each component."""
        return components.largest(self._comm, values, self._layout.components)

    def _norm(self, values: Scalars, forces: Scalars | None = None) -> Floats:
        if forces is None or not self._operator.traits.definite:
            values = self._layout.from_dofs.gather(values)
            forces = self._operator.apply_norm(values)
        return self.work(values, forces)

    def _weighted(self, x: Scalars, weights: Floats) -> Floats:
        """This rank's Σ w |x|² and largest w |x|, for each component."""
        c = self._layout.components
        return np.hstack([weighted_sizes(x[k::c], weights[k::c]) for k in range(c)])

    def _roots(self, squares: Floats) -> Floats:
        """The roots of the sums over all ranks, and over the components of each field."""
        return np.sqrt(np.abs(self.coupling.fields @ self._comm.allreduce(squares)))


def worst(errors: Floats, sizes: Floats) -> Floats:
    """The largest relative errors of any component: one in the norm, and one in the values."""
    return ratios(errors, sizes).max(axis=-1)
