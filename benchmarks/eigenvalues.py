"""`eigenpairs` beside eigensolvers on the fine mesh, each on one core and from the forms."""

import argparse
import warnings

from mpi4py import MPI  # noqa: F401  # MPI must start before DOLFINx is loaded.

import dolfinx.fem.petsc
import numpy as np
import peers
from dolfinx import fem
from harness import Problem, dispatch, measure, print_table, timed
from scipy.sparse.linalg import LinearOperator, eigsh, lobpcg
from slepc4py import SLEPc

import dolfinx_slod as slod

#: Cells along a side, their type, the tolerance, and the numbers of pairs.
CASES = {
    "2D": (512, "quadrilateral", 1e-3, (5, 20, 200)),
    "3D": (40, "hexahedron", 1e-2, (5, 20, 100)),
}
#: LOBPCG is left out beyond so many pairs, where it takes many minutes.
MOST_BY_LOBPCG = 20


def ours(problem, count, rtol):
    """The one call."""
    return slod.eigenpairs(problem.a, problem.mass, count, bcs=problem.bcs, rtol=rtol)[0]


def mumps(problem, count, rtol):
    """SLEPc's Krylov-Schur method with shift-and-invert. A residual of √rtol gives about rtol."""
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(problem.a), bcs=problem.bcs)
    M = dolfinx.fem.petsc.assemble_matrix(fem.form(problem.mass), problem.bcs, 1e-30)
    A.assemble()
    M.assemble()
    solver = SLEPc.EPS().create()
    solver.setOperators(A, M)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTarget(0)
    solver.setTolerances(rtol)
    solver.getST().setType(SLEPc.ST.Type.SINVERT)
    pc = solver.getST().getKSP().getPC()
    pc.setType("cholesky")
    pc.setFactorSolverType("mumps")
    solver.solve()
    return np.array([solver.getEigenvalue(k).real for k in range(count)])


def _mass(problem):
    return fem.assemble_matrix(fem.form(problem.mass), problem.bcs, 1e-30).to_scipy()


def cholmod(problem, count, rtol):
    """ARPACK with shift-and-invert."""
    A = peers.assembled(problem)
    inverse = LinearOperator(A.shape, peers.Cholmod(problem).solve, dtype=float)
    return np.sort(
        eigsh(A, count, _mass(problem), sigma=0, OPinv=inverse, tol=rtol, return_eigenvectors=False)
    )


def multigrid(problem, count, rtol, exact):
    """LOBPCG with smoothed aggregation, for the fewest steps in fours that meet the tolerance."""
    A, M = peers.assembled(problem), _mass(problem)
    cycle = peers.PyAmg(problem)._cycle
    x = np.random.default_rng(0).normal(size=(A.shape[0], count + 2))
    x[problem.fixed] = 0
    warnings.simplefilter("ignore", UserWarning)  # Each call stops short of its tolerance.
    for _ in range(20):
        values, x = lobpcg(A, x, M, cycle, largest=False, maxiter=4, tol=1e-30)
        if np.abs(np.sort(values)[:count] / exact - 1).max() <= rtol:
            break
    return np.sort(values)[:count]


def run(n, cell, rtol, count):
    """The seconds of each, and our error."""
    ours(Problem(8, cell), 2, rtol)  # Compiles the forms.
    problem = Problem(n, cell)
    seconds, values = timed(lambda: ours(problem, count, rtol))
    figures = {"ours": seconds}
    figures["MUMPS"], exact = timed(lambda: mumps(problem, count, rtol))
    figures["CHOLMOD"], other = timed(lambda: cholmod(problem, count, rtol))
    exact = np.minimum(exact, other)
    if count <= MOST_BY_LOBPCG:
        figures["LOBPCG"], _ = timed(lambda: multigrid(problem, count, rtol, exact))
    return figures | {"error": np.abs(values / exact - 1).max()}


def main():
    """Print our time as a share of each peer's."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    rows = []
    for name in parser.parse_args().cases:
        *case, counts = CASES[name]
        for count in counts:
            found = measure(run, *case, count)
            shares = (
                f"{found['ours'] / found[p]:.2f}" if p in found else ""
                for p in ("MUMPS", "CHOLMOD", "LOBPCG")
            )
            rows.append([name, count, f"{found['error']:.0e}", f"{found['ours']:.1f} s", *shares])
    print_table(
        ["Case", "Pairs", "Error", "Time", "Over MUMPS", "Over CHOLMOD", "Over LOBPCG"], rows
    )


if __name__ == "__main__":
    dispatch(main, {"run": run})
