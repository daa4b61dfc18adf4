"""Step the heat equation through time in the SLOD space.

    ∂u/∂t − div(A grad u) = f(t) in the unit square,   u = 0 on its boundary and at t = 0.

The source f is 1 for the first half of the time and 0 afterwards. In the basis P of the space,
u = P c and the equation becomes (PᵀMP) c′ + (PᵀAP) c = f(t) Pᵀb. These are small PETSc objects, so
the loop that steps the fine problem steps this one too, and never touches the fine mesh.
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
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from petsc4py import PETSc

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# With the mass matrix $M$, the stiffness matrix $K$ and the load $b$, a step of implicit Euler is
# $$(M + \Delta t \, K) \, c^{n+1} = M c^n + \Delta t \, f(t_{n+1}) \, b.$$

END = 0.4


def main(argv=None):
    """Run the demo, and return the heat over time, the error at the end and the times."""
    args = parse(argv)

    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    values = np.random.default_rng(0).uniform(1 / args.contrast, 1, (128, 128))
    A = slod.coefficient_from_array(domain, values)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    m = ufl.inner(u, v) * ufl.dx
    L = ufl.inner(1, v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]

    # Reduce once, step on the coarse scale, and go back to the fine mesh only to look.
    space = slod.SLODSpace(a, bcs=bcs, coarse=(args.boxes, args.boxes), layers=args.layers)
    mass = space.reduce(m)
    load = space.reduce(L)
    start = time.perf_counter()
    coefficients, heat = implicit_euler(mass, space.matrix, load, args.steps)
    times = {"reduced": time.perf_counter() - start}
    uh = fem.Function(V)
    space.prolongation.mult(coefficients, uh.x.petsc_vec)
    uh.x.scatter_forward()

    # The same steps on the fine mesh.
    mass = fine_matrix(m, bcs)
    stiffness = fine_matrix(a, bcs)
    load = fine_vector(L, bcs)
    start = time.perf_counter()
    state, fine_heat = implicit_euler(mass, stiffness, load, args.steps)
    times["fine"] = time.perf_counter() - start
    fine = fem.Function(V)
    state.copy(fine.x.petsc_vec)
    fine.x.scatter_forward()

    gap = fem.Function(V, name="error")
    gap.x.array[:] = uh.x.array - fine.x.array
    error = math.sqrt(energy(a, gap) / energy(a, fine))
    report(
        space,
        f"Most heat: {heat.max():.6f} (fine: {fine_heat.max():.6f})",
        f"Relative energy error at t = {END}: {error:.2e}",
        f"{args.steps} steps took {times['reduced']:.3f} s (fine: {times['fine']:.3f} s)",
    )

    t = np.linspace(0, END, args.steps + 1)
    some = slice(None, None, max(args.steps // 20, 1))
    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    axes = figure.subplots(1, 2)
    axes[0].plot(t, heat, label="SLOD")
    axes[0].plot(t[some], fine_heat[some], "k.", label="fine")
    axes[0].set(title="Heat ∫u", xlabel="t")
    axes[0].legend()
    draw(axes[1], uh, f"SLOD temperature at t = {END}", cmap="inferno")
    if comm.rank == 0:
        figure.savefig(args.output / "heat.png", dpi=100)
    report(f"Wrote {args.output / 'heat.png'}")
    return {"heat": heat.tolist(), "fine_heat": fine_heat.tolist(), "error": error, "times": times}


def implicit_euler(mass, stiffness, load, steps):
    """Return the last state, and the heat ∫u at the start and after each step."""
    dt = END / steps
    solver = PETSc.KSP().create(mass.comm)
    solver.setOperators(mass + dt * stiffness)
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    solver.setErrorIfNotConverged(True)

    state, right = mass.createVecs()
    heat = [0.0]
    for step in range(steps):
        mass.mult(state, right)
        if step < steps / 2:
            right.axpy(dt, load)
        solver.solve(right, state)
        heat.append(load.dot(state).real)  # The load holds the integrals of the basis functions.
    solver.destroy()
    return state, np.array(heat)


def fine_matrix(form, bcs):
    """The assembled matrix, with the rows and columns of the identity at Dirichlet dofs."""
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=bcs)
    matrix.assemble()
    return matrix


def fine_vector(form, bcs):
    """The assembled load, for conditions whose values are zero."""
    vector = dolfinx.fem.petsc.assemble_vector(fem.form(form))
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(vector, bcs)
    return vector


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
    add("--contrast", type=float, default=100.0, help="of the coefficient (default: %(default)s)")
    add("--steps", type=int, default=200, help="in time (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if not 1 <= args.contrast < np.inf:
        parser.error("--contrast must be at least 1")
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
