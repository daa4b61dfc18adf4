"""Judging the method's own solutions: holding them to `tol`, and warning of poor ones."""

from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars, noise
from dolfinx_slod.errors import warn
from dolfinx_slod.partition.exchange import anywhere
from dolfinx_slod.patches.sources import DEGREES
from dolfinx_slod.solve.cases import Case
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.control import ErrorControl, NotReachedError, Task
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.gauge import ratios
from dolfinx_slod.solve.loads import Fit, SourceFit

#: A relative error of this size always warns. So one that may be as large is estimated.
_NEVER_MISSED = 0.1
#: Beyond these estimates, of the norm and of the values, a solution is poor. They are within 30%.
_POOR = np.array([0.05, 0.07])
#: The fine solution is a constant if it varies by less than this share of its values,
_FLAT = 1e-9
#: which an iteration to this tolerance shows.
_SHARP = 1e-5
#: Bounds on the accuracy that a space is taken to have. The upper one is never poor.
_OWN_ACCURACY = (1e-9, 3e-3)


class Judge:
    """Knows what a space promises, and sees to it. Every method is collective."""

    def __init__(
        self,
        system: CoarseSystem,
        floating: Floating,
        fit: SourceFit,
        control: ErrorControl,
        tol: float | None,
        met: bool,
    ) -> None:
        """Hold solutions with correctors to `tol`, and those for the sources if it was `met`."""
        self._system = system
        self._floating = floating
        self._operator = floating.anchored
        self._layout = self._operator.layout
        self._fit = fit
        self._sources = fit.sources
        self._control = control
        self._tol = tol
        self._met = met

    def __call__(
        self, case: Case, fit: Fit, values: Scalars, check: bool
    ) -> tuple[Scalars, float | None, int]:
        """Hold a broken solution to `tol` where that is promised, or else `check` it.

        Returns:
            The solution, its relative error if that was estimated, and the steps of iteration.
        """
        comm = self._layout.comm
        # `tol` does not cover the smooth remainder of a load, unless there are correctors too.
        corrected = case.lifted is not None or anywhere(comm, fit.rough)
        resolved = self._met and not anywhere(comm, fit.smooth)
        promised = self._tol if corrected or resolved else None
        if promised is None and not check:
            return values, None, 0
        hints = self._control.hints(case.task, values)
        suspected = self._control.suspected(hints)
        if promised is not None and (corrected or suspected[0] > promised):
            return self._held_to(promised, case.task, values, hints)
        if check and np.any(suspected > _NEVER_MISSED):
            return values, self._check(fit, case.task, values, hints), 0
        return values, None, 0

    @cached_property
    def own_accuracy(self) -> float:
        """`tol`, or else the space's error for a random source that is constant on each cell."""
        if self._tol is not None:
            return min(self._tol, _OWN_ACCURACY[1])
        layout = self._layout
        sources = self._sources
        names = layout.coarse.names[layout.coarse.owned[sources.places]] ^ sources.slots
        strengths = (1 + noise(names, 1)[:, 0]) * (sources.slots < layout.components)
        load = sources.load(strengths).astype(self._operator.dtype)
        load -= self._floating.loads @ layout.comm.allreduce(self._floating.modes.T @ load)
        load *= layout.sharing > 0
        task = Task(layout.from_dofs.add(load))
        error, sizes = self._control.estimate(task, self._system.project(load))
        return float(np.clip(ratios(self._control.gauge.error(error), sizes)[0], *_OWN_ACCURACY))

    def _held_to(
        self, tol: float, task: Task, values: Scalars, hints: Floats
    ) -> tuple[Scalars, float, int]:
        """A solution, improved as far as `tol` needs."""
        improved, error, steps = self._control.solve(task, tol, start=values)
        sizes = self._control.gauge.solution(task.varying(improved), task.offset)
        change = self._control.gauge.error(self._layout.from_dofs.insert(improved - values))
        self._control.learn(hints, np.hypot(ratios(change, sizes), error))
        return improved, error, steps

    def _check(self, fit: Fit, task: Task, values: Scalars, hints: Floats) -> float | None:
        """Estimate a solution's error, and warn if it is poor."""
        try:
            error, sizes = self._control.estimate(task, values)
        except NotReachedError as failure:
            warn(f"The solution may be poor. {failure}")
            return None
        errors = ratios(self._control.gauge.error(error), sizes)
        self._control.learn(hints, errors)
        only_in_values = errors[0] <= _POOR[0] and errors[1] > _POOR[1]
        if only_in_values and (level := self._level(task, values)):  # A constant has no span.
            errors[1] = self._control.gauge.largest(error) / level
        if np.any(errors > _POOR):
            remainder = self._layout.from_dofs.insert(fit.remainder - self._fit.rough_part(fit))
            unresolved = self._control.gauge.residual(remainder)[0] > hints[0] * sizes[0] / 2
            norm = "energy" if self._operator.traits.definite else "the form's norm"
            warn(
                f"The solution is poor: its error is about {errors[0]:.2g} in {norm}, and up to "
                f"{errors[1]:.2g} of its span in single values. {self._cure(unresolved)} Or pass "
                "`rtol`, which iterates on to the fine solution."
            )
        return float(errors[0])

    def _level(self, task: Task, values: Scalars) -> float:
        """The size of the fine solution if that is a constant, and else 0."""
        try:
            fine = task.whole(self._control.solve(task, _SHARP, start=values)[0])
        except NotReachedError:
            return 0.0
        comm = self._layout.comm
        mean = comm.allreduce(fine.sum()) / comm.allreduce(len(fine))
        constant = self._control.gauge.largest(fine - mean) <= _FLAT * abs(mean)
        return float(abs(mean)) if constant else 0.0

    def _cure(self, unresolved: bool) -> str:
        degree = self._sources.degree
        richer = f"sources={DEGREES[min(degree + 1, len(DEGREES) - 1)]!r}"
        if self._layout.components > 1 and degree == 0:
            return f"Constant sources cannot bend or swell: use {richer}."
        if unresolved:
            also = f", or {richer}" if degree + 1 < len(DEGREES) else ""
            return f"The load varies too fast for the coarse cells: use smaller ones{also}."
        return "The patches are too small for this operator: use more `layers`, or `tol`."
