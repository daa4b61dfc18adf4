"""The fine problem, solved without the space: for an operator that changes too fast for it.

After a large change the iteration needs a new coarse matrix, smoother and calibration. Up to two
dimensions those cost more than eliminating all dofs. Each rank eliminates the dofs that are its
own, and PETSc solves for those that ranks share.
"""

from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import collective
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.direct import CoarseSolver
from dolfinx_slod.linalg.elimination import ELIMINATED, FIXED, KEPT, BlockMatrix, Elimination
from dolfinx_slod.linalg.loops import Summation, number
from dolfinx_slod.partition.exchange import Scatter, ownership
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.gauge import Gauge, ratios
from dolfinx_slod.solve.iteration import Goal, Outcome

#: Refinement that has not met its goal after so many solves is held up by rounding errors.
_MOST_SOLVES = 4
#: A correction is itself rounding error, so the error is taken to be this many times as large.
_SAFETY = 10.0


def is_cheap(operator: BrokenOperator) -> bool:
    """Whether a factorization is stable, and costs less than setting up the iteration."""
    return operator.traits.definite and operator.layout.dimension <= 2


class Factorization:
    """Cholesky's, of a definite operator. It is made at first use. Every method is collective."""

    def __init__(self, operator: BrokenOperator, gauge: Gauge) -> None:
        """Number this rank's dofs, and find those that other ranks hold too."""
        self._operator = operator
        self._layout = layout = operator.layout
        self._gauge = gauge
        self._first, self._places = number(layout.dofs)
        self._summed = Summation(self._places, len(self._first))
        sharing = layout.sharing[self._first]
        self._roles = np.full(len(sharing), ELIMINATED, dtype=np.int8)
        self._roles[sharing > np.bincount(self._places)] = KEPT
        self._roles[sharing == 0] = FIXED

    def solve(self, load: Scalars, goal: Goal) -> Outcome:
        """The solution on the owned dofs, refined until a correction is within the `goal`."""
        from_dofs = self._layout.from_dofs
        solution = self._substitute(load)
        for solves in range(2, _MOST_SOLVES + 1):
            forces = from_dofs.add(self._operator @ from_dofs.gather(solution))
            correction = self._substitute(load - forces)
            solution += correction
            errors = _SAFETY * self._gauge.error(correction)
            if ratios(errors, goal(solution)).max() <= 1:
                return Outcome(solution, errors, solves)
        return Outcome(solution, errors, _MOST_SOLVES, reached=False)

    def _substitute(self, load: Scalars) -> Scalars:
        elimination = self._elimination
        x = self._summed(self._layout.split_load(load))[:, None]
        if elimination is not None:
            elimination.forward(x)
        if self._between_ranks is not None:
            scatter, solve = self._between_ranks
            kept = self._roles == KEPT
            x[kept, 0] = scatter.gather(solve(scatter.add(x[kept, 0])))
        if elimination is not None:
            elimination.backward(x)
        return self._layout.from_dofs.insert(x[self._places, 0])

    @cached_property
    def _elimination(self) -> Elimination | None:
        """That of this rank's own dofs, if it has cells."""
        layout = self._layout
        matrix = BlockMatrix.of_elements(self._operator.matrices, self._places[layout.element_dofs])
        elimination = None
        with collective(layout.comm):
            if len(layout):
                elimination = Elimination(matrix, layout.element_centres, self._roles)
        return elimination

    @cached_property
    def _between_ranks(self) -> tuple[Scatter, CoarseSolver] | None:
        """The sum of all ranks' Schur complements, if they share dofs, and our rows in it."""
        layout = self._layout
        comm = layout.comm
        kept = self._roles == KEPT
        owned = layout.from_dofs.insert(kept[self._places])
        count = int(owned.sum())
        starts = ownership(comm, count)
        if not starts[-1]:
            return None

        numbers = layout.from_dofs.gather(starts[comm.rank] + owned.cumsum() - 1)
        rows = numbers[self._first[kept]]
        schur = np.zeros(0) if self._elimination is None else self._elimination.schur.ravel()
        matrix = petsc.empty_matrix(comm, count, count)
        petsc.fill(matrix, rows.repeat(len(rows)), np.tile(rows, len(rows)), schur)
        return Scatter(comm, count, rows), CoarseSolver(petsc.Operator(matrix))
