"""What a space shows its user, kept in step with the space as that is updated."""

from collections.abc import Callable
from copy import copy
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.construct.pipeline import Built
from dolfinx_slod.errors import SLODValueError, require_integer, warn
from dolfinx_slod.fem import forms
from dolfinx_slod.linalg import petsc
from dolfinx_slod.patches.sources import DEGREES
from dolfinx_slod.resources import describe_bytes
from dolfinx_slod.solve.averages import AverageSolver
from dolfinx_slod.solve.matrices import galerkin_matrix
from dolfinx_slod.solve.preconditioner import configure_two_levels


class Views:
    """The present state of one `SLODSpace`. Every method is collective unless it says otherwise.

    Attributes:
        built: The space.
        description: Its size and options, for `repr`.
        partition: Its coarse cells.
        renewal: For the space of a `LinearProblem`, makes one that fits the present coefficients.
        pending: Whether this rank has been promised that one. The problem hands out its space
            without communicating, so that one rank may print it, and the renewal comes later.
    """

    def __init__(self, built: Built, renewal: Callable[[], Built] | None = None) -> None:
        """Show a space."""
        self.renewal = renewal
        self.pending = False
        self._lent: dict[Callable[[Built], PETSc.Mat], PETSc.Mat] = {}
        self.show(built)

    def promise(self) -> "Views":
        """New views that will show the renewed space from their first use on. Not collective."""
        promised = copy(self)
        promised.pending = True
        promised._lent = {}
        return promised

    def current(self) -> Built:
        """The space, renewed first if any rank was promised that."""
        comm = self.built.setting.fine.comm
        if self.renewal is not None and comm.allreduce(self.pending, op=MPI.LOR):
            self.show(self.renewal())
        return self.built

    def show(self, built: Built) -> None:
        """Switch to another space, and refresh the matrices that the user still holds."""
        self.built = built
        self.pending = False
        self.description = _describe(built)
        counts = np.bincount(built.basis.owning_cells(), minlength=len(built.setting.layout))
        self.partition = built.setting.layout.coarse.partition(built.solver.layers, counts)
        self._remembered: dict[object, Any] = {}
        comm = built.setting.fine.comm
        lent, self._lent = self._lent, {}
        for make in (_prolongation, _matrix):
            held = make in lent and lent[make].getRefCount() > 1
            if comm.allreduce(held, op=MPI.LOR):
                self._lent[make] = _refreshed(comm, lent[make], make(built))

    def remembered[T](self, make: Callable[[Built], T]) -> T:
        """Something that is made of the space at its first use."""
        built = self.current()
        if make not in self._remembered:
            self._remembered[make] = make(built)
        return self._remembered[make]

    def averages(self, sources: Any, data: Scalars) -> Scalars:
        """`SLODSpace.solve_averages`, after `current`."""
        if AverageSolver not in self._remembered:
            self._remembered[AverageSolver] = AverageSolver(self.built.solver)
        return self._remembered[AverageSolver](sources, data)

    def prolongation(self) -> PETSc.Mat:
        """A handle on P."""
        return self._lend(_prolongation)

    def matrix(self) -> PETSc.Mat:
        """A handle on PᵀAP, which is not the one that we solve with."""
        return self._lend(_matrix)

    def reduce(self, form: Any) -> PETSc.Mat | PETSc.Vec:
        """PᵀBP or Pᵀb."""
        built = self.current()
        fine = built.setting.fine
        if forms.rank_of(form) != 2:
            vector = built.solver.system.matrix.matrix.createVecLeft()
            vector.array_w[:] = built.basis.restrict(
                built.setting.layout.split_load(fine.load(form))
            )
            return vector
        forms.require_space(fine.space, form, "The form")
        matrix = built.setting.assembler.matrix(form)
        prolongation = self.prolongation()
        reduced = matrix.ptap(prolongation)
        prolongation.destroy()
        matrix.destroy()
        return reduced

    def basis_function(self, i: int) -> Any:
        """One basis function, as a DOLFINx function."""
        built = self.current()
        values = built.basis.prolong(_unit(built, i))
        return built.setting.fine.function(built.setting.layout.from_dofs.insert(values))

    def source(self, i: int) -> Any:
        """Its source, as a DOLFINx function."""
        built = self.current()
        sources = built.setting.sources
        strengths = built.setting.operator.traits.sign * built.basis.strengths(_unit(built, i))
        return built.setting.assembler.broken_function(
            sources.degree, lambda points: sources.evaluate(strengths, points)
        )

    def configure_pc(self, pc: PETSc.PC) -> None:
        """Make `pc` the two-level preconditioner of whichever space is shown when it is applied."""

        def coarse(load: Scalars) -> Scalars:
            setting = self.built.setting
            values = self.built.solver.system.project(setting.layout.split_load(load))
            return setting.operator.traits.sign * setting.layout.from_dofs.insert(values)

        setting = self.current().setting
        traits = setting.operator.traits
        configure_two_levels(
            pc, coarse, setting.layout, definite=traits.definite and traits.sign > 0
        )

    def _lend(self, make: Callable[[Built], PETSc.Mat]) -> PETSc.Mat:
        built = self.current()
        if make not in self._lent:
            self._lent[make] = make(built)
        return petsc.reference(self._lent[make])


def _describe(built: Built) -> str:
    setting = built.setting
    comm = setting.fine.comm
    layers = np.concatenate(comm.allgather(np.unique(built.solver.layers)))
    layer_range = " to ".join(map(str, sorted({int(layers.min()), int(layers.max())})))
    tol = "" if built.options.tol is None else f", tol={built.options.tol:g}"
    channels = " with channels" if setting.sources.channels else ""
    sources = repr(DEGREES[setting.sources.degree]) + channels
    memory = comm.allreduce(built.basis.nbytes + setting.operator.matrices.nbytes)
    return (
        f"dim={built.basis.dim} for {setting.fine.total_dofs} fine dofs, "
        f"coarse={setting.layout.coarse.count}, sources={sources}, "
        f"layers={layer_range}{tol}, method={built.options.method!r}, "
        f"memory={describe_bytes(memory)}"
    )


def _prolongation(built: Built) -> PETSc.Mat:
    return built.basis.prolongation()


def _matrix(built: Built) -> PETSc.Mat:
    """PᵀAP for the user's own form: with its sign, and without springs or conjugates."""
    operator = built.setting.operator
    if built.setting.floating.count or operator.traits.hermitian:
        matrix = galerkin_matrix(built.basis, operator, conjugate=False)
    else:
        matrix = built.solver.system.matrix.matrix.copy()
    matrix.scale(operator.traits.sign)
    return matrix


def _refreshed(comm: MPI.Comm, old: PETSc.Mat, new: PETSc.Mat) -> PETSc.Mat:
    """The old matrix with the new one's entries. If they do not fit, it is spoilt instead."""
    if comm.allreduce(old.sizes == new.sizes, op=MPI.LAND):
        old.setOption(PETSc.Mat.Option.NEW_NONZERO_LOCATION_ERR, False)
        old.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        new.copy(old, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        new.destroy()
        return old
    old.scale(np.nan)
    warn(
        "The update has changed the number of basis functions, so earlier results of "
        "`prolongation` and `matrix` now hold NaN. Ask the space for them again."
    )
    return new


def _unit(built: Built, i: int) -> Scalars:
    basis = built.basis
    if require_integer("i", i, minimum=0) >= basis.dim:
        raise SLODValueError(f"There is no basis function {i}: choose from 0 to {basis.dim - 1}.")
    return (basis.first + np.arange(len(basis.keys)) == i).astype(float)
