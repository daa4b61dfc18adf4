"""Polynomial sources: what each degree and each layer buys, and what it costs.

    −div(A grad u) = sin x sin y in the unit square,   u = 0 on its boundary.

With constant sources the error stops at a term of order H², however many layers there are. Each
further degree gains an order in H, and localizes as much better as one more layer would.
"""

import argparse
import math
import sys
import time
from itertools import product
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# With sources of degree $p$ on cells of size $H$ and patches of $\ell$ layers, the error is about
# $$C \, H^{p + 2} + \sigma(p, \ell),$$
# and in 2D each cell has $(p + 1)(p + 2) / 2$ basis functions.

SOURCES = ("constant", "linear", "quadratic", "cubic")


def main(argv=None):
    """Run the demo, and return a row of figures for each space."""
    args = parse(argv)

    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    A = slod.coefficient_from_array(domain, np.random.default_rng(0).uniform(0.01, 1, (128, 128)))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    x, y = ufl.SpatialCoordinate(domain)
    a = A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(ufl.sin(x) * ufl.sin(y), v) * ufl.dx
    facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, 1, facets))]
    fine = fine_solution(a, L, bcs)

    # Compile the forms first, so that the times below are those of the builds alone.
    slod.SLODSpace(a, bcs=bcs, coarse=(2, 2), layers=1, progress=False)
    rows = []
    for sources, layers, boxes in product(SOURCES, args.layers, args.boxes):
        start = time.perf_counter()
        space = slod.SLODSpace(
            a, bcs=bcs, coarse=(boxes, boxes), layers=layers, sources=sources, progress=False
        )
        seconds = time.perf_counter() - start
        gap = space.solve(L, check=False)  # Some of these spaces are poor on purpose.
        gap.x.array[:] -= fine.x.array
        error = math.sqrt(energy(a, gap) / energy(a, fine))
        rows.append(
            {
                "sources": sources,
                "layers": layers,
                "dim": space.dim,
                "time": seconds,
                "error": error,
            }
        )
        report(f"{sources:9} layers={layers} dim={space.dim:5} {seconds:6.2f} s  error {error:.1e}")

    if comm.rank == 0:
        draw(rows, args.layers).savefig(args.output / "sources.png", dpi=100)
    report(f"Wrote {args.output / 'sources.png'}")
    return rows


def draw(rows, all_layers):
    """The error against the time and against the dimension. Along a line, the cells shrink."""
    figure = Figure(figsize=(9.6, 4.2), layout="constrained")
    by_time, by_dim = figure.subplots(1, 2, sharey=True)
    for (degree, sources), (k, layers) in product(enumerate(SOURCES), enumerate(all_layers)):
        line = [row for row in rows if (row["sources"], row["layers"]) == (sources, layers)]
        errors = [row["error"] for row in line]
        style = ("o--", "s-", "^:")[k % 3]
        for axes, key in ((by_time, "time"), (by_dim, "dim")):
            values = [row[key] for row in line]
            label = f"{sources}, ℓ = {layers}" if key == "dim" else None
            axes.loglog(values, errors, style, color=f"C{degree}", label=label)
    by_time.set(xlabel="build time in seconds", ylabel="relative energy error")
    by_dim.set(xlabel="dimension of the space")
    figure.legend(loc="outside right center")
    return figure


def fine_solution(a, L, bcs):
    """DOLFINx's own solution, by a direct solver."""
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    prefix = {} if dolfinx.__version__.startswith("0.9.") else {"petsc_options_prefix": "fine_"}
    return dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, petsc_options=options, **prefix).solve()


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
    add("--boxes", type=int, nargs="+", default=[4, 8, 16], help="along a side (%(default)s)")
    add("--layers", type=int, nargs="+", default=[1, 2], help="of a patch (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 4:
        parser.error("--cells must be at least 4")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
