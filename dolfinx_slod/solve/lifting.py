"""A function that takes the Dirichlet values, so that the rest has zero values."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Scalars, sum_at
from dolfinx_slod.patches.operator import BrokenOperator


@dataclass(frozen=True)
class Lifted:
    """The function `offset` + `variation`, in broken vectors.

    Attributes:
        offset: A constant: the mean of the Dirichlet values, or zero.
        variation: The rest of them, and zero at all other dofs.
        load: What the form makes of the function, on the free dofs.
    """

    offset: Scalars
    variation: Scalars
    load: Scalars


class Lifting:
    """Lifts Dirichlet values.

    The function is their mean inside, so that errors scale with their variation: a pressure of
    1e5 ± 1 is solved as accurately as one of ± 1.
    """

    def __init__(self, operator: BrokenOperator) -> None:
        """Serve this operator."""
        self._operator = operator

    def __call__(self, boundary_values: Scalars) -> Lifted:
        """Lift the values at the owned Dirichlet dofs. Collective."""
        layout = self._operator.layout
        c = layout.components
        components = layout.fixed % c
        sums = layout.comm.allreduce(sum_at(components, boundary_values, c))
        counts = layout.comm.allreduce(np.bincount(components, minlength=c))
        means = sums / np.maximum(counts, 1)
        constant_loads = self._constant_loads if means.any() else None
        if constant_loads is None:
            means[:] = 0

        variation = np.zeros(layout.dof_count, dtype=self._operator.dtype)
        variation[layout.fixed] = boundary_values - means[components]
        variation = layout.from_dofs.gather(variation)
        load = self._operator @ variation
        if constant_loads is not None:
            load += constant_loads.dot(means)
        load *= layout.sharing > 0
        return Lifted(np.tile(means, len(layout.nodes)), variation, load)

    @property
    def ignores_constants(self) -> bool:
        """Whether constants have no energy. Collective."""
        loads = self._constant_loads
        felt = loads is None or bool(loads.any())
        return not self._operator.layout.comm.allreduce(felt, op=MPI.LOR)

    @cached_property
    def _constant_loads(self) -> Scalars | None:
        """The load of each constant; `None` if a reaction term makes it nonzero all over."""
        layout = self._operator.layout
        loads = self._operator.constant_loads
        felt, size = layout.comm.allreduce(np.array([loads.any(axis=1).sum(), len(loads)]))
        return loads if 2 * felt < size else None
