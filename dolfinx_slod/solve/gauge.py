"""The two sizes that errors are measured by: the norm, and the largest value.

The norm alone would mislead. A Robin or penalty term can fill it, and it hardly sees a region
where the coefficient is tiny. So errors are also held against the span of the solution's values.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.loops import SymmetricMatrix, weighted_sizes
from dolfinx_slod.patches.operator import BrokenOperator

#: A squared norm is a sum that cancels, and means nothing below this share of its terms.
_CANCELLED = 1e-16
#: A solution that varies by less than this share of its values counts as constant.
_CONSTANT = 1e-6
#: So many products with the element matrices take about as long as summing them.
_BEFORE_SUMMING = 24


class Gauge:
    """Measures functions and residuals. Each result is a pair: norm, then values. Collective."""

    def __init__(self, operator: BrokenOperator) -> None:
        """Measure by this operator's norm."""
        self._operator = operator
        self._layout = layout = operator.layout
        terms = operator.diagonal
        if not operator.traits.definite:  # Then boundary terms are no part of the norm.
            terms = layout.sum_at_dofs(operator.norms.diagonal(axis1=1, axis2=2))
        self._terms = _CANCELLED * terms * layout.shares
        #: The operator's diagonal at the owned dofs; zero at those that are held.
        self.diagonal = layout.from_dofs.insert(operator.diagonal * (layout.sharing > 0))
        self._inverse = 1 / np.where(self.diagonal > 0, self.diagonal, np.inf)
        self._products = 0

    def forces(self, values: Scalars) -> Scalars:
        """The operator applied to a broken function, up to rounding errors. Not collective.

        In a long series of solves it sums the element matrices, which halves the time.
        """
        self._products += 1
        simple = self._operator.traits.definite and not np.iscomplexobj(values)
        summed = simple and self._products > _BEFORE_SUMMING
        return self._summed @ values if summed else self._operator @ values

    def error(self, error: Scalars) -> Floats:
        """The norm and the largest modulus of a function on the owned dofs."""
        values = self._layout.from_dofs.gather(error)
        square = self._layout.comm.allreduce(np.vdot(values, self._norm_forces(values)).real)
        return np.array([np.sqrt(abs(square)), self.largest(error)])

    def solution(
        self, varying: Scalars, offset: Scalars | None, forces: Scalars | None = None
    ) -> Floats:
        """The norm and the span of the broken function `offset` + `varying`.

        The norm is also taken without the offset, and the lesser counts. `forces`, if known, are
        the operator applied to `varying`.
        """
        values = varying if offset is None else varying + offset
        norm = self._norm(varying, forces)
        if offset is not None:
            constant = np.resize(offset[: self._layout.components], self._layout.components)
            more = None if forces is None else forces + self._operator.constant_loads.dot(constant)
            norm = min(norm, self._norm(values, more))
        parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
        ends = np.array([[p.max(initial=-np.inf), -p.min(initial=np.inf)] for p in parts])
        self._layout.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        return np.array([norm, max(ends.sum(axis=1).max(), _CONSTANT * np.abs(ends).max())])

    def residual(self, residual: Scalars) -> Floats:
        """What a step of Jacobi's method makes of a residual: a cheap hint of the error."""
        (square,), (peak,) = weighted_sizes(residual, self._inverse)
        comm = self._layout.comm
        return np.array([np.sqrt(comm.allreduce(square)), comm.allreduce(peak, op=MPI.MAX)])

    def largest(self, values: Scalars) -> float:
        """The largest modulus on any rank."""
        return self._layout.comm.allreduce(float(np.abs(values).max(initial=0)), op=MPI.MAX)

    def _norm(self, values: Scalars, forces: Scalars | None) -> float:
        if forces is None or not self._operator.traits.definite:
            forces = self._norm_forces(values)
        sums = np.array([np.vdot(values, forces).real, *weighted_sizes(values, self._terms)[0]])
        return float(np.sqrt(self._layout.comm.allreduce(sums).max()))

    def _norm_forces(self, values: Scalars) -> Scalars:
        definite = self._operator.traits.definite
        return self.forces(values) if definite else self._operator.norm_matrix @ values

    @cached_property
    def _summed(self) -> SymmetricMatrix:
        size = len(self._layout.dofs)
        return SymmetricMatrix(self._operator.matrix.summed(np.arange(size), size))


def ratios(errors: Floats, sizes: Floats) -> Floats:
    """The errors over the sizes, where no error in nothing counts as none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0, errors / sizes)
