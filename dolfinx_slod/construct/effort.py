"""What keeps the search for `tol` within bounds, and tells the user how it goes.

Work is counted by a model and not by the clock, so that a build gives the same space every time.
"""

import logging
import sys

from dolfinx_slod.arrays import Bools, Ints
from dolfinx_slod.construct import feasibility
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.patches.loop import shows_progress

logger = logging.getLogger("dolfinx_slod")

#: All rounds together may take this many times the operations of the first,
_ROUNDS_WORTH = 20
#: or so many operations, which are some minutes on one core.
_LEAST_ALLOWANCE = 1e13


class Effort:
    """The work of the rounds so far."""

    def __init__(self, tol: float, progress: bool | None) -> None:
        """Report the rounds on the way to `tol`, if `progress` is to be shown."""
        self._tol = tol
        self._shown = shows_progress(progress)
        self._rounds = 0
        self._left: float | None = None

    def affords(self, setting: Setting, layers: Ints, chosen: Bools) -> bool:
        """Whether a round on the `chosen` cells may run. It is then counted. Collective."""
        layout = setting.layout
        patches = feasibility.Sizes.of(setting.sources, layout, chosen, layers)
        operations = layout.comm.allreduce(patches.operations)
        if self._left is None:
            self._left = max(_ROUNDS_WORTH * operations, _LEAST_ALLOWANCE)
        if operations > self._left:
            return False
        self._left -= operations
        return True

    def report(self, setting: Setting, chosen: Bools, dim: int, error: float) -> None:
        """Tell what a round has reached. Collective."""
        comm = setting.layout.comm
        self._rounds += 1
        solved = comm.allreduce(int(chosen.sum()))
        if comm.rank > 0:
            return
        logger.info("%d patches solved: dim %d, error %.1e", solved, dim, error)
        if self._shown:
            state = f"{dim} functions, error {error:.1e} for tol={self._tol:g}"
            print(f"SLOD round {self._rounds}: {state}", file=sys.stderr)
