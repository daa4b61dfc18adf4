"""The one changed line with its defaults, beside DOLFINx with CG and GAMG at equal accuracy.

Both are timed from the forms to the solution, with the forms already in the compiler's cache.
GAMG gets the rigid motions for elasticity, and stops at the first step that is as accurate as
the default promises: 1e-5 in energy, and 2e-4 of the span in each value.
"""

import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import dolfinx.fem.petsc
import numpy as np
from harness import print_table
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import dolfinx_slod as slod

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from everyday import EVERYDAY

MOST_STEPS = 3000


def multigrid(problem, steps):
    """DOLFINx's problem, set to take so many steps."""
    options = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-30, "ksp_max_it": steps}
    linear = dolfinx.fem.petsc.LinearProblem(
        problem.a, problem.L, bcs=problem.bcs, petsc_options_prefix="mg_", petsc_options=options
    )
    if problem.V.dofmap.index_map_bs > 1:
        points = PETSc.Vec().createWithArray(problem.V.tabulate_dof_coordinates()[:, :2].copy())
        points.setBlockSize(2)
        linear.A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    return linear


def steps_needed(problem):
    """The first step of CG with GAMG that is accurate enough; `None` if none is."""
    exact = problem.fine.x.array
    A = dolfinx.fem.assemble_matrix(dolfinx.fem.form(problem.a)).to_scipy()
    found = []

    def accurate(ksp, step, _):
        error = ksp.getSolution().array_r - exact
        small = error @ (A @ error) <= 1e-10 * (exact @ (A @ exact))
        if small and np.abs(error).max() <= 2e-4 * np.ptp(exact):
            found.append(step)
        return bool(found)

    linear = multigrid(problem, MOST_STEPS)
    linear.solver.setConvergenceTest(accurate)
    linear.solve()
    return found[0] if found else None


def seconds(action):
    """The least processor time of three calls."""
    times = []
    for _ in range(3):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return min(times)


def row(name):
    """Measure one problem."""
    problem = EVERYDAY[name]()
    linear = slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs)
    gap = np.abs(linear.solve().x.array - problem.fine.x.array).max()
    ours = seconds(lambda: slod.LinearProblem(problem.a, problem.L, bcs=problem.bcs).solve())
    steps = steps_needed(problem)
    theirs = seconds(lambda: multigrid(problem, steps).solve()) if steps else None
    return [
        name,
        f"{problem.error(linear.u):.0e}",
        f"{gap / np.ptp(problem.fine.x.array):.0e}",
        f"{ours:.2f} s, {linear.solver.its} steps",
        f"{theirs:.3f} s, {steps} steps" if steps else "fails",
        f"{ours / theirs:.1f}" if steps else "",
    ]


if __name__ == "__main__":
    with threadpool_limits(1):
        rows = [row(name) for name in sys.argv[1:] or EVERYDAY]
    print_table(["Problem", "Energy error", "Largest error", "SLOD", "GAMG", "Ratio"], rows)
