"""Cell averages for piecewise constant sources, with work on the coarse scale alone."""

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.linalg.petsc import COMPLEX
from dolfinx_slod.solve.right_hand_side import Data
from dolfinx_slod.solve.solver import Solver


class AverageSolver:
    """The coarse-to-coarse solution operator. Rows are the owned cells and their components."""

    def __init__(self, solver: Solver) -> None:
        """Reduce what the null space needs to the coarse scale. Collective."""
        self._solver = solver
        self._galerkin = solver.space.galerkin
        self._problem = solver.space.problem
        self._null_space = null_space = self._problem.null_space
        self._layout = layout = self._problem.layout
        self._volumes = layout.coarse.volumes[layout.coarse.owned].repeat(layout.components)
        self._mode_integrals = layout.integration @ null_space.modes
        self._data: Scalars = np.zeros(len(layout.fixed))
        self._data_integrals: Scalars = np.zeros(len(self._volumes))

    def __call__(self, given: npt.ArrayLike, data: Scalars) -> Scalars:
        """The averages for the user's array of sources, with Dirichlet `data`. Collective."""
        sources = self._columns(given)
        self._follow(data)
        sign = self._problem.operator.traits.sign
        dtype = np.result_type(sources, self._data_integrals, self._galerkin.basis.dtype)
        result = np.empty(sources.shape, dtype=dtype)
        for k, source in enumerate(sources.T):
            result[:, k] = (self._integrals(sign * source) + self._data_integrals) / self._volumes
        return result.reshape(np.shape(given))

    def _columns(self, given: npt.ArrayLike) -> Scalars:
        """The sources, checked, with a column for each problem."""
        layout = self._layout
        shape = (len(layout),) if layout.components == 1 else (len(layout), layout.components)
        with collective(layout.comm):
            values = np.asarray(given)
            if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
                raise SLODValueError(
                    f"`sources` has the shape {values.shape}. Give one value for each owned "
                    f"coarse cell: the shape {shape}, with one more axis for several problems."
                )
            if values.dtype.kind not in "biufc"[: 4 + COMPLEX] or not np.isfinite(values).all():
                raise SLODValueError("`sources` must hold finite numbers, real if PETSc's are.")
        count = values.shape[-1] if values.ndim > len(shape) else 1
        if len(set(layout.comm.allgather(count))) > 1:
            raise SLODValueError("`sources` must have the same number of columns on all ranks.")
        return values.reshape(len(self._volumes), count)

    def _integrals(self, source: Scalars) -> Scalars:
        galerkin = self._galerkin
        load = galerkin.restrict_constants(source)
        if not self._null_space.count:
            return galerkin.basis.integrals(galerkin.solve(load))
        self._null_space.require_balance(source, tests=self._mode_integrals.T)
        net = self._layout.comm.allreduce(self._mode_integrals.T @ source)
        springs = self._solver.springs
        coefficients = galerkin.solve(load - net @ springs.loads)
        coefficients += springs.release(self._layout.comm.allreduce(springs.loads @ coefficients))
        shifts = self._layout.comm.allreduce(springs.loads @ coefficients)
        motion = self._null_space.compliance @ net - shifts
        return galerkin.basis.integrals(coefficients) + self._mode_integrals @ motion

    def _follow(self, data: Scalars) -> None:
        """Find what the Dirichlet data adds. That takes a fine-scale solve whenever it changes."""
        layout = self._layout
        if not layout.comm.allreduce(np.array_equal(data, self._data), op=MPI.LAND):
            solution = self._solver.solve(Data(np.zeros((1, layout.dof_count)), data))
            self._data_integrals = layout.integration @ layout.from_dofs.gather(solution.values[0])
            self._data = data
