"""What `check=True` adds to a further solve with a new smooth load, at h = 2⁻⁹ and H = 2⁻⁵."""

from functools import partial
from statistics import median

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

from harness import Problem, timed
from loads import Loads
from petsc4py import PETSc


def main():
    """Print the usual time with the check and without, taken in turn."""
    problem = Problem(512)
    space = problem.space((32, 32), layers=2)
    u = space.solve(problem.L)
    times = {True: [], False: []}
    for load in Loads(problem).series("smooth"):
        vector = PETSc.Vec().createWithArray(load.vector)
        for check, seconds in times.items():
            seconds.append(timed(partial(space.solve, vector, u=u, check=check))[0])
    checked, plain = map(median, times.values())
    print(f"{1e3 * checked:.1f} ms for {1e3 * plain:.1f} ms: {checked / plain - 1:.0%} more")


if __name__ == "__main__":
    main()
