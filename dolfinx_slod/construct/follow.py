"""Solving to a tolerance while the coefficients change from solve to solve.

An old basis is still a good preconditioner after a mild change. Renewing it costs about as much
as `_REBUILD_STEPS` steps of the iteration, so it is kept until it has cost that many extra ones.
This never takes much more than twice the time of the best choice in hindsight.
"""

from dataclasses import replace

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.construct import update
from dolfinx_slod.construct.pipeline import Built
from dolfinx_slod.errors import SLODError
from dolfinx_slod.solve.solver import Request, Solution

#: What renewing all cells costs, in steps of the iteration.
_REBUILD_STEPS = 60
#: Keeping a basis means a whole new coarse matrix. Renewing this share of the cells costs as much.
_KEEPING_SHARE = 0.2


class Follower:
    """Holds a space, and decides when to renew it. Every method is collective.

    Attributes:
        built: The space. Its basis may be that of an earlier operator.
    """

    built: Built
    _usual_steps: int
    _extra_steps: int

    def __init__(self, built: Built) -> None:
        """Start from a new space."""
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
        change = update.find_change(self.built)
        if change is None:
            self._start(update.build_afresh(self.built))
        elif (change.share - _KEEPING_SHARE) * _REBUILD_STEPS <= self._extra_steps:
            self._start(update.renew(self.built, change))
        else:
            self.built = update.keep_basis(self.built, change)

    def solve(self, load: Scalars, data: Scalars, request: Request) -> Solution:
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
        self.built = built
        self._usual_steps = 0
        self._extra_steps = 0
