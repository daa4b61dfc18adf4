"""Find the lowest modes of a rough membrane, and see a random potential localize them.

    −div(A grad u) + W u = λ u in the unit square,   u = 0 on its boundary.

A is rough. W is 0 at first, and then a random potential. SLEPc solves the first problem on the fine
mesh too, to compare with.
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

# ## The problem
#
# We want the least $\lambda$ for which $a(u, v) = \lambda \, m(u, v)$ for all $v$. An eigenfunction
# is the response to the source $\lambda u$, which varies slowly. So a coarse space holds it well,
# and the error of $\lambda$ is even the square of the space's.
#
# ## The results
#
# Each value is within the default `rtol` of 1e-4, and above the fine one, as a Ritz value must be.
# The membrane's modes fill the square and hardly show the rough coefficient. In the potential each
# mode keeps to one small valley: this is Anderson localization.
#
# ## What to try
#
# - `--count 100` takes little longer, while SLEPc's time grows with the count.
# - `--boxes 2` gives a space that is far too small. The values are as accurate as before, since
#   `eigenpairs` checks them on the fine mesh and corrects them there.
# - Lower `--disorder` until the modes spread out again.


def main(argv=None):
    """Run the demo, and return our eigenvalues, the fine ones, and the areas that modes fill."""
    args = parse(argv)

    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    rng = np.random.default_rng(0)
    A = slod.coefficient_from_array(domain, rng.uniform(1 / args.contrast, 1, (128, 128)))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    m = ufl.inner(u, v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]

    # One call builds a space that suits the count, solves in it, and checks the result.
    options = {"bcs": bcs, "coarse": args.boxes and (args.boxes, args.boxes), "layers": args.layers}
    values, modes = slod.eigenpairs(a, m, args.count, **options)

    # In the fine problem, zero mass sends the eigenvalues of the Dirichlet dofs to infinity.
    fine_values = by_slepc(fine_matrix(a, bcs, 1.0), fine_matrix(m, bcs, 0.0), args.count)
    report(
        f"The lowest {args.count} eigenvalues", f"{'SLOD':>12}{'fine':>12}{'relative error':>16}"
    )
    for value, fine in zip(values, fine_values, strict=True):
        report(f"{value:12.5f}{fine:12.5f}{value / fine - 1:16.1e}")

    # A potential is one more term of the form. It may have either sign.
    W = slod.coefficient_from_array(domain, args.disorder * rng.random((min(args.cells, 32),) * 2))
    trapped_values, trapped = slod.eigenpairs(
        a + W * ufl.inner(u, v) * ufl.dx, m, args.count, **options
    )

    # A mode has ∫u² = 1, so 1 / ∫u⁴ is about the area that it fills.
    areas = [1 / integral(each[0] ** 4 * ufl.dx) for each in (modes, trapped)]
    report(
        f"The first mode fills {areas[0]:.0%} of the square, and in the potential {areas[1]:.0%}"
    )

    shown = min(args.count, 4)
    figure = Figure(figsize=(3.2 * shown, 5.2), layout="constrained")
    rows = figure.subplots(2, shown, squeeze=False)
    for row, numbers, functions in zip(
        rows, (values, trapped_values), (modes, trapped), strict=True
    ):
        for i, axes in enumerate(row):
            title = f"$λ_{i + 1}$ = {numbers[i]:.1f}"
            draw(axes, functions[i], title, cmap="RdBu_r", norm=CenteredNorm())
    if comm.rank == 0:
        figure.savefig(args.output / "eigenvalues.png", dpi=100)
    report(f"Wrote {args.output / 'eigenvalues.png'}")
    return {
        "eigenvalues": values.tolist(),
        "fine_eigenvalues": fine_values.tolist(),
        "areas": areas,
    }


def by_slepc(stiffness, mass, count):
    """The `count` lowest eigenvalues, ascending, by shift-and-invert at 0."""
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

    values = np.array([solver.getEigenvalue(i).real for i in range(count)])
    solver.destroy()
    return values


def fine_matrix(form, bcs, diagonal):
    """The assembled matrix, with only `diagonal` in the rows and columns of Dirichlet dofs."""
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=bcs, diag=diagonal)
    matrix.assemble()
    return matrix


def integral(form):
    """Its value, summed over the ranks."""
    return comm.allreduce(fem.assemble_scalar(fem.form(form))).real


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
    add("--boxes", type=int, help="coarse boxes along a side (default: to suit the count)")
    add("--layers", type=int, help="of boxes in a patch (default: to suit the boxes)")
    add("--contrast", type=float, default=100.0, help="of the coefficient (default: %(default)s)")
    add("--disorder", type=float, default=2e4, help="the largest potential (default: %(default)s)")
    add("--count", type=int, default=6, help="of eigenvalues (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if args.count < 1:
        parser.error("--count must be at least 1")
    if not 1 <= args.contrast < np.inf:
        parser.error("--contrast must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
