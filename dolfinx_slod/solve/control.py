"""Errors against the fine solution: estimated, suspected cheaply, or reduced to a tolerance."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.calibration import Calibration
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.gauge import Gauge, ratios
from dolfinx_slod.solve.history import History
from dolfinx_slod.solve.iteration import FineIteration, NotReachedError, Outcome

#: `rtol` allows this many times as much error in any one value, against the solution's span.
_VALUE_SHARE = 20.0
#: No solve aims below this unless it is asked to, since rounding errors may be near.
_LOWEST_AIM = 1e-10
#: An estimate stops once what may be missing is this share of what it has found.
_ESTIMATE_SLACK = 0.3
#: Relative errors below this are rounding error.
_ROUNDING = 1e-14
#: Until a real error has been seen, one is taken to be up to this many times its hint.
_UNKNOWN_GAIN = 1e6
#: Afterwards, up to this many times the worst gain seen,
_GAIN_MARGIN = 3.0
#: and at least this over √λ, since a weak mode of the iteration is one that hints miss too.
_LEAST_GAIN = 5.0


@dataclass(frozen=True)
class Task:
    """A fine problem whose solution is `offset` + `variation` + a function with zero values.

    Attributes:
        load: The load for that function, on the owned dofs.
        offset: A constant broken function, or `None`.
        variation: A broken function that has the rest of the Dirichlet values, or `None`.
    """

    load: Scalars
    offset: Scalars | None = None
    variation: Scalars | None = None

    def varying(self, values: Scalars) -> Scalars:
        """The solution less its offset, given the broken function with zero values."""
        return values if self.variation is None else values + self.variation

    def whole(self, values: Scalars) -> Scalars:
        """The solution itself, given the same."""
        varying = self.varying(values)
        return varying if self.offset is None else varying + self.offset


class ErrorControl:
    """Knows the errors of approximate solutions. Relative errors are pairs, as in `Gauge`.

    Attributes:
        gauge: The measures.
        gains: The largest ratio of an error to its hint that has been seen, or `None`.
        doubt: A factor in `gains` that was not seen, but allows for a change of the operator.
        inherited: What the iteration can take over from an earlier one with this basis, or `None`.
    """

    def __init__(
        self, operator: BrokenOperator, system: CoarseSystem, gains: Floats | None = None
    ) -> None:
        """Control the solutions of this operator. Every method is collective."""
        self._operator = operator
        self._layout = operator.layout
        self._system = system
        self.gauge = Gauge(operator)
        self.gains = gains
        self.doubt = 1.0
        self.inherited: Calibration | None = None

    @cached_property
    def iteration(self) -> FineIteration:
        """The iteration, set up at first use."""
        return FineIteration(self._operator, self._system, self.gauge, self.inherited)

    def solve(
        self,
        task: Task,
        rtol: float,
        most: int | None = None,
        start: Scalars | History | None = None,
    ) -> tuple[Scalars, float, int]:
        """The broken function with zero values, its relative error, and the steps taken.

        Args:
            task: The problem.
            rtol: The relative error to reach.
            most: Where to give up, if sooner than usual.
            start: A guess at that function, or the solves before. Those may lower the aim.

        Raises:
            NotReachedError: If the error stays above `rtol`.
        """
        gather = self._layout.from_dofs.gather
        shares = np.array([rtol, _VALUE_SHARE * rtol])
        aim = shares
        sizes = np.zeros(2)

        def goal(guess: Scalars) -> Floats:
            sizes[:] = self.gauge.solution(task.varying(gather(guess)), task.offset)
            return aim * sizes

        if isinstance(start, History):
            aim = shares * min(max(start.share, _LOWEST_AIM / rtol), 1)
            outcome = self.iteration.solve_next(start, task.load, goal, most)
        else:
            start = None if start is None else self._layout.from_dofs.insert(start)
            outcome = self.iteration.solve(task.load, goal, start, most)
        values = gather(outcome.solution)
        errors = ratios(outcome.errors, sizes)
        if outcome.stalled:  # Values cannot be better than their own rounding, whatever the span.
            errors[1] = outcome.errors[1] / max(sizes[1], self.gauge.largest(task.whole(values)))
        if not outcome.reached and not np.all(errors <= shares):
            raise _not_reached(outcome, max(errors[0], errors[1] / _VALUE_SHARE), rtol)
        return values, float(errors[0]), outcome.steps

    def estimate(self, task: Task, values: Scalars) -> tuple[Scalars, Floats]:
        """The error of a broken function with zero values, and the sizes of the fine solution.

        In energy the iteration approaches the error's norm from below.
        """
        gather = self._layout.from_dofs.gather
        floor = _ROUNDING * self.gauge.solution(task.varying(values), task.offset)

        def goal(guess: Scalars) -> Floats:
            return _ESTIMATE_SLACK * self.gauge.error(guess) + floor

        outcome = self.iteration.solve(self._residual(task, self._operator @ values), goal)
        if not outcome.reached and not outcome.stalled:
            raise NotReachedError(
                "The error could not be estimated: the iteration had not converged after "
                f"{outcome.steps} steps. {_SLOW_CURE}"
            )
        fine = task.varying(values + gather(outcome.solution))
        return outcome.solution, self.gauge.solution(fine, task.offset)

    def hints(self, task: Task, values: Scalars) -> Floats:
        """Relative errors as one product with the operator shows them. They are too small."""
        forces = self.gauge.forces(values)
        known = forces if task.variation is None else forces + self._operator @ task.variation
        sizes = self.gauge.solution(task.varying(values), task.offset, known)
        return ratios(self.gauge.residual(self._residual(task, forces)), sizes)

    def suspected(self, hints: Floats) -> Floats:
        """How large the relative errors behind some hints may be."""
        if self.gains is None:
            return _UNKNOWN_GAIN * hints
        return _GAIN_MARGIN * self.gains * hints

    def learn(self, hints: Floats, errors: Floats) -> None:
        """Note the relative errors that were found behind some hints."""
        least = _LEAST_GAIN / _GAIN_MARGIN / np.sqrt(self.iteration.weakest)
        gains = np.maximum(ratios(errors, hints), least)
        self.gains = gains if self.gains is None else np.maximum(gains, self.gains / self.doubt)
        self.doubt = 1.0

    def take_gains(self, earlier: "ErrorControl") -> None:
        """Keep what was learnt before a change, with doubt if the contrast has grown since."""
        if earlier.gains is not None:
            growth = self._operator.contrast / earlier._operator.contrast
            self.doubt = max(earlier.doubt * np.sqrt(growth), 1.0)
            self.gains = earlier.gains / earlier.doubt * self.doubt

    def _residual(self, task: Task, forces: Scalars) -> Scalars:
        residual = task.load - self._layout.from_dofs.add(forces)
        residual[self._layout.held] = 0
        return residual


_SLOW_CURE = (
    "The problem may be nearly singular. Otherwise give the space more: sources='quadratic', more "
    "`layers`, or `tol`."
)


def _not_reached(outcome: Outcome, error: float, rtol: float) -> NotReachedError:
    if outcome.stalled:
        return NotReachedError(
            f"The tolerance {rtol:g} was not reached: rounding errors keep the error at "
            f"{error:.1e}, as they would in a direct solve. Ask for a larger `rtol`, or reduce "
            "the contrast or the offset."
        )
    return NotReachedError(
        f"The tolerance {rtol:g} was not reached: after {outcome.steps} steps the error may still "
        f"be {error:.1e}. {_SLOW_CURE}"
    )
