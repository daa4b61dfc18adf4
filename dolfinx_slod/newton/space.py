"""The space that preconditions Newton's method. As in `Reuse`, it is kept while that pays."""

from collections.abc import Callable

from dolfinx_slod.construct import update
from dolfinx_slod.construct.reuse import REBUILD_STEPS
from dolfinx_slod.errors import SLODError
from dolfinx_slod.solve.solver import Solver


class NewtonSpace:
    """Builds a space at its first use, and renews it once it has cost as many steps. Collective."""

    def __init__(self, build: Callable[[], Solver]) -> None:
        """`build` makes the first."""
        self._build = build
        self.discard()

    def discard(self) -> None:
        """Build anew at the next use."""
        self._solver: Solver | None = None
        self._usual_steps: int | None = None
        self._extra_steps = 0

    def solver(self) -> Solver:
        """The present space."""
        self._solver = self._solver or self._build()
        return self._solver

    def note(self, steps: int) -> None:
        """Count the steps of a linear solve, and renew the space if they call for it."""
        self._usual_steps = self._usual_steps or steps
        self._extra_steps += max(steps - self._usual_steps, 0)
        if self._extra_steps > REBUILD_STEPS:
            self.renew()

    def renew(self) -> bool:
        """Fit the space to the present Jacobian. Returns whether that gave a new one."""
        self._extra_steps = 0
        if self._solver is None or not update.has_changed(self._solver.space.problem):
            return False
        try:
            self._solver = Solver(update.update(self._solver.space)[0], self._solver)
        except SLODError:  # A body under compression has cells of negative stiffness, say.
            return False
        self._usual_steps = None
        return True
