"""What the last solves of a problem tell the next: where to start, and how exact to be.

The start is the best combination of the space and the last solutions. Each of those first loses
its part in the space, so the coarse solution stays as it is, and a bad guess does no harm.

In time stepping a solution makes the next load, so the errors of the steps add up. A step that
changes the load by a small share therefore gets only that share of the tolerance, as in a solver
of differential equations that controls the error per unit step.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy.linalg import pinvh

from dolfinx_slod.arrays import Floats, Scalars

#: So many solutions are kept. They extrapolate like a polynomial of one degree less.
_KEPT = 4
#: A step gets at least this share of the tolerance.
_LEAST_SHARE = 1e-3
#: Combinations whose square is below this share of their terms' are rounding error.
_DEPENDENT = 1e-13


@dataclass(frozen=True)
class Direction:
    """A function on the owned dofs that is orthogonal to the space, and its load."""

    values: Scalars
    forces: Scalars


class History:
    """The last solves, on the owned dofs and with zero Dirichlet values.

    Attributes:
        share: The share of the tolerance that the present solve should aim at.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        """Start with none."""
        self._comm = comm
        self._load: Scalars | None = None
        self._solutions: deque[Scalars] = deque(maxlen=_KEPT)
        self._directions: deque[Direction] = deque(maxlen=_KEPT)
        self._holder: object = None
        self.share = 1.0

    def announce(self, load: Scalars) -> None:
        """Set `share` for the next load. The last load again holds no error. Collective."""
        last = load if self._load is None else self._load
        squares = [np.vdot(part, part).real for part in (load - last, load)]
        change, size = np.sqrt(self._comm.allreduce(np.array(squares)))
        self.share = max(change / size, _LEAST_SHARE) if 0 < change < size else 1.0
        self._load = load.copy()

    def adapt(self, holder: object, direction_of: Callable[[Scalars], Direction]) -> None:
        """Make the directions anew if `holder`, which names operator and space, has changed."""
        if holder is not self._holder:
            self._directions = deque(map(direction_of, self._solutions), maxlen=_KEPT)
            self._holder = holder

    def correction(self, residual: Scalars, weights: Floats | None) -> Scalars:
        """The combination of the directions that does most for a residual. Collective.

        It leaves the least error in energy, or with `weights` the least residual in their norm.
        """
        if not self._directions:
            return np.zeros_like(residual)
        values = np.array([direction.values for direction in self._directions])
        forces = np.array([direction.forces for direction in self._directions])
        tests = values if weights is None else weights * forces.conj()
        gram = self._comm.allreduce(tests @ forces.T)
        sizes = np.sqrt(np.abs(gram.diagonal()))
        sizes[sizes == 0] = 1
        inverse = pinvh(gram / np.outer(sizes, sizes), rtol=_DEPENDENT)
        return (inverse @ (self._comm.allreduce(tests @ residual) / sizes) / sizes) @ values

    def add(self, solution: Scalars, direction: Direction) -> None:
        """Keep a solution in place of the oldest."""
        self._solutions.append(solution)
        self._directions.append(direction)
