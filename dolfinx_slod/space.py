"""The coarse space: built once, then used for many solves."""

import logging
import os
import time
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Self

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_slod.analysis import diagnostics
from dolfinx_slod.arrays import Floats
from dolfinx_slod.construct.pipeline import build
from dolfinx_slod.errors import (
    SLODError,
    SLODValueError,
    SLODWarning,
    collective,
    require_choice,
    require_integer,
)
from dolfinx_slod.fem.discretization import FineProblem, Load
from dolfinx_slod.fem.forms import require_space
from dolfinx_slod.io.saved import reading, writing
from dolfinx_slod.linalg import petsc
from dolfinx_slod.methods.harmonics import RandomHarmonics, SteklovHarmonics
from dolfinx_slod.options import Options, SolverOptions, checked_tolerance
from dolfinx_slod.partition.labels import Coarse
from dolfinx_slod.partition.layout import Partition
from dolfinx_slod.resources import blas_threads, describe_bytes
from dolfinx_slod.solve import preconditioner
from dolfinx_slod.solve.averages import AverageSolver
from dolfinx_slod.solve.galerkin import DEPENDENCE_CURE
from dolfinx_slod.solve.solver import Solver

logger = logging.getLogger("dolfinx_slod")

#: Sources whose Riesz bounds are further apart than this are dependent to working precision.
_RIESZ_RATIO = 1e-13


class SLODSpace:
    """A small space, adapted to a symmetric positive definite form, that solves its problems.

    Each basis function φ is the response of a patch of coarse cells to a piecewise constant
    source g, chosen so that almost no flux leaves the patch. The energy error of a solution is
    the sum of a localization error, which falls super-exponentially with `layers`, and of a
    term of order H² for sources that are not constant on the coarse cells.

    The space is a snapshot of `a` and of the set of Dirichlet dofs. Loads and Dirichlet values
    may change between solves. Under MPI, call every member on all ranks.

    Args:
        a: A bilinear UFL form on a continuous Lagrange space, scalar or vector-valued.
        bcs: Dirichlet conditions.
        coarse: The coarse cells, as one of: a tuple, for that many boxes along each axis of the
            bounding box; an `int`, for about that many compact, connected agglomerates; a
            `Mesh`, whose cells take the fine cells whose midpoints they hold; cell `MeshTags`
            or an integer array over the owned cells; `None`, for agglomerates of a good size.
        layers: The oversampling ℓ: how many layers of coarse cells surround the centre of a
            patch. It is 2 unless given, or unless `tol` is.
        tol: The relative localization error in energy to reach. Patches grow and functions are
            added where needed. `layers`, if also given, caps the patches.
        method: `"slod"`, stable on any partition; `"slod-grouped"`, the paper's appendix B, on
            Cartesian partitions; `"lod"`; or `"lod-stabilized"`.
        harmonics: How the harmonic functions Y of a patch are represented: `"exact"` or `None`,
            `"random"`, `"steklov"`, or a `RandomHarmonics` or `SteklovHarmonics`.
        periodic: The operator is the same in every coarse box, so solve only the distinct
            patches. This is checked.
        progress: Show a progress bar on rank 0. `None` shows it on terminals and in notebooks.

    Raises:
        SLODError: For a problem or an option that the method cannot take.
    """

    def __init__(
        self,
        a: ufl.Form,
        *,
        bcs: Iterable[fem.DirichletBC] | None = (),
        coarse: Coarse = None,
        layers: int | None = None,
        tol: float | None = None,
        method: str = "slod",
        harmonics: str | RandomHarmonics | SteklovHarmonics | None = None,
        periodic: bool = False,
        progress: bool | None = None,
    ) -> None:
        """Build the space."""
        options = Options.checked(layers, tol, method, harmonics, periodic, progress)
        self._build(FineProblem(a, bcs), coarse, options, SolverOptions())

    def _build(
        self, fine: FineProblem, coarse: Coarse, options: Options, solver_options: SolverOptions
    ) -> Self:
        start = time.perf_counter()
        with blas_threads():
            self._adopt(build(fine, coarse, options, solver_options), options)
        if fine.comm.rank == 0:
            logger.info("Built %r in %.2f s", self, time.perf_counter() - start)
        return self

    def _adopt(self, solver: Solver, options: Options) -> Self:
        self._solver, self._options = solver, options
        self._basis, self._cells = solver.basis, solver.basis.cells
        self._fine = fine = self._cells.fine
        layers = np.concatenate(fine.comm.allgather(np.unique(solver.layers)))
        self._layer_range = int(layers.min()), int(layers.max())
        self._nbytes = fine.comm.allreduce(self._basis.nbytes + self._cells.matrices.nbytes)
        return self

    def __repr__(self) -> str:
        """Size, layers, method and memory. Not collective."""
        layers = " to ".join(map(str, sorted(set(self._layer_range))))
        tol = "" if self._options.tol is None else f", tol={self._options.tol:g}"
        dofs = self._fine.space.dofmap.index_map.size_global * self._fine.components
        return (
            f"<SLODSpace: dim={self.dim} for {dofs} fine dofs, layers={layers}{tol}, "
            f"method={self._options.method!r}, memory={describe_bytes(self._nbytes)}>"
        )

    @property
    def dim(self) -> int:
        """The number of basis functions on all ranks together."""
        return self._basis.dim

    @cached_property
    def partition(self) -> Partition:
        """The coarse cells."""
        counts = np.bincount(self._basis.owning_cells(), minlength=len(self._cells))
        return self._cells.layout.partition(self._solver.layers, counts)

    def solve(
        self,
        L: Load,
        *,
        u: fem.Function | None = None,
        variant: str = "galerkin",
        rtol: float | None = None,
    ) -> fem.Function:
        """Solve for a load, with the present values of the Dirichlet conditions.

        Boundary data and rough loads get local correctors by themselves. On parts of the domain
        that nothing holds, the result has zero mean.

        Args:
            L: A linear UFL form, a compiled one, or a `PETSc.Vec` that holds the assembled
                load, without lifting and with ghost contributions added.
            u: Where to put the solution. A new function is made otherwise.
            variant: `"galerkin"`, or `"collocation"` for the paper's remark 5.1.
            rtol: Iterate on towards the fine solution, to this relative error in energy.

        Returns:
            The solution, in the function space of `a`.

        Raises:
            SLODError: If `a` has changed since the build, or the coarse solve fails.
        """
        require_choice("variant", variant, ("galerkin", "collocation"))
        rtol = None if rtol is None else checked_tolerance("rtol", rtol)
        if u is not None:
            self._fine.require_function(u, "`u`")
        load, data = self._problem(L)
        with blas_threads():
            values = self._solver.solve(load, data, collocation=variant == "collocation", rtol=rtol)
        return self._fine.function(values, u)

    def solve_averages(self, sources: npt.ArrayLike) -> Floats:
        """The solution's average on each coarse cell, for a source that is constant on each.

        This works on the coarse scale alone, so it does not look whether `a` has changed.
        Dirichlet values count; each change of them costs one ordinary solve.

        Args:
            sources: Shape `(n,)`, or `(n, k)` for k problems, over `partition.owned`. In a
                vector space with c components, `(n, c)` or `(n, c, k)`.

        Returns:
            Averages, in the shape of `sources`.
        """
        count, c = len(self._cells), self._fine.components
        shape = (count,) if c == 1 else (count, c)
        with collective(self._fine.comm):
            values = np.asarray(sources)
            if values.shape[: len(shape)] != shape or values.ndim > len(shape) + 1:
                raise SLODValueError(
                    f"`sources` has the shape {values.shape}. Give one value for each owned "
                    f"coarse cell: the shape {shape}, with one more axis for several problems."
                )
            if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
                raise SLODValueError("`sources` must hold real, finite numbers.")
        columns = values.reshape(count * c, *(values.shape[len(shape) :] or (1,)))
        if len(set(self._fine.comm.allgather(columns.shape[1]))) > 1:
            raise SLODValueError("`sources` must have the same number of columns on all ranks.")
        return self._averages(columns, self._fine.boundary_values()).reshape(values.shape)

    def estimate_error(self, L: Load, uh: fem.Function) -> float:
        """The relative energy error of `uh` against the fine solution for the load `L`.

        A few preconditioned iterations on the residual give a lower bound, which in tests lies
        within a factor √2 of the error. High contrast takes more iterations.
        """
        values = self._fine.values(uh, "`uh`")
        with blas_threads():
            return self._solver.estimate(*self._problem(L), values)

    def basis_function(self, i: int) -> fem.Function:
        """The basis function φ that is column `i` of `prolongation`."""
        return self._fine.function(self._cells.from_dofs.insert(self._basis.prolong(self._unit(i))))

    def source(self, i: int) -> fem.Function:
        """The piecewise constant source g of `basis_function(i)`, as a DG0 function."""
        values = self._basis.sources(self._unit(i)).reshape(-1, self._fine.components)
        values = np.repeat(values, np.diff(self._cells.element_starts), axis=0)
        return self._fine.cellwise_function(self._cells.from_elements.insert(values))

    @cached_property
    def sigma(self) -> Floats:
        """The paper's σ for each owned basis function, computed at first use.

        It is the largest (g, v) over harmonic functions v on the patch with ‖v‖ = 1 in H¹,
        for the source g normalized in L².
        """
        with blas_threads():
            return diagnostics.localization_errors(self._basis)

    def riesz_bounds(self) -> tuple[float, float]:
        """The smallest and largest eigenvalue of the Gram matrix of the normalized sources.

        These are the constants of the paper's assumption 5.2. The smallest is zero where `tol`
        has added functions, since there are then more sources than cells.
        """
        lower, upper = diagnostics.riesz_bounds(self._basis)
        enriched = self.dim > self._cells.layout.count * self._fine.components
        if lower < _RIESZ_RATIO * upper and not enriched and not self._solver.floating.count:
            warnings.warn(f"The sources are nearly dependent. {DEPENDENCE_CURE}", SLODWarning, 2)
        return lower, upper

    @property
    def prolongation(self) -> PETSc.Mat:
        """P, with a column for each basis function and rows as in DOLFINx's matrices."""
        return petsc.reference(self._prolongation)

    @property
    def matrix(self) -> PETSc.Mat:
        """The coarse matrix PᵀAP."""
        return petsc.reference(self._solver.system.matrix)

    def reduce(self, form: ufl.Form | fem.Form) -> PETSc.Mat | PETSc.Vec:
        """PᵀBP for a bilinear form, or Pᵀb for a linear one, on the function space of `a`."""
        fine = self._fine
        if isinstance(form, ufl.Form | fem.Form) and _rank(form) == 2:
            require_space(fine.space, form, "The form")
            matrix = fine.matrix(form)
            reduced = matrix.ptap(self._prolongation)
            matrix.destroy()
            return reduced
        vector = self._solver.system.operator.matrix.createVecLeft()
        vector.array_w[:] = self._basis.restrict(self._cells.split_load(fine.load(form)))
        return vector

    def configure_pc(self, pc: PETSc.PC) -> None:
        """Make `pc` a two-level preconditioner for DOLFINx's matrix of `a` and `bcs`.

        It is PETSc's symmetric composite of a solve in this space and additive Schwarz on the
        coarse cells with two fine layers of overlap, so it suits CG.
        """
        preconditioner.configure(pc, self._solver.system)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the space to one HDF5 file. An earlier file is replaced only by a whole one."""
        writing.save(path, self._solver, self._options)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        a: ufl.Form,
        *,
        bcs: Iterable[fem.DirichletBC] | None = (),
    ) -> Self:
        """Read a saved space, on any number of ranks, without solving patches.

        Raises:
            SLODError: If the file is unreadable, or was made for another mesh, element,
                coefficient or set of Dirichlet dofs.
        """
        with blas_threads():
            return cls.__new__(cls)._adopt(*reading.load(path, FineProblem(a, bcs)))

    @cached_property
    def _prolongation(self) -> PETSc.Mat:
        return self._basis.prolongation()

    @cached_property
    def _averages(self) -> AverageSolver:
        return AverageSolver(self._solver)

    def _problem(self, L: Load) -> tuple[Floats, Floats]:
        """The load and the Dirichlet values, if the space still fits the form."""
        if self._fine.has_changed():
            raise SLODError(
                "A coefficient of `a`, or the mesh, has changed since this space was built. "
                "Build a new SLODSpace, or use LinearProblem, which does so by itself."
            )
        return self._fine.load(L), self._fine.boundary_values()

    def _unit(self, i: int) -> Floats:
        if require_integer("i", i, minimum=0) >= self.dim:
            raise SLODValueError(
                f"There is no basis function {i}: choose from 0 to {self.dim - 1}."
            )
        rows = self._solver.system.operator.matrix.getOwnershipRange()
        return (np.arange(*rows) == i).astype(float)


def _rank(form: ufl.Form | fem.Form) -> int:
    return form.rank if isinstance(form, fem.Form) else len(form.arguments())
