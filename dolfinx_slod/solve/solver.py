"""Solving with a built basis: Galerkin or collocation, correctors, the check, and iteration."""

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars, noise
from dolfinx_slod.errors import SLODValueError, collective, warn
from dolfinx_slod.linalg.direct import CoarseSolver, SolverOptions
from dolfinx_slod.patches.block import split_keys
from dolfinx_slod.patches.sources import DEGREES, Sources
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.control import ErrorControl, NotReachedError, Task
from dolfinx_slod.solve.correctors import Correction, Correctors
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.gauge import ratios
from dolfinx_slod.solve.lifting import Lifted, Lifting
from dolfinx_slod.solve.loads import Fit, SourceFit

#: A solution is poor beyond these relative errors, in its norm and in its values. Estimates are
#: within 30%, so an error of 10% always warns.
_POOR = np.array([0.05, 0.07])
#: A load that is rough on a larger share of the cells is cheaper to iterate on than to correct.
_WIDESPREAD = 0.15
#: It is iterated to the space's own error, but within these. The upper one is never poor.
_ITERATED = (1e-9, 3e-3)
#: The correctors may keep this many times the memory of the basis, and at least so many bytes.
_ROOM_SHARE = 2
_LEAST_ROOM = 2**25
#: So many loads share one pass over the basis.
_BATCH = 16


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


@dataclass(frozen=True)
class _Case:
    """A load with its Dirichlet values, as the anchored operator takes them.

    Attributes:
        load: The load, in balance on the parts that float.
        motion: The motion of those parts.
        data: The Dirichlet values.
        lifted: Their lifting, unless they are zero.
        task: The problem that is left, with zero Dirichlet values.
    """

    load: Scalars
    motion: Scalars
    data: Scalars
    lifted: Lifted | None
    task: Task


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
        room = max(_ROOM_SHARE * system.basis.nbytes, _LEAST_ROOM)
        self._correctors = Correctors(self._operator, self._sources, layers, room)
        self.control = ErrorControl(self._operator, system, gains)

    def solve(self, load: Scalars, data: Scalars, request: Request) -> Solution:
        """The solution for a load on the free dofs, with `data` at the Dirichlet dofs."""
        if self._splits(load, data):
            real = self.solve(load.real, data.real, request)
            imaginary = self.solve(load.imag, data.imag, request)
            errors = [part.error for part in (real, imaginary) if part.error is not None]
            values = real.values + 1j * imaginary.values
            return Solution(values, max(errors, default=None), real.steps + imaginary.steps)

        case = self._case(load, data, self._lifted(data))
        if request.rtol is None:
            return self._own_solutions([case], request)[0]
        return self._finished(
            case, *self.control.solve(case.task, request.rtol, request.most_steps)
        )

    def solve_many(self, loads: Scalars, data: Scalars, request: Request) -> Scalars:
        """A column for the method's own solution of each row of `loads`."""
        if self._splits(loads, data):
            real = self.solve_many(loads.real, data.real, request)
            return real + 1j * self.solve_many(loads.imag, data.imag, request)

        lifted = self._lifted(data)
        solutions = np.empty(loads.shape, dtype=self._operator.dtype)
        for start in range(0, len(loads), _BATCH):
            cases = [self._case(load, data, lifted) for load in loads[start : start + _BATCH]]
            for k, solution in enumerate(self._own_solutions(cases, request), start):
                solutions[k] = solution.values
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

    def _lifted(self, data: Scalars) -> Lifted | None:
        return self._lifting(data) if self._anywhere(data) else None

    def _case(self, load: Scalars, data: Scalars, lifted: Lifted | None) -> _Case:
        load, motion = self._balanced(load)
        if lifted is None:
            return _Case(load, motion, data, None, Task(load))
        offset = lifted.offset if self._anywhere(lifted.offset[: self._layout.components]) else None
        task = Task(load - self._layout.from_dofs.add(lifted.load), offset, lifted.variation)
        return _Case(load, motion, data, lifted, task)

    def _finished(
        self, case: _Case, values: Scalars, error: float | None = None, steps: int = 0
    ) -> Solution:
        """The solution on the owned dofs, from its broken part with zero Dirichlet values."""
        if case.task.offset is not None:
            values = values + case.task.offset
        if self.floating.count:
            values = self.floating.placed(values, case.motion)
        solution = self._layout.from_dofs.insert(values)
        solution[self._layout.held] = 0
        solution[self._layout.fixed] = case.data
        return Solution(solution, error, steps)

    def _own_solutions(self, cases: list[_Case], request: Request) -> list[Solution]:
        """The method's solutions. Those that are not iterated on share one coarse solve."""
        solutions: dict[int, Solution] = {}
        waiting: dict[int, tuple[Fit, Correction | None]] = {}
        loads = np.empty((len(cases), len(self._layout.dofs)), dtype=self._operator.dtype)
        for k, case in enumerate(cases):
            fit = self._fit(case.load)
            if not request.collocation and (iterated := self._iterated(case, fit)):
                solutions[k] = iterated
                continue
            correction = self._correction(case, fit)
            self._write_coarse_load(loads[len(waiting)], case, fit, correction)
            waiting[k] = fit, correction
        if not waiting:
            return list(solutions.values())

        if request.collocation:
            strengths = [f.strengths - (c.strengths if c else 0) for f, c in waiting.values()]
            coarse = self.system.basis.prolong(self._collocate(np.transpose(strengths)))
        else:
            coarse = self.system.project(loads[: len(waiting)].T)
        for values, (k, (fit, correction)) in zip(coarse.T, waiting.items(), strict=True):
            if correction is not None:
                values += correction.values
            solutions[k] = self._judged(cases[k], fit, values, request.check)
        return [solutions[k] for k in range(len(cases))]

    def _iterated(self, case: _Case, fit: Fit) -> Solution | None:
        """The solution to the space's own accuracy, if the load is rough nearly everywhere."""
        rough = self._layout.comm.allreduce(int(fit.rough.sum()))
        if rough <= _WIDESPREAD * self._layout.coarse.count:
            return None
        try:
            return self._finished(case, *self.control.solve(case.task, self._own_accuracy))
        except NotReachedError:  # Correctors always give an answer, which is then checked.
            return None

    def _correction(self, case: _Case, fit: Fit) -> Correction | None:
        """The correctors of the rough cells and of the Dirichlet values, if there are any."""
        rough = self._fit.rough_part(fit) if self._anywhere(fit.rough) else None
        if case.lifted is None:
            return None if rough is None else self._correctors(rough)
        return self._correctors(-case.lifted.load if rough is None else rough - case.lifted.load)

    def _write_coarse_load(
        self, out: Scalars, case: _Case, fit: Fit, correction: Correction | None
    ) -> None:
        """The broken load that lifting and correctors leave to the space."""
        np.multiply(fit.load, self._layout.shares, out=out)
        if case.lifted is not None:
            out -= case.lifted.load
        if correction is not None:
            out -= correction.load

    def _judged(self, case: _Case, fit: Fit, values: Scalars, check: bool) -> Solution:
        """A broken solution, held to `tol` where that is promised, or else checked if asked."""
        # `tol` does not cover the smooth remainder of a load, unless there are correctors too.
        corrected = case.lifted is not None or self._anywhere(fit.rough)
        resolved = self.met and not self._anywhere(fit.smooth)
        promised = self._tol is not None and (corrected or resolved)
        if not promised and not check:
            return self._finished(case, values)
        hints = self.control.hints(case.task, values)
        suspected = self.control.suspected(hints)
        if promised and self._tol is not None and (corrected or suspected[0] > self._tol):
            return self._finished(case, *self._held_to(self._tol, case.task, values, hints))
        if check and np.any(suspected > _POOR):
            return self._finished(case, values, self._check(fit, case.task, values, hints))
        return self._finished(case, values)

    @cached_property
    def _own_accuracy(self) -> float:
        """`tol`, or else the space's error for a random source that is constant on each cell."""
        if self._tol is not None:
            return min(self._tol, _ITERATED[1])
        layout = self._layout
        sources = self._sources
        names = layout.coarse.names[layout.coarse.owned[sources.places]] ^ sources.slots
        strengths = (1 + noise(names, 1)[:, 0]) * (sources.slots < layout.components)
        load = sources.load(strengths).astype(self._operator.dtype)
        load -= self.floating.loads @ layout.comm.allreduce(self.floating.modes.T @ load)
        load *= layout.sharing > 0
        task = Task(layout.from_dofs.add(load))
        error, sizes = self.control.estimate(task, self.system.project(load))
        return float(np.clip(ratios(self.control.gauge.error(error), sizes)[0], *_ITERATED))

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
        task = self._case(load, data, self._lifted(data)).task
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
