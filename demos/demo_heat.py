"""Follow a moving torch with a reduced model, whose time steps never touch the fine mesh.

    ∂u/∂t − div(A grad u) = f(x, t) in the unit square,   u = 0 on its boundary and at t = 0.

A is rough, and the source f is a spot that circles. Three sensors read the temperature. The same
problem is then stepped on the fine mesh, to compare the readings and the times.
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

# ## The problem
#
# With the mass form $m(u, v) = \int u v \, dx$, the weak form is
# $$m(u', v) + a(u, v) = \int f v \, dx.$$
# A fine time step solves a system with a row for each node. A *reduced model* solves the same
# equation among a thousand or so functions that are adapted to $A$. Nothing about $f$ goes into
# them, so one model serves every path that the torch may take.
#
# ## The results
#
# The dots of the fine readings lie on the model's curves. A step of the model is some hundred times
# quicker, and the demo prints after how many steps that has paid for the set-up. The model is exact
# in time for a load that is linear between the given times. So with few steps, most of the
# difference is the error of the fine time stepping.
#
# ## What to try
#
# - `--cells 512` makes the fine steps four times slower, and leaves those of the model as they are.
# - `--boxes 3` makes the coarse cells too large for the torch, and the model warns of that.
# - Give `torch` another path, and call `model.heat` again. There is no new set-up.

PLACES = [(0.75, 0.5), (0.4, 0.7), (0.5, 0.5)]


def main(argv=None):
    """Run the demo, and return the readings, the error at the end and the times."""
    args = parse(argv)

    # The mesh, the forms and the conditions are those of any DOLFINx script.
    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    values = np.random.default_rng(0).uniform(1 / args.contrast, 1, (128, 128))
    A = slod.coefficient_from_array(domain, values)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    m = ufl.inner(u, v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]

    # An output is a number that we want at every time. It may be a point, for the value there, or
    # a linear form. These forms average over a small spot, and the fine loop can use them too.
    x = ufl.SpatialCoordinate(domain)
    spots = [ufl.exp(-((x[0] - p) ** 2 + (x[1] - q) ** 2) / 0.03**2) for p, q in PLACES]
    sensors = [ufl.inner(spot / (np.pi * 0.03**2), v) * ufl.dx for spot in spots]

    # All the work on the fine mesh is done here. Without options, the model chooses its space.
    start = time.perf_counter()
    coarse = args.boxes and (args.boxes, args.boxes)
    model = slod.ReducedModel(a, m, bcs=bcs, outputs=sensors, coarse=coarse, layers=args.layers)
    setup = time.perf_counter() - start

    # A run evaluates the source at a few thousand points for each step, whatever the mesh is.
    times = np.linspace(0, 1, args.steps + 1)
    start = time.perf_counter()
    response = model.heat(times, source=torch)
    step = (time.perf_counter() - start) / args.steps

    # The response holds every state in coarse coordinates, and makes a Function when it is asked.
    # It can also estimate the error of a state, which needs no fine time stepping.
    last = response.function()
    estimate = response.estimate_error()

    # The truth, to compare with.
    fine, readings, fine_step = fine_heat(a, m, bcs, times, torch, sensors)
    gap = fem.Function(V)
    gap.x.array[:] = last.x.array - fine.x.array
    error = math.sqrt(energy(a, gap) / energy(a, fine))
    report(
        model,
        f"Relative energy error at t = 1: {error:.1e}, estimated as {estimate:.1e}",
        f"A step takes {1e3 * step:.2f} ms, and on the fine mesh {1e3 * fine_step:.1f} ms",
    )
    if step < fine_step:
        report(f"The set-up of {setup:.1f} s pays off after {setup / (fine_step - step):.0f} steps")

    # Four frames, and the readings below them.
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    for axes, k in zip(top.subplots(1, 4), np.arange(1, 5) * args.steps // 4, strict=True):
        draw(axes, response.function(k), f"t = {times[k]:.2f}", cmap="inferno")
    axes = bottom.subplots()
    some = slice(None, None, max(args.steps // 40, 1))
    axes.plot(times, response.outputs.real, label=[f"model at {place}" for place in PLACES])
    axes.plot(times[some], readings[some], "k.", label=["fine mesh", None, None])
    axes.set(xlabel="t", ylabel="temperature")
    axes.legend()
    if comm.rank == 0:
        figure.savefig(args.output / "heat.png", dpi=100)
    report(f"Wrote {args.output / 'heat.png'}")
    return {
        "readings": response.outputs.real.tolist(),
        "fine_readings": readings.tolist(),
        "error": error,
        "times": {"setup": setup, "reduced": step, "fine": fine_step},
    }


def torch(x, t):
    """A spot of heat that goes once around the middle in each unit of time."""
    angle = 2 * np.pi * t
    squares = (x[0] - 0.5 - 0.25 * np.cos(angle)) ** 2 + (x[1] - 0.5 - 0.25 * np.sin(angle)) ** 2
    return 100 * min(10 * t, 1) * np.exp(-squares / (2 * 0.06**2))


def fine_heat(a, m, bcs, times, source, sensors):
    """Crank-Nicolson steps with MUMPS. Returns the last state, the readings, and a step's time."""
    dt = times[1] - times[0]
    mass = fine_matrix(m, [])
    explicit = fine_matrix(m - dt / 2 * a, [])
    solver = PETSc.KSP().create(comm)
    solver.setOperators(fine_matrix(m + dt / 2 * a, bcs))
    solver.setType("preonly")
    solver.getPC().setType("cholesky")
    solver.getPC().setFactorSolverType("mumps")
    solver.setUp()
    weights = [dolfinx.fem.petsc.assemble_vector(fem.form(sensor)) for sensor in sensors]
    for vector in weights:
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    u = fem.Function(a.arguments()[0].ufl_function_space())
    state = u.x.petsc_vec
    f, right = mass.createVecs()
    x = u.function_space.tabulate_dof_coordinates()[: f.local_size].T
    readings = [[0.0] * len(sensors)]
    start = time.perf_counter()
    for t in times[1:]:
        f.array[:] = dt * source(x, t - dt / 2)
        mass.mult(f, right)
        explicit.multAdd(state, right, right)
        dolfinx.fem.petsc.set_bc(right, bcs)
        solver.solve(right, state)
        readings.append([state.dot(vector).real for vector in weights])
    seconds = (time.perf_counter() - start) / (len(times) - 1)
    u.x.scatter_forward()
    return u, np.array(readings), seconds


def fine_matrix(form, bcs):
    """The assembled matrix, with the rows and columns of the identity at Dirichlet dofs."""
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form), bcs=bcs)
    matrix.assemble()
    return matrix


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
    add("--boxes", type=int, help="coarse boxes along a side (default: the model's choice)")
    add("--layers", type=int, help="of boxes in a patch (default: the model's choice)")
    add("--contrast", type=float, default=100.0, help="of the coefficient (default: %(default)s)")
    add("--steps", type=int, default=600, help="in time (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if args.steps < 1:
        parser.error("--steps must be at least 1")
    if not 1 <= args.contrast < np.inf:
        parser.error("--contrast must be at least 1")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
