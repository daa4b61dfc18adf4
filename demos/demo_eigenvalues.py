"""Find the lowest eigenvalues of a rough membrane with SLEPc, in the SLOD space.

    −div(A grad u) = λ u in the unit square,   u = 0 on its boundary.

An eigenfunction is the response to the source λu, which varies slowly, so the space holds it well.
With the basis P, the small pencil (PᵀAP) c = λ (PᵀMP) c gives upper bounds for the fine
eigenvalues, with errors that are squares of energy errors.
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
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from slepc4py import SLEPc

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# The eigenpairs in the space solve
# $$P^T K P \, c = \lambda \, P^T M P \, c,$$
# where $K$ and $M$ are the fine stiffness and mass matrices. The eigenfunction is $u = P c$.


def main(argv=None):
    """Run the demo, and return the reduced and the fine eigenvalues."""
    args = parse(argv)

    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    random = np.random.default_rng(0).uniform(1 / args.contrast, 1, (128, 128))
    A = slod.coefficient_from_array(domain, random)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    m = ufl.inner(u, v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]

    # The basis functions vanish on the boundary, so the small pencil needs no conditions.
    space = slod.SLODSpace(a, bcs=bcs, coarse=(args.boxes, args.boxes), layers=args.layers)
    values, vectors = lowest_eigenpairs(space.matrix, space.reduce(m), args.count)

    # In the fine pencil, zero mass sends the eigenvalues of the Dirichlet dofs to infinity.
    stiffness = fine_matrix(a, bcs, diagonal=1.0)
    mass = fine_matrix(m, bcs, diagonal=0.0)
    fine_values, _ = lowest_eigenpairs(stiffness, mass, args.count)

    report(space, f"{'SLOD':>12}{'fine':>12}{'relative error':>16}")
    for value, fine in zip(values, fine_values, strict=True):
        report(f"{value:12.5f}{fine:12.5f}{value / fine - 1:16.1e}")

    mode = fem.Function(V)
    shown = min(args.count, 4)
    figure = Figure(figsize=(3.2 * shown, 2.6), layout="constrained")
    for i in range(shown):
        space.prolongation.mult(vectors[i], mode.x.petsc_vec)
        axes = figure.add_subplot(1, shown, i + 1)
        draw(axes, mode, f"$λ_{i + 1}$ = {values[i]:.2f}", cmap="RdBu_r", norm=CenteredNorm())
    if comm.rank == 0:
        figure.savefig(args.output / "eigenvalues.png", dpi=100)
    report(f"Wrote {args.output / 'eigenvalues.png'}")
    return {"eigenvalues": values.tolist(), "fine_eigenvalues": fine_values.tolist()}


def lowest_eigenpairs(stiffness, mass, count):
    """The `count` lowest eigenvalues, ascending, and their vectors, by shift-and-invert at 0."""
    solver = SLEPc.EPS().create(stiffness.comm)
    solver.setType("subspace")  # Unlike the default, it finds all copies of a multiple eigenvalue.
    solver.setOperators(stiffness, mass)
    solver.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    solver.setDimensions(count)
    solver.setTarget(0.0)
    solver.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    solver.getST().setType("sinvert")
    inverse = solver.getST().getKSP().getPC()
    inverse.setType("cholesky")
    inverse.setFactorSolverType("mumps")
    solver.solve()
    if solver.getConverged() < count:
        raise RuntimeError(f"SLEPc found only {solver.getConverged()} of {count} eigenvalues.")

    vectors = [stiffness.createVecRight() for _ in range(count)]
    values = np.array([solver.getEigenpair(i, vector).real for i, vector in enumerate(vectors)])
    solver.destroy()
    return values, vectors


def fine_matrix(form, bcs, diagonal):
    """The assembled matrix, with only `diagonal` in the rows and columns of Dirichlet dofs."""
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=bcs, diag=diagonal)
    matrix.assemble()
    return matrix


def draw(axes, field, title, **style):
    """Draw a scalar Function on the unit square, with one pixel for each dof."""
    dofs = field.function_space.dofmap.index_map
    n = math.isqrt(dofs.size_global)
    points = field.function_space.tabulate_dof_coordinates()[: dofs.size_local, :2]
    column, row = np.minimum(n * points, n - 1).astype(int).T
    pixels = np.zeros((n, n))
    pixels[row, column] = field.x.array[: dofs.size_local].real
    image = axes.imshow(comm.allreduce(pixels), origin="lower", extent=(0, 1, 0, 1), **style)
    axes.figure.colorbar(image, ax=axes)
    axes.set_title(title)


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
    add("--count", type=int, default=6, help="of eigenvalues (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if not 1 <= args.contrast < np.inf:
        parser.error("--contrast must be at least 1")
    if not 1 <= args.count <= args.boxes**2:
        parser.error("--count must be between 1 and the number of boxes")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
