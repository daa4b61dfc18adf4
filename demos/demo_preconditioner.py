"""Precondition conjugate gradients with the SLOD space, beside algebraic multigrid.

    −div(A grad u) = f in the unit square,   u = 0 on its boundary.

Here the fine solution itself is wanted, and DOLFINx's own LinearProblem computes it. The space
serves as the coarse level of a two-level Schwarz method. The source is noise, since the space
alone would all but solve for a smooth one.

The iteration counts leave out the cost of building the space. For a single solve, try GAMG first.
"""

import argparse
import math
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# With the basis $P$ and the fine matrix $K$, the coarse level applies
# $$P \, (P^T K P)^{-1} P^T$$
# to a residual. Solves on the overlapping coarse cells take care of the rest.

CG = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-8,
    "ksp_norm_type": "unpreconditioned",  # The same measure for both preconditioners.
    "ksp_error_if_not_converged": True,
}


def main(argv=None):
    """Run the demo, and return the iterations and the error for each preconditioner."""
    args = parse(argv)

    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    values = np.random.default_rng(0).uniform(1 / args.contrast, 1, (128, 128))
    A = slod.coefficient_from_array(domain, values)
    f = slod.coefficient_from_array(domain, np.random.default_rng(1).normal(size=(128, 128)))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(f, v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]

    problems = {
        name: dolfinx.fem.petsc.LinearProblem(
            a, L, bcs=bcs, petsc_options_prefix=f"cg_{name}_", petsc_options=CG
        )
        for name in ("SLOD", "GAMG")
    }
    space = slod.SLODSpace(a, bcs=bcs, coarse=(args.boxes, args.boxes), layers=args.layers)
    space.configure_pc(problems["SLOD"].solver.getPC())
    problems["GAMG"].solver.getPC().setType("gamg")

    fine = fine_problem(a, L, bcs).solve()
    iterations = {}
    errors = {}
    figure = Figure(figsize=(5.0, 3.5), layout="constrained")
    axes = figure.subplots()
    report(space, f"{'':6}{'iterations':>12}{'energy error':>14}")
    for name, problem in problems.items():
        problem.solver.setConvergenceHistory()
        gap = fem.Function(V)
        gap.x.array[:] = problem.solve().x.array - fine.x.array
        errors[name] = math.sqrt(energy(a, gap) / energy(a, fine))
        iterations[name] = problem.solver.getIterationNumber()
        report(f"{name:6}{iterations[name]:12}{errors[name]:14.1e}")
        residuals = problem.solver.getConvergenceHistory()
        axes.semilogy(residuals / residuals[0], ".-", label=name)

    axes.set(title="Preconditioned CG", xlabel="iteration", ylabel="relative residual")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    if comm.rank == 0:
        figure.savefig(args.output / "preconditioner.png", dpi=100)
    report(f"Wrote {args.output / 'preconditioner.png'}")
    return {"iterations": iterations, "errors": errors}


def fine_problem(a, L, bcs):
    """DOLFINx's own problem, with a direct solver."""
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    }
    return dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="fine_", petsc_options=options
    )


def energy(a, u):
    """The energy a(u, u), summed over the ranks."""
    form = fem.form(ufl.action(ufl.action(a, u), u))
    return comm.allreduce(fem.assemble_scalar(form)).real


def report(*lines):
    """Print lines once, however many ranks there are."""
    if comm.rank == 0:
        print(*lines, sep="\n", flush=True)


def parse(argv):
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--cells", type=int, default=128, help="fine cells along a side (default: %(default)s)")
    add("--boxes", type=int, default=16, help="coarse boxes along a side (default: %(default)s)")
    add("--layers", type=int, default=2, help="of boxes in a patch (default: %(default)s)")
    add("--contrast", type=float, default=100.0, help="of the coefficient (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if not 1 <= args.contrast < np.inf:
        parser.error("--contrast must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
