"""Fine solutions for combinations of the sources, which the probes of `tol` need."""

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.patches.condenser import Condenser
from dolfinx_slod.solve.iteration import refine
from dolfinx_slod.solve.norms import ROUNDING
from dolfinx_slod.solve.solver import Solver
from dolfinx_slod.solve.substructuring import is_affordable
from dolfinx_slod.solve.system import MOST_STEPS

#: Iterated solutions are this much more accurate than what they are to measure.
_SHARPER = 0.2


def fine_solutions(
    solver: Solver, strengths: Scalars, error: float, condenser: Condenser | None = None
) -> Scalars:
    """A broken function for each column of strengths, fit to measure an `error`. Collective.

    They are found directly where that is affordable, perhaps with the cells of a `condenser`.
    """
    problem = solver.space.problem
    layout = problem.layout
    loads = problem.sources.load(strengths).astype(problem.operator.dtype, copy=False)
    if is_affordable(problem):
        return solver.factors(condenser)(loads)

    system = solver.system

    def goal(values: Scalars) -> Floats:
        rounding = ROUNDING[0] * system.norms.magnitudes(values)[0]
        return np.array([_SHARPER * error * system.norms.of_error(values)[0] + rounding, np.inf])

    def solution(load: Scalars) -> Scalars:
        load = layout.from_dofs.add(load * (layout.sharing > 0))
        return layout.from_dofs.gather(refine(system, load, 0 * load, goal, MOST_STEPS).values)

    return np.column_stack([solution(load) for load in loads.T])
