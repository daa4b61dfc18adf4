"""Solving to a tolerance while the coefficients change from solve to solve.

An old basis is still a good preconditioner after a mild change. Renewing it costs about as much
as `_REBUILD_STEPS` steps of the iteration, so it is kept until it has cost that many extra ones.
This never takes much more than twice the time of the best choice in hindsight.

At high contrast, a new basis with small patches may do worse than the old one. Then that returns.
"""

from dataclasses import dataclass, replace

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.construct import update
from dolfinx_slod.construct.pipeline import Built
from dolfinx_slod.errors import SLODError
from dolfinx_slod.solve.calibration import Calibration
from dolfinx_slod.solve.history import History
from dolfinx_slod.solve.solver import Request, Solution

#: What renewing all cells costs, in steps of the iteration.
_REBUILD_STEPS = 60
#: Keeping a basis means a whole new coarse matrix. Renewing this share of the cells costs as much.
_KEEPING_SHARE = 0.1
#: A new basis also needs a new calibration, which costs so many steps.
_CALIBRATION_STEPS = 30
#: An old basis returns if it took less than this share of the new one's steps.
_CLEARLY_FEWER = 0.8


@dataclass(frozen=True)
class _Rival:
    """A space that was just given up, the change since, and the steps of its last solve."""

    built: Built
    change: update.Change
    steps: int


class Follower:
    """Holds a space, and decides when to renew it. Every method is collective.

    Attributes:
        built: The space. Its basis may be that of an earlier operator.
    """

    built: Built
    _usual_steps: int
    _extra_steps: int
    _calibration: Calibration | None
    _rival: _Rival | None

    def __init__(self, built: Built) -> None:
        """Start from a new space."""
        self._history = History(built.setting.fine.comm)
        self._last_steps = 0
        self.built = built
        self._start(built)

    @property
    def outdated(self) -> bool:
        """Whether the basis is that of an earlier operator. Not collective."""
        return self.built.made_for is not self.built.setting.floating.anchored

    def renew(self) -> None:
        """Make the space fit the present coefficients."""
        if self.outdated or update.has_changed(self.built):
            self._start(update.update(self.built)[0])

    def follow(self) -> None:
        """Take up the present coefficients, with the old basis if that pays."""
        if not update.has_changed(self.built):
            return
        self._rival = None
        change = update.find_change(self.built)
        if change is None:
            self._start(update.build_afresh(self.built))
            return

        carried = None
        if self._calibration is not None:
            carried = self._calibration.carried_to(change.setting.floating.anchored)
        if self._price(change, carried) > self._extra_steps:
            self.built = update.keep_basis(self.built, change, carried)
            return
        rival = _Rival(self.built, change, self._last_steps) if self._extra_steps else None
        self._start(update.renew(self.built, change))
        self._rival = rival

    def solve(self, load: Scalars, data: Scalars, request: Request) -> Solution:
        """Solve. An iteration starts from what the last solutions show."""
        if request.rtol is None:
            return self.built.solver.solve(load, data, request)
        self._history.announce(load)
        solution = self._solve(load, data, replace(request, history=self._history))
        self._last_steps = solution.steps
        self._calibration = self.built.solver.control.iteration.calibration

        rival = self._rival
        self._rival = None
        if rival is not None and rival.steps < _CLEARLY_FEWER * solution.steps:
            self._start(update.keep_basis(rival.built, rival.change, None))
            self._usual_steps = rival.steps
        return solution

    def _price(self, change: update.Change, carried: Calibration | None) -> float:
        """How many steps more it costs to renew the basis than to keep it."""
        if not change.share:
            return 0
        recalibration = 0 if carried is None else _CALIBRATION_STEPS
        return (change.share - _KEEPING_SHARE) * _REBUILD_STEPS + recalibration

    def _solve(self, load: Scalars, data: Scalars, request: Request) -> Solution:
        """Solve, and renew the basis on the way if it turns out to be too poor."""
        if self.outdated:
            most = self._usual_steps + _REBUILD_STEPS
            try:
                solution = self.built.solver.solve(load, data, replace(request, most_steps=most))
            except SLODError:  # What is the problem's fault will be raised again below.
                self.renew()
            else:
                self._extra_steps += max(solution.steps - self._usual_steps, 0)
                return solution
        solution = self.built.solver.solve(load, data, request)
        self._usual_steps = max(self._usual_steps, solution.steps)
        return solution

    def _start(self, built: Built) -> None:
        if built.setting.layout is not self.built.setting.layout:  # Other dofs may be held.
            self._history = History(built.setting.fine.comm)
        self.built = built
        self._usual_steps = 0
        self._extra_steps = 0
        self._calibration = None
        self._rival = None
