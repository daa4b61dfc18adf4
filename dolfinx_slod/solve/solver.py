"""Solving with a built basis: by Galerkin's method or collocation, or by iteration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.direct import CoarseSolver, SolverOptions
from dolfinx_slod.partition.exchange import anywhere
from dolfinx_slod.patches.block import split_keys
from dolfinx_slod.patches.sources import Sources
from dolfinx_slod.resources import spare_memory
from dolfinx_slod.solve.cases import Case, Cases
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.control import ErrorControl, NotReachedError
from dolfinx_slod.solve.correctors import Correction, Correctors
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.gauge import ratios
from dolfinx_slod.solve.history import History
from dolfinx_slod.solve.judge import Judge
from dolfinx_slod.solve.loads import Fit, SourceFit

#: A load that is rough on a larger share of the cells is cheaper to iterate on than to correct.
_WIDESPREAD = 0.15
#: The correctors may keep this many times the memory of the basis, and at least so many bytes.
_ROOM_SHARE = 2
_LEAST_ROOM = 2**25
#: But they leave all except this share of the free memory, which an iteration may yet need.
_SPARE_SHARE = 0.25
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
        history: The solves before, for the iteration to learn from and to add to.
    """

    collocation: bool = False
    rtol: float | None = None
    check: bool = False
    most_steps: int | None = None
    history: History | None = None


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
        self.met = met
        self._cases = Cases(floating)
        self.control = ErrorControl(self._operator, system, gains)
        self._judge = Judge(system, floating, fit, self.control, tol, met)

    def solve(self, load: Scalars, data: Scalars, request: Request) -> Solution:
        """The solution for a load on the free dofs, with `data` at the Dirichlet dofs."""
        if self._splits(load, data):
            real = self.solve(load.real, data.real, request)
            imaginary = self.solve(load.imag, data.imag, request)
            errors = [part.error for part in (real, imaginary) if part.error is not None]
            values = real.values + 1j * imaginary.values
            return Solution(values, max(errors, default=None), real.steps + imaginary.steps)

        case = self._cases.pose(load, data, self._cases.lifted(data))
        if request.rtol is None:
            return self._own_solutions([case], request)[0]
        found = self.control.solve(case.task, request.rtol, request.most_steps, request.history)
        return self._finished(case, *found)

    def solve_many(self, loads: Scalars, data: Scalars, request: Request) -> Scalars:
        """A column for the method's own solution of each row of `loads`."""
        if self._splits(loads, data):
            real = self.solve_many(loads.real, data.real, request)
            return real + 1j * self.solve_many(loads.imag, data.imag, request)

        lifted = self._cases.lifted(data)
        solutions = np.empty(loads.shape, dtype=self._operator.dtype)
        for start in range(0, len(loads), _BATCH):
            cases = [self._cases.pose(load, data, lifted) for load in loads[start : start + _BATCH]]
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

    def _finished(self, case: Case, values: Scalars, error: float | None, steps: int) -> Solution:
        return Solution(self._cases.finish(case, values), error, steps)

    def _own_solutions(self, cases: list[Case], request: Request) -> list[Solution]:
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
            judged = self._judge(cases[k], fit, values, request.check)
            solutions[k] = self._finished(cases[k], *judged)
        return [solutions[k] for k in range(len(cases))]

    def _iterated(self, case: Case, fit: Fit) -> Solution | None:
        """The solution to the space's own accuracy, if the load is rough nearly everywhere."""
        rough = self._layout.comm.allreduce(int(fit.rough.sum()))
        if rough <= _WIDESPREAD * self._layout.coarse.count:
            return None
        try:
            return self._finished(case, *self.control.solve(case.task, self._judge.own_accuracy))
        except NotReachedError:  # Correctors always give an answer, which is then checked.
            return None

    def _correction(self, case: Case, fit: Fit) -> Correction | None:
        """The correctors of the rough cells and of the Dirichlet values, if there are any."""
        rough = self._fit.rough_part(fit) if anywhere(self._layout.comm, fit.rough) else None
        if case.lifted is None:
            return None if rough is None else self._correctors(rough)
        return self._correctors(-case.lifted.load if rough is None else rough - case.lifted.load)

    def _write_coarse_load(
        self, out: Scalars, case: Case, fit: Fit, correction: Correction | None
    ) -> None:
        """The broken load that lifting and correctors leave to the space."""
        np.multiply(fit.load, self._layout.shares, out=out)
        if case.lifted is not None:
            out -= case.lifted.load
        if correction is not None:
            out -= correction.load

    def _error_and_size(self, load: Scalars, data: Scalars, solution: Scalars) -> Floats:
        """The norms of a solution's error and of the fine solution."""
        layout = self._layout
        task = self._cases.pose(load, data, self._cases.lifted(data)).task
        given = layout.from_dofs.gather(solution.astype(self._operator.dtype))
        if task.offset is not None:
            given = given - task.offset
        given = self.floating.relaxed(given)
        values = given * (layout.sharing > 0)
        error, _ = self.control.estimate(task, values)
        fine = task.varying(values + layout.from_dofs.gather(error))
        whole = fine
        if task.offset is not None and not self._cases.lifting.ignores_constants:
            whole = fine + task.offset
        functions = fine - given, whole
        return np.sqrt([self._operator.squared_norm(self.floating.relaxed(f)) for f in functions])

    @cached_property
    def _correctors(self) -> Correctors:
        wanted = max(_ROOM_SHARE * self.system.basis.nbytes, _LEAST_ROOM)
        room = int(min(wanted, _SPARE_SHARE * spare_memory()))
        return Correctors(self._operator, self._sources, self.layers, room)

    @cached_property
    def _collocate(self) -> CoarseSolver:
        """Remark 5.1: expands a combination of the sources in those of the basis."""
        basis = self.system.basis
        added = split_keys(basis.keys)[1] >= self._sources.capacity
        comm = self._layout.comm
        if anywhere(comm, added) or basis.dim != comm.allreduce(len(self._sources)):
            raise SLODValueError(
                "Collocation needs exactly one basis function per source, which this space has "
                "not: `tol` has enriched it, or some cells lie wholly under a Dirichlet "
                "condition. Use variant='galerkin'."
            )
        return CoarseSolver(basis.strengths, self._options, definite=False)
