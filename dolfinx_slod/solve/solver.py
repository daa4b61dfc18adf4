"""Solving with a built basis: Galerkin or collocation, correctors, the check, and iteration."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.errors import SLODValueError, collective, warn
from dolfinx_slod.linalg.direct import CoarseSolver, SolverOptions
from dolfinx_slod.patches.block import split_keys
from dolfinx_slod.patches.sources import DEGREES, Sources
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.control import ErrorControl, NotReachedError, Task
from dolfinx_slod.solve.correctors import Correctors
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.gauge import ratios
from dolfinx_slod.solve.lifting import Lifting
from dolfinx_slod.solve.loads import Fit, SourceFit

#: A solution is poor beyond these relative errors, in its norm and in its values. Estimates are
#: within 30%, so an error of 10% always warns.
_POOR = np.array([0.05, 0.07])


@dataclass(frozen=True)
class Request:
    """How to solve.

    Attributes:
        collocation: Whether by collocation, instead of the Galerkin method.
        rtol: The relative error to iterate to, if any.
        check: Whether to warn of a poor solution.
        most_steps: Where to give up the iteration, if sooner than usual.
    """

    collocation: bool = False
    rtol: float | None = None
    check: bool = False
    most_steps: int | None = None


@dataclass(frozen=True)
class Solution:
    """A result.

    Attributes:
        values: On the owned dofs.
        error: An estimate of its relative error, if one was made.
        steps: The steps of iteration that it took.
    """

    values: Scalars
    error: float | None = None
    steps: int = 0


class Solver:
    """Everything that is done with a basis. Arrays are over the owned dofs; all is collective.

    Attributes:
        system: The coarse system, with its basis.
        floating: The kernel of the form.
        layers: Layers of each owned cell's patch.
        control: The measures of error.
        met: Whether the build has met `tol`.
    """

    def __init__(
        self,
        system: CoarseSystem,
        floating: Floating,
        fit: SourceFit,
        layers: Ints,
        options: SolverOptions,
        tol: float | None,
        gains: Floats | None = None,
        met: bool = True,
    ) -> None:
        """Hold solutions with correctors to `tol`, and those for the sources if the build `met` it.

        `gains` are what the build has learnt for `ErrorControl`.
        """
        self.system = system
        self.floating = floating
        self.layers = layers
        self._operator = floating.anchored
        self._layout = self._operator.layout
        self._fit = fit
        self._sources: Sources = fit.sources
        self._options = options
        self._tol = tol
        self.met = met
        self._lifting = Lifting(self._operator)
        self._correctors = Correctors(self._operator, self._sources, layers)
        self.control = ErrorControl(self._operator, system, gains)

    def solve(self, load: Scalars, data: Scalars, request: Request) -> Solution:
        """The solution for a load on the free dofs, with `data` at the Dirichlet dofs."""
        if self._splits(load, data):
            real = self.solve(load.real, data.real, request)
            imaginary = self.solve(load.imag, data.imag, request)
            errors = [part.error for part in (real, imaginary) if part.error is not None]
            values = real.values + 1j * imaginary.values
            return Solution(values, max(errors, default=None), real.steps + imaginary.steps)

        load, motion = self._balanced(load)
        task, lifted_load = self._task(load, data)
        if request.rtol is None:
            values, error, steps = self._own_solution(load, task, lifted_load, request)
        else:
            values, error, steps = self.control.solve(task, request.rtol, request.most_steps)
        return Solution(self._finished(task, values, motion, data), error, steps)

    def solve_many(self, loads: Scalars, data: Scalars, request: Request) -> Scalars:
        """A column for the solution of each row of `loads`."""
        dtype = np.result_type(loads, data, self._operator.dtype)
        solutions = np.empty(loads.shape, dtype=dtype)
        for solution, load in zip(solutions, loads, strict=True):
            solution[:] = self.solve(load, data, request).values
        return solutions.T

    def estimate(self, load: Scalars, data: Scalars, solution: Scalars) -> float:
        """The relative error of an approximate `solution`."""
        parts = [(load, data, solution)]
        if self._splits(load, data, solution):
            parts = [(load.real, data.real, solution.real), (load.imag, data.imag, solution.imag)]
        norms = np.linalg.norm([self._error_and_size(*part) for part in parts], axis=0)
        return float(ratios(norms[:1], norms[1:])[0])

    def _splits(self, *arrays: Scalars) -> bool:
        """Whether complex data meets a real operator, which then takes its two parts in turn."""
        return self._operator.dtype.kind != "c" and any(map(np.iscomplexobj, arrays))

    def _balanced(self, load: Scalars) -> tuple[Scalars, Scalars]:
        """The load as the anchored operator takes it, and the motion of the floating parts."""
        layout = self._layout
        load = np.asarray(load, dtype=self._operator.dtype)
        if self._operator.traits.sign < 0:
            load = -load
        if self._has_void:
            self._refuse_load_on_void(load)
        if not self.floating.count:
            return load, np.zeros(0)
        broken, motion = self.floating.balanced(layout.split_load(load))
        return layout.from_dofs.add(broken * (layout.sharing > 0)), motion

    def _task(self, load: Scalars, data: Scalars) -> tuple[Task, Scalars | None]:
        """The problem with zero Dirichlet values, and the broken load that lifting took off."""
        if not self._anywhere(data):
            return Task(load), None
        lifted = self._lifting(data)
        offset = lifted.offset if self._anywhere(lifted.offset) else None
        task = Task(load - self._layout.from_dofs.add(lifted.load), offset, lifted.variation)
        return task, lifted.load

    def _finished(self, task: Task, values: Scalars, motion: Scalars, data: Scalars) -> Scalars:
        """The solution on the owned dofs, from its broken part with zero Dirichlet values."""
        if task.offset is not None:
            values = values + task.offset
        if self.floating.count:
            values = self.floating.placed(values, motion)
        solution = self._layout.from_dofs.insert(values)
        solution[self._layout.held] = 0
        solution[self._layout.fixed] = data
        return solution

    def _own_solution(
        self, load: Scalars, task: Task, lifted_load: Scalars | None, request: Request
    ) -> tuple[Scalars, float | None, int]:
        """The method's solution, as a broken function, with what is known of its error."""
        fit = self._fit(load)
        values = self._corrected_solution(fit, task, lifted_load, request.collocation)

        # `tol` does not cover the smooth remainder of a load, unless there are correctors too.
        corrected = lifted_load is not None or self._anywhere(fit.rough)
        resolved = self.met and not self._anywhere(fit.smooth)
        promised = self._tol is not None and (corrected or resolved)
        if not promised and not request.check:
            return values, None, 0
        hints = self.control.hints(task, values)
        suspected = self.control.suspected(hints)
        if promised and self._tol is not None and (corrected or suspected[0] > self._tol):
            return self._held_to(self._tol, task, values, hints)
        if request.check and np.any(suspected > _POOR):
            return values, self._check(fit, task, values, hints), 0
        return values, None, 0

    def _corrected_solution(
        self, fit: Fit, task: Task, lifted_load: Scalars | None, collocation: bool
    ) -> Scalars:
        load = self._layout.split_load(task.load)
        strengths = fit.strengths
        correction = None
        if lifted_load is not None or self._anywhere(fit.rough):
            rough = self._fit.rough_part(fit)
            correction = self._correctors(rough if lifted_load is None else rough - lifted_load)
            load -= correction.load
            strengths = strengths - correction.strengths
        if collocation:
            values = self.system.basis.prolong(self._collocate(strengths))
        else:
            values = self.system.project(load)
        return values if correction is None else values + correction.values

    def _held_to(
        self, tol: float, task: Task, values: Scalars, hints: Floats
    ) -> tuple[Scalars, float, int]:
        """A solution, improved as far as `tol` needs."""
        improved, error, steps = self.control.solve(task, tol, start=values)
        sizes = self.control.gauge.solution(task.varying(improved), task.offset)
        change = self.control.gauge.error(self._layout.from_dofs.insert(improved - values))
        self.control.learn(hints, np.hypot(ratios(change, sizes), error))
        return improved, error, steps

    def _check(self, fit: Fit, task: Task, values: Scalars, hints: Floats) -> float | None:
        """Estimate a solution's error, and warn if it is poor."""
        try:
            error, sizes = self.control.estimate(task, values)
        except NotReachedError as failure:
            warn(f"The solution may be poor. {failure}")
            return None
        errors = ratios(self.control.gauge.error(error), sizes)
        self.control.learn(hints, errors)
        if np.any(errors > _POOR):
            remainder = self._layout.from_dofs.insert(fit.remainder - self._fit.rough_part(fit))
            unresolved = self.control.gauge.residual(remainder)[0] > hints[0] * sizes[0] / 2
            norm = "energy" if self._operator.traits.definite else "the form's norm"
            warn(
                f"The solution is poor: its error is about {errors[0]:.2g} in {norm}, and up to "
                f"{errors[1]:.2g} of its span in single values. {self._cure(unresolved)} Or pass "
                "`rtol`, which iterates on to the fine solution."
            )
        return float(errors[0])

    def _cure(self, unresolved: bool) -> str:
        degree = self._sources.degree
        richer = f"sources={DEGREES[min(degree + 1, len(DEGREES) - 1)]!r}"
        if self._layout.components > 1 and degree == 0:
            return f"Constant sources cannot bend or swell: use {richer}."
        if unresolved:
            also = f", or {richer}" if degree + 1 < len(DEGREES) else ""
            return f"The load varies too fast for the coarse cells: use smaller ones{also}."
        return "The patches are too small for this operator: use more `layers`, or `tol`."

    def _error_and_size(self, load: Scalars, data: Scalars, solution: Scalars) -> Floats:
        """The norms of a solution's error and of the fine solution."""
        layout = self._layout
        task, _ = self._task(self._balanced(load)[0], data)
        given = layout.from_dofs.gather(solution.astype(self._operator.dtype))
        if task.offset is not None:
            given = given - task.offset
        given = self.floating.relaxed(given)
        values = given * (layout.sharing > 0)
        error, _ = self.control.estimate(task, values)
        fine = task.varying(values + layout.from_dofs.gather(error))
        whole = (
            fine if task.offset is None or self._lifting.ignores_constants else fine + task.offset
        )
        functions = fine - given, whole
        return np.sqrt([self._operator.squared_norm(self.floating.relaxed(f)) for f in functions])

    def _anywhere(self, values: np.ndarray) -> bool:
        return self._layout.comm.allreduce(bool(values.any()), op=MPI.LOR)

    @cached_property
    def _has_void(self) -> bool:
        return self._anywhere(self._layout.void)

    def _refuse_load_on_void(self, load: Scalars) -> None:
        layout = self._layout
        loaded = layout.void & (layout.from_dofs.gather(load) != 0)
        with collective(layout.comm):
            if loaded.any():
                raise SLODValueError(
                    f"The load acts at {layout.describe_dof(int(loaded.argmax()))}, where the "
                    "coefficient is zero on a region, so the problem has no solution. Restrict "
                    "the load to the cells whose coefficient is not zero."
                )

    @cached_property
    def _collocate(self) -> CoarseSolver:
        """Remark 5.1: expands a combination of the sources in those of the basis."""
        basis = self.system.basis
        added = split_keys(basis.keys)[1] >= self._sources.capacity
        if self._anywhere(added) or basis.dim != self._layout.comm.allreduce(len(self._sources)):
            raise SLODValueError(
                "Collocation needs exactly one basis function per source, which this space has "
                "not: `tol` has enriched it, or some cells lie wholly under a Dirichlet "
                "condition. Use variant='galerkin'."
            )
        return CoarseSolver(basis.strengths, self._options, definite=False)
