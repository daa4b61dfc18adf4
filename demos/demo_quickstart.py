"""Solve a diffusion problem with a rough coefficient in a space of 256 functions.

    −div(A grad u) = 1 in the unit square,   u = 0 on its boundary.

A takes 128 × 128 independent values between 0.01 and 1, as in the paper's experiments. The forms
are those of any DOLFINx script. SLOD builds one basis function for each coarse box, and its
solution is compared with the finite element solution on the fine mesh.
"""

import argparse
import math
import sys
import time
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.io import VTKFile
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# The weak form asks for $u$ with
# $$a(u, v) = \int_\Omega A \nabla u \cdot \nabla v \, dx = \int_\Omega f v \, dx = L(v)$$
# for all $v$ that vanish on the boundary. SLOD solves it in the span of its basis functions.


def main(argv=None):
    """Run the demo, and return the error, the sizes and the times."""
    args = parse(argv)

    # The problem, in plain DOLFINx.
    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    values = np.random.default_rng(0).uniform(0.01, 1, (128, 128))
    A = slod.coefficient_from_array(domain, values)
    f = fem.Constant(domain, default_scalar_type(1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(f, v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]

    # With SLOD, one line solves it. This first call also compiles what is timed below.
    coarse = (args.boxes, args.boxes)
    uh = slod.LinearProblem(a, L, bcs=bcs, coarse=coarse, layers=args.layers).solve()

    # The same in two steps: the space is built once, and then serves any number of loads.
    start = time.perf_counter()
    space = slod.SLODSpace(a, bcs=bcs, coarse=coarse, layers=args.layers)
    times = {"build": time.perf_counter() - start}
    start = time.perf_counter()
    space.solve(L, u=uh)
    times["solve"] = time.perf_counter() - start

    # The fine solution is the truth that SLOD approximates.
    reference = fine_problem(a, L, bcs)
    start = time.perf_counter()
    fine = reference.solve()
    times["fine"] = time.perf_counter() - start
    gap = fem.Function(V, name="error")
    gap.x.array[:] = uh.x.array - fine.x.array
    error = math.sqrt(energy(a, gap) / energy(a, fine))

    dofs = V.dofmap.index_map.size_global
    report(
        f"{space.dim} basis functions for {dofs} fine dofs",
        f"Relative energy error against the fine solution: {error:.2e}",
        f"Building the space               {times['build']:7.3f} s",
        f"Solving in it                    {times['solve']:7.3f} s",
        f"Solving the fine problem (MUMPS) {times['fine']:7.3f} s",
    )

    # Each box has one basis function. Take that of a box in the middle.
    centres = np.vstack(comm.allgather(space.partition.centres))
    phi = space.basis_function(int(np.linalg.norm(centres - 0.51, axis=1).argmin()))

    figure = Figure(figsize=(8.4, 6.6), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    draw(axes[0], A, "Coefficient", cmap="gray")
    draw(axes[1], phi, "A basis function", cmap="RdBu_r", norm=CenteredNorm())
    draw(axes[2], uh, "SLOD solution")
    draw(axes[3], gap, "SLOD − fine solution", cmap="RdBu_r", norm=CenteredNorm())
    if comm.rank == 0:
        figure.savefig(args.output / "quickstart.png", dpi=100)
    uh.name = "solution"
    phi.name = "basis_function"
    with VTKFile(comm, args.output / "quickstart.pvd", "w") as file:
        file.write_function([uh, gap, phi, A])
    report(f"Wrote quickstart.png and quickstart.pvd to {args.output}")
    return {"error": error, "dim": space.dim, "dofs": dofs, "times": times}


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
    add("--cells", type=int, default=256, help="fine cells along a side (default: %(default)s)")
    add("--boxes", type=int, default=16, help="coarse boxes along a side (default: %(default)s)")
    add("--layers", type=int, default=2, help="of boxes in a patch (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
