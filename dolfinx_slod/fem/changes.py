"""Which fine cells a change of the coefficients reaches, found without assembling."""

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Ints
from dolfinx_slod.fem.discretization import Discretization


class Snapshot:
    """A copy of the values of a form's coefficients and constants, on one rank."""

    def __init__(self, fine: Discretization) -> None:
        """Copy the present ones."""
        self._fine = fine
        self._coefficients = [function.x.array.copy() for function in fine.a.coefficients()]
        self._constants = [constant.value.copy() for constant in fine.a.constants()]

    def changed_cells(self) -> Ints | None:
        """The owned cells with a coefficient dof that differs now. Collective.

        `None` means that it may be any: a constant differs, or a function on another mesh.
        """
        fine = self._fine
        present = (constant.value for constant in fine.a.constants())
        known = all(map(np.array_equal, present, self._constants))
        changed = np.zeros(fine.geometry.count, dtype=bool)
        for function, old in zip(fine.a.coefficients(), self._coefficients, strict=True):
            differs = function.x.array != old
            if not differs.any():
                continue
            if function.function_space.mesh is not fine.space.mesh:
                known = False
                continue
            dofmap = function.function_space.dofmap
            nodes = differs.reshape(-1, dofmap.bs).any(axis=1)
            changed |= nodes[dofmap.list[: len(changed)]].any(axis=1)
        return np.flatnonzero(changed) if fine.comm.allreduce(known, op=MPI.LAND) else None
