"""Solving with a built basis: Galerkin or collocation, correctors, and iteration."""

from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.direct import CoarseSolver
from dolfinx_slod.options import SolverOptions
from dolfinx_slod.solve.basis import Basis, split_keys
from dolfinx_slod.solve.correctors import Correction, Correctors
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.galerkin import GalerkinSystem
from dolfinx_slod.solve.iteration import FineIteration
from dolfinx_slod.solve.loads import SourceFit

#: An estimate stops once what is missing is at most this multiple of the squared error found,
#: so it lies between 1/√2 of the true error and the true error.
_ESTIMATE_SLACK = 1.0
#: Relative errors below this are rounding error.
_ROUNDING = 1e-14


class Solver:
    """Everything that is done with a basis. Arrays are over the owned dofs; all is collective.

    Attributes:
        basis: The basis.
        floating: The kernel of the form.
        layers: Layers of each owned cell's patch.
        system: The coarse system.
    """

    def __init__(
        self,
        basis: Basis,
        floating: Floating,
        layers: Ints,
        options: SolverOptions,
        tol: float | None,
    ) -> None:
        """Factorize the coarse system. Corrections are improved to `tol`, where there is one."""
        self.basis, self.floating, self.layers = basis, floating, layers
        self._cells, self._options, self._tol = basis.cells, options, tol
        self.system = GalerkinSystem(basis, floating, options)
        self._correctors = Correctors(basis.cells, layers)

    def solve(
        self,
        load: Floats,
        boundary_values: Floats,
        *,
        collocation: bool = False,
        rtol: float | None = None,
    ) -> Floats:
        """The solution for a load on the free dofs, with these values at the Dirichlet dofs."""
        cells = self._cells
        load, broken = self._balanced(load)
        sources, remainder, rough = self._fit(load)
        correction: Correction | None = None
        if cells.comm.allreduce(bool(rough.any() or boundary_values.any()), op=MPI.LOR):
            takes = np.repeat(rough, np.diff(cells.starts)).astype(float)
            remainder *= takes / np.maximum(cells.from_dofs.gather(cells.from_dofs.add(takes)), 1)
            correction = self._correctors(remainder, boundary_values)
            broken, sources = broken - correction.load, sources - correction.sources
            rtol = rtol or self._tol  # The build has vouched for piecewise constants only.

        if collocation:
            values = self.basis.prolong(self._collocate(sources))
        else:
            values = self.system.project(broken)
        if correction is not None:
            values += correction.values
        if rtol is not None:
            residual, energy = self._residual(load, values)
            error, _ = self.iteration.error(residual, lambda found: rtol**2 * max(energy, found))
            values += cells.from_dofs.gather(error)
        solution = cells.from_dofs.insert(self.floating.centred(values))
        solution[cells.fine.fixed] = boundary_values
        return solution

    def estimate(self, load: Floats, boundary_values: Floats, solution: Floats) -> float:
        """The relative energy error of an approximate `solution`."""
        cells = self._cells
        load, lifted = self._balanced(load)[0], solution.copy()
        lifted[cells.fine.fixed] = boundary_values
        residual, energy = self._residual(
            load, self.floating.relaxed(cells.from_dofs.gather(lifted))
        )
        error, square = self.iteration.error(
            residual, lambda found: _ESTIMATE_SLACK * found + _ROUNDING**2 * energy
        )
        fine = lifted + error
        size = self._energy(cells.from_dofs.gather(fine))
        if cells.comm.allreduce(bool(np.any(lifted != solution)), op=MPI.LOR):
            square = self._energy(cells.from_dofs.gather(fine - solution))
        return float(np.sqrt(square / size)) if size > 0 else np.inf if square > 0 else 0.0

    @cached_property
    def iteration(self) -> FineIteration:
        """CG on the fine problem, set up at first use."""
        return FineIteration(self.system, self.floating)

    @cached_property
    def _fit(self) -> SourceFit:
        return SourceFit(self._cells)

    @cached_property
    def _collocate(self) -> CoarseSolver:
        """Remark 5.1: expands a piecewise constant source in the sources of the basis."""
        needed = self._cells.layout.count * self._cells.components
        added = np.any(split_keys(self.basis.keys)[1] >= self._cells.components)
        if self._cells.comm.allreduce(bool(added), op=MPI.LOR) or self.basis.dim != needed:
            raise SLODValueError(
                "Collocation needs exactly one basis function per coarse cell and component, "
                "which this space has not: `tol` has enriched it, or some cells lie "
                "wholly under a Dirichlet condition. Use variant='galerkin'."
            )
        return CoarseSolver(self.basis.sources.matrix, self._options, symmetric=False)

    def _balanced(self, load: Floats) -> tuple[Floats, Floats]:
        """The load, made compatible with floating parts: on the owned dofs, and broken."""
        broken = self.floating.balanced(self._cells.split_load(load))
        return self._cells.from_dofs.add(broken) if self.floating.count else load, broken

    def _residual(self, load: Floats, values: Floats) -> tuple[Floats, float]:
        """The residual of a broken function on the free dofs, and its squared energy."""
        cells = self._cells
        forces = cells.multiply(values)
        residual = load - cells.from_dofs.add(forces)
        residual[cells.fine.fixed] = 0
        return residual, abs(cells.comm.allreduce(values @ forces))

    def _energy(self, values: Floats) -> float:
        values = self.floating.relaxed(values)
        return abs(self._cells.comm.allreduce(values @ self._cells.multiply(values)))
