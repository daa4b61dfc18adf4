"""What a change inside one coarse cell costs, beside a new build and CHOLMOD. Run in serial."""

import argparse
import os
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import cvxopt
import cvxopt.cholmod
import numpy as np
from dolfinx import fem
from harness import Problem, dispatch, measure, print_table, timed
from scipy import sparse

#: Fine cells along the side of a coarse cell.
WIDTH = 16
LAYERS = 2
#: Each time is the mean over so many changes, so that a solve which checks its error counts too.
CHANGES = 20


class Changing(Problem):
    """The problem with a value of A for each fine cell, in which defects appear at random."""

    def __init__(self, n):
        super().__init__(n)
        self.boxes = n // WIDTH
        self.load = fem.form(self.L)
        (self._coefficient,) = self.a.coefficients()
        self._first = self._coefficient.x.array.copy()
        self._points = self.boxes * self._coefficient.function_space.tabulate_dof_coordinates()
        self._rng = np.random.default_rng(0)

    def change(self):
        """Scale A by a factor from 0.1 to 10, on a disc in the middle of one coarse cell."""
        centre = self._rng.integers(self.boxes, size=2) + 0.5
        disc = np.linalg.norm(self._points[:, :2] - centre, axis=1) < 0.35
        self._coefficient.x.array[disc] = self._first[disc] * 10 ** self._rng.uniform(-1, 1)

    def built(self):
        """A new space."""
        return self.space((self.boxes, self.boxes), layers=LAYERS)

    def distance(self, values, reference):
        """The relative difference of two arrays of dofs, in energy."""
        A = fem.assemble_matrix(fem.form(self.a)).to_scipy()
        difference = values - reference
        return float(np.sqrt((difference @ A @ difference) / (reference @ A @ reference)))


class Refactorizing:
    """CHOLMOD at its best for a new matrix: the pattern and the symbolic analysis are kept."""

    def __init__(self, problem):
        self._problem = problem
        self._form = fem.form(problem.a)
        self._assembled = fem.assemble_matrix(self._form, bcs=problem.bcs)
        places = self._assembled.to_scipy().copy()
        places.data[:] = 1 + np.arange(places.nnz)
        lower = sparse.tril(places, format="csc").tocoo()
        self._lower = lower.data.astype(np.int64) - 1
        rows, columns = (cvxopt.matrix(index.astype(np.int64)) for index in lower.coords)
        self._matrix = cvxopt.spmatrix(1.0, rows, columns)
        self._factor = cvxopt.cholmod.symbolic(self._matrix)

    def solve(self):
        """Assemble, factorize and solve."""
        problem = self._problem
        self._assembled.data[:] = 0
        fem.assemble_matrix(self._assembled, self._form, bcs=problem.bcs)
        self._matrix.V = cvxopt.matrix(self._assembled.data[self._lower])
        cvxopt.cholmod.numeric(self._matrix, self._factor)
        load = fem.assemble_vector(problem.load).array
        load[problem.fixed] = 0
        x = cvxopt.matrix(load)
        cvxopt.cholmod.solve(self._factor, x)
        return np.asarray(x).ravel()


def resident_bytes():
    """The memory that this process holds now."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def one_change(n):
    """The times from a change to its solution, taken in turn, and how the solutions agree."""
    problem = Changing(n)
    cholmod = Refactorizing(problem)
    space = problem.built()
    space.solve(problem.load)

    def updated():
        assert space.update() == 1
        return space.solve(problem.load).x.array

    times = []
    for _ in range(CHANGES):
        problem.change()
        update_time, values = timed(updated)
        cholmod_time, fine = timed(cholmod.solve)
        times.append((update_time, cholmod_time))
    update_time, cholmod_time = np.mean(times, axis=0)
    build_time, new = timed(problem.built)
    return {
        "update": update_time,
        "median": np.median(times, axis=0)[0],
        "cholmod": cholmod_time,
        "build": build_time,
        "difference": problem.distance(values, new.solve(problem.load).x.array),
        "error": problem.distance(values, fine),
    }


def many_changes(n, count):
    """The memory after each fifth of many updates and solves, and the drift at their end."""
    problem = Changing(n)
    space = problem.built()
    result = {}
    for done in range(1, count + 1):
        problem.change()
        space.update()
        values = space.solve(problem.load).x.array
        if done % (count // 5) == 0:
            result[f"MB after {done}"] = resident_bytes() / 1e6
    drift = problem.distance(values, problem.built().solve(problem.load).x.array)
    return result | {"drift": drift}


def main():
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--levels", type=int, nargs="*", default=[9, 10], help="h = 2^-level")
    parser.add_argument("--updates", type=int, default=500, help="in a row, at h = 2^-9")
    arguments = parser.parse_args()

    rows = []
    for level in arguments.levels:
        found = measure(one_change, 2**level)
        update = found["update"]
        others = [f"{found[key]:.2f} s ({update / found[key]:.3f})" for key in ("build", "cholmod")]
        errors = [f"{found[key]:.1e}" for key in ("difference", "error")]
        rows.append(
            [f"2^-{level}", f"{update:.2f} s", f"{found['median']:.2f} s", *others, *errors]
        )
    header = ["h", "Update and solve", "Its median", "Build", "CHOLMOD", "Difference", "Error"]
    print_table(header, rows)

    if arguments.updates >= 5:
        found = measure(many_changes, 2**9, arguments.updates)
        print()
        print_table(list(found), [[f"{value:.4g}" for value in found.values()]])


if __name__ == "__main__":
    dispatch(main, globals())
