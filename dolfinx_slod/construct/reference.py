"""Fine solutions for combinations of the sources, which the probes of `tol` need.

A direct solve costs one more patch: the whole domain. Each rank eliminates its own condensed
cells, and PETSc solves for the dofs that ranks share. That is as quick and as sure at a contrast
of 1e7 as at 1. But it grows faster than the build, so large problems iterate instead.
"""

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.coarse.galerkin import Galerkin
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.errors import collective
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.direct import CoarseSolver
from dolfinx_slod.partition.exchange import Scatter
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.patches.responses import Patch
from dolfinx_slod.solve.iteration import refine
from dolfinx_slod.solve.norms import ROUNDING
from dolfinx_slod.solve.system import MOST_STEPS, PreconditionedSystem
from dolfinx_slod.threads import in_threads

#: A direct solve takes about this many operations for the cube of its widest cut,
_DIRECT_WORK = 10
#: and a build or the iterations at least this many for each dof.
_ITERATIVE_WORK = 2e6
#: Iterated solutions are this much more accurate than what they are to measure.
_SHARPER = 0.2


def fine_solutions(
    problem: PartitionedProblem, galerkin: Galerkin, strengths: Scalars, error: float
) -> Scalars:
    """A broken function for each column of strengths, fit to measure an `error`. Collective."""
    layout = problem.layout
    dofs = problem.fine.total_dofs
    cut = layout.components * (dofs / layout.components) ** (1 - 1 / layout.dimension)
    if _DIRECT_WORK * cut**3 <= _ITERATIVE_WORK * dofs:
        return _eliminated(problem, strengths)

    system = PreconditionedSystem.calibrated(problem, galerkin)

    def goal(values: Scalars) -> Floats:
        rounding = ROUNDING[0] * system.norms.magnitudes(values)[0]
        return np.array([_SHARPER * error * system.norms.of_error(values)[0] + rounding, np.inf])

    def solution(load: Scalars) -> Scalars:
        load = layout.from_dofs.add(load * (layout.sharing > 0)).astype(problem.operator.dtype)
        return layout.from_dofs.gather(refine(system, load, 0 * load, goal, MOST_STEPS).values)

    return np.column_stack([solution(load) for load in problem.sources.load(strengths).T])


def _eliminated(problem: PartitionedProblem, strengths: Scalars) -> Scalars:
    layout = problem.layout
    operator = problem.null_space.regularized
    condenser = problem.condenser()
    places = range(len(layout))
    solutions = np.empty((len(layout.dofs), strengths.shape[1]), dtype=operator.dtype)
    rim = layout.dofs[:0]
    schur = np.zeros((0, 0))
    load = solutions[:0]
    with collective(layout.comm):
        if len(layout):
            cells = list(in_threads(condenser, places))
            patch = Patch(cells, layout.coarse.owned, np.zeros(len(cells), dtype=int))
            x = np.zeros((patch.size, strengths.shape[1]), dtype=operator.dtype)
            x[patch.sources] = strengths
            is_dof = np.arange(patch.size) < len(patch.dofs)
            patch.matrix.subtract(x, x, is_dof, ~is_dof)
            elimination = patch.eliminate(keep_rim=True)
            elimination.forward(x)
            rim = patch.dofs[patch.rim]
            schur = elimination.schur
            load = x[patch.rim]
    values = _solve_between_ranks(operator, rim, schur, load)
    with collective(layout.comm):
        if len(layout):
            x[patch.rim] = values
            elimination.backward(x)
            for place, span in zip(places, patch.spans, strict=True):
                solutions[layout.spans[place]] = condenser.extend(place, x[patch.index[span]])
    return solutions


def _solve_between_ranks(
    operator: BrokenOperator, dofs: Ints, schur: Scalars, load: Scalars
) -> Scalars:
    """Sum each rank's Schur complement and load on the dofs that it shares, and solve."""
    comm = operator.layout.comm
    everyone = np.unique(np.concatenate(comm.allgather(dofs)))
    if not len(everyone):
        return load
    rows = np.searchsorted(everyone, dofs)
    owned = len(everyone[comm.rank :: comm.size])
    matrix = petsc.empty_matrix(comm, owned, owned)
    matrix.setUp()
    petsc.add_block(matrix, rows, rows, schur)
    matrix.assemble()
    solve = CoarseSolver(petsc.Operator(matrix, operator.dtype), definite=operator.traits.definite)
    matrix.destroy()
    scatter = Scatter(comm, owned, rows)
    return np.column_stack([scatter.gather(solve(scatter.add(column))) for column in load.T])
