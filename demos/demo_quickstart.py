"""Solve a diffusion problem with a rough coefficient in a small space, and see where that pays.

    −div(A grad u) = 1 in the unit square,   u = 0 on its boundary.

A takes 128 × 128 independent values between 0.01 and 1, as in the paper's experiments. The demo
builds a space of 256 functions and checks its solution against the fine mesh's. Then it follows a
moving source of heat for many time steps, in a reduced model and on the fine mesh.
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
from petsc4py import PETSc

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# ## The problem
#
# The weak form asks for $u$ with
# $$a(u, v) = \int_\Omega A \nabla u \cdot \nabla v \, dx = \int_\Omega f v \, dx = L(v)$$
# for all $v$ that vanish on the boundary. The mesh must resolve $A$, so it has many nodes. But the
# solutions for all slowly varying $f$ lie close to a small space, whose functions wiggle as $A$
# demands. SLOD finds a basis of that space, with each function confined to a few coarse boxes.
#
# ## The results
#
# With 256 functions for 66,049 nodes, the error is about a thousandth. Yet one solve gains nothing:
# building the space takes longer than solving the fine problem. The gain comes in the second part,
# where the time steps stay in the small space.
#
# ## What to try
#
# - `--layers 3` lets each basis function reach one box further, and `--layers 1` one box less.
#   Watch the error, and the picture of the basis function.
# - `--cells 512` shows that the gain grows with the mesh.


def main(argv=None):
    """Run the demo, and return the error, the sizes and the times."""
    args = parse(argv)

    # The problem, in plain DOLFINx. Only the coefficient uses a helper, which spreads an array of
    # values over the mesh as a piecewise constant Function.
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

    # One changed line solves it. Without `coarse` and `layers`, it would choose a space by itself
    # and iterate on to the fine solution. With them it stays in the space that we ask for: `coarse`
    # cuts the square into boxes, and a basis function reaches `layers` boxes beyond its own.
    coarse = (args.boxes, args.boxes)
    uh = slod.LinearProblem(a, L, bcs=bcs, coarse=coarse, layers=args.layers).solve()

    # The same in two steps: the space is built once, and then serves any number of loads.
    start = time.perf_counter()
    space = slod.SLODSpace(a, bcs=bcs, coarse=coarse, layers=args.layers)
    times = {"build": time.perf_counter() - start}
    space.solve(L, u=uh)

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
        f"Building the space took {times['build']:.2f} s, and solving the fine problem "
        f"{times['fine']:.2f} s",
    )

    # Now the gain. A reduced model keeps its unknowns in a coarse space from step to step, and it
    # reports the outputs that we name. Here that is the heat in the square, ∫u, which is L(u).
    m = ufl.inner(u, v) * ufl.dx
    instants = np.linspace(0, 2, args.steps + 1)
    start = time.perf_counter()
    model = slod.ReducedModel(a, m, bcs=bcs, outputs=[L])
    times["setup"] = time.perf_counter() - start
    start = time.perf_counter()
    response = model.heat(instants, source=torch)
    times["step"] = (time.perf_counter() - start) / args.steps

    # The same run on the fine mesh, with factors that MUMPS computes once.
    last, times["fine step"] = fine_heat(a, m, bcs, instants, torch)
    difference = response.function()
    difference.x.array[:] -= last.x.array
    heat_error = math.sqrt(energy(a, difference) / energy(a, last))
    saved = times["fine step"] - times["step"]
    report(
        f"\n{args.steps} time steps with a moving source, in a model of {model.dim} functions",
        f"Relative energy error at the end: {heat_error:.2e}",
        f"On the fine mesh they took {args.steps * times['fine step']:.2f} s",
        f"In the model they took {args.steps * times['step']:.2f} s, after a set-up of "
        f"{times['setup']:.2f} s",
        f"That pays off after {times['setup'] / saved:.0f} steps"
        if saved > 0
        else "That never pays",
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
    return {
        "error": error,
        "heat_error": heat_error,
        "dim": space.dim,
        "dofs": dofs,
        "times": times,
    }


def torch(x, t):
    """A spot of heat that goes once around the middle in each unit of time."""
    angle = 2 * np.pi * t
    squares = (x[0] - 0.5 - 0.25 * np.cos(angle)) ** 2 + (x[1] - 0.5 - 0.25 * np.sin(angle)) ** 2
    return 100 * min(10 * t, 1) * np.exp(-squares / (2 * 0.06**2))


def fine_heat(a, m, bcs, times, source):
    """The Crank-Nicolson method with MUMPS. Returns the last state, and a step's time."""
    dt = times[1] - times[0]
    mass = fine_matrix(m, [])
    explicit = fine_matrix(m - dt / 2 * a, [])
    solver = PETSc.KSP().create(comm)
    solver.setOperators(fine_matrix(m + dt / 2 * a, bcs))
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    solver.setUp()

    u = fem.Function(a.arguments()[0].ufl_function_space())
    state = u.x.petsc_vec
    f, right = mass.createVecs()
    x = u.function_space.tabulate_dof_coordinates()[: f.local_size].T
    start = time.perf_counter()
    for t in times[1:]:
        f.array[:] = dt * source(x, t - dt / 2)
        mass.mult(f, right)
        explicit.multAdd(state, right, right)
        dolfinx.fem.petsc.set_bc(right, bcs)
        solver.solve(right, state)
    seconds = (time.perf_counter() - start) / (len(times) - 1)
    u.x.scatter_forward()
    return u, seconds


def fine_matrix(form, bcs):
    """The assembled matrix, with the rows and columns of the identity at Dirichlet dofs."""
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=bcs)
    matrix.assemble()
    return matrix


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
    add("--steps", type=int, default=1000, help="in time (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
