"""The solvers that SLOD is measured against, each set up from the forms and used at its best."""

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import cvxopt
import cvxopt.cholmod
import dolfinx.fem.petsc
import numpy as np
import pyamg
import pypardiso
from dolfinx import fem
from multigrid import HAS_BOOMERAMG, cg_with_multigrid
from petsc4py import PETSc
from scipy import sparse


def assembled(problem):
    """The matrix, with the identity at the Dirichlet dofs."""
    return fem.assemble_matrix(fem.form(problem.a), bcs=problem.bcs).to_scipy()


class Cholmod:
    """Supernodal Cholesky, as CVXOPT ships it."""

    def __init__(self, problem):
        lower = sparse.tril(assembled(problem), format="csc").tocoo()
        rows, columns = (cvxopt.matrix(index.astype(np.int64)) for index in lower.coords)
        matrix = cvxopt.spmatrix(cvxopt.matrix(lower.data), rows, columns)
        self._factor = cvxopt.cholmod.symbolic(matrix)
        cvxopt.cholmod.numeric(matrix, self._factor)

    def solve(self, load):
        """For a vector or for columns."""
        x = cvxopt.matrix(load)
        cvxopt.cholmod.solve(self._factor, x)
        return np.asarray(x).reshape(load.shape)


class Pardiso:
    """MKL's Cholesky factorization. Only the latest one can be used."""

    # All share one handle, since making it searches the disk for MKL.
    _solver = pypardiso.PyPardisoSolver(mtype=2)

    def __init__(self, problem):
        self._upper = sparse.triu(sparse.csr_matrix(assembled(problem)), format="csr")
        self._solver.free_memory(everything=True)
        for number, value in {1: 1, 2: 2, 8: 0}.items():  # METIS, and no iterative refinement.
            self._solver.set_iparm(number, value)
        self._solver.factorize(self._upper)

    def solve(self, load):
        """For a vector or for columns."""
        return self._solver.solve(self._upper, load)


class Mumps:
    """PETSc's Cholesky factorization by MUMPS, which DOLFINx's users know best."""

    def __init__(self, problem):
        self._pc = PETSc.PC().create()
        self._pc.setOperators(_petsc_matrix(problem))
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setUp()

    def solve(self, load):
        """For a vector or for columns."""
        columns = np.asfortranarray(load.reshape(len(load), -1))
        b = PETSc.Mat().createDense(columns.shape, array=columns.ravel("F"))
        x = b.duplicate()
        self._pc.matApply(b, x)
        return x.getDenseArray().reshape(load.shape).copy("F")


class PyAmg:
    """CG with smoothed aggregation."""

    def __init__(self, problem):
        self._matrix = assembled(problem).copy()
        self._matrix.eliminate_zeros()
        self._cycle = pyamg.smoothed_aggregation_solver(self._matrix).aspreconditioner()

    def solve(self, load, steps, start):
        """Take so many steps."""
        options = {"rtol": 0.0, "maxiter": steps, "M": self._cycle}
        return sparse.linalg.cg(self._matrix, load, start, **options)[0]


class Gamg:
    """CG with PETSc's algebraic multigrid."""

    kind = "GAMG"

    def __init__(self, problem):
        mesh = problem.a.arguments()[0].ufl_function_space().mesh
        self._ksp = cg_with_multigrid(_petsc_matrix(problem), self.kind, mesh.topology.dim)
        self._ksp.setNormType(PETSc.KSP.NormType.NONE)

    def solve(self, load, steps, start):
        """Take so many steps."""
        x = np.zeros_like(load) if start is None else start.copy()
        self._ksp.setInitialGuessNonzero(start is not None)
        self._ksp.setTolerances(max_it=steps)
        self._ksp.solve(PETSc.Vec().createWithArray(load), PETSc.Vec().createWithArray(x))
        return x


class BoomerAmg(Gamg):
    """CG with hypre's algebraic multigrid, which conda-forge's PETSc has."""

    kind = "BoomerAMG"


def _petsc_matrix(problem):
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(problem.a), bcs=problem.bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    return matrix


DIRECT = {"CHOLMOD": Cholmod, "PARDISO": Pardiso, "MUMPS": Mumps}
ITERATIVE = {"PyAMG": PyAmg, "GAMG": Gamg}
if HAS_BOOMERAMG:
    ITERATIVE["BoomerAMG"] = BoomerAmg
