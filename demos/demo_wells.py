"""Pump from wells in a reservoir, and try a thousand schedules with one reduced model.

    S ∂h/∂t − div(K grad h) = Σ q_i(t) δ(x − x_i),   h = g(t) along a river,   no flow elsewhere.

h is the head, K a permeability with channels, and q_i the rate of a well. The river and the wells
are the model's inputs, and the heads at two boreholes are its outputs.
"""

import argparse
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# An *input* is a load of fixed shape whose size changes: a point for a well, or a Dirichlet
# condition for the river. The model holds the exact steady response to each, so a well is no harder
# for it than a smooth source.

#: In shares of the reservoir's sides.
WELLS = np.array([(0.3, 0.25), (0.7, 0.4), (0.4, 0.75)])
BOREHOLES = np.array([(0.5, 0.5), (0.8, 0.8)])


def main(argv=None):
    """Run the demo, and return the best split's steady heads beside those of a long run."""
    args = parse(argv)
    values = slod.read_grid(args.grid) if args.grid else channels(args.cells)
    if values.ndim != 2 or not np.all(values > 0):
        raise slod.SLODError("The grid must be 2D, with a positive value in each cell.")

    counts = np.array(values.shape[::-1])
    domain = mesh.create_rectangle(comm, [[0, 0], counts], counts, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    K = slod.coefficient_from_array(domain, values / np.exp(np.log(values).mean()))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = K * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    m = ufl.inner(u / float(counts[1]) ** 2, v) * ufl.dx  # The head crosses it in about unit time.
    bank = fem.locate_dofs_geometrical(V, lambda x: x[1] < 0.5)
    river = fem.dirichletbc(default_scalar_type(1), bank, V)

    start = time.perf_counter()
    inputs = [river, *(WELLS * counts)]
    model = slod.ReducedModel(a, m, bcs=[river], inputs=inputs, outputs=BOREHOLES * counts)
    report(model, f"Set-up: {time.perf_counter() - start:.1f} s")

    # A flood passes, while the wells are switched on one after the other.
    times = np.linspace(0, 1, 401)
    flood = np.exp(-(((times - 0.3) / 0.1) ** 2))
    amplitudes = np.column_stack([flood, *(-0.2 * (times > t) for t in (0.1, 0.4, 0.6))])
    start = time.perf_counter()
    response = model.heat(times, amplitudes)
    report(f"400 steps: {time.perf_counter() - start:.3f} s")
    report(f"Estimated energy error at the end: {response.estimate_error():.1e}")

    # Which split of a total rate draws the boreholes down least in the long run?
    splits = np.random.default_rng(0).dirichlet(np.ones(len(WELLS)), 1000)
    start = time.perf_counter()
    heads = model.solve(np.column_stack([np.zeros(len(splits)), -splits])).outputs.real
    best = heads.min(axis=1).argmax()
    report(f"1000 steady states: {time.perf_counter() - start:.3f} s")
    report(f"The best split is {splits[best].round(2)}, with the heads {heads[best].round(3)}")

    figure = Figure(figsize=(12, 3.6), layout="constrained")
    axes = figure.subplots(1, 3)
    pictures = {"Permeability": values, "Head at the end": on_nodes(response.function(), counts)}
    for each, (title, pixels), norm in zip(axes, pictures.items(), (LogNorm(), None), strict=False):
        figure.colorbar(each.imshow(pixels, origin="lower", norm=norm), ax=each)
        each.plot(*(WELLS * counts).T, "rv", *(BOREHOLES * counts).T, "wo")
        each.set_title(title)
    axes[2].plot(times, response.outputs.real, label=["middle", "far corner"])
    axes[2].set(title="Head at the boreholes", xlabel="t")
    axes[2].legend()
    if comm.rank == 0:
        figure.savefig(args.output / "wells.png", dpi=100)
    report(f"Wrote {args.output / 'wells.png'}")
    settled = model.heat([0, 1e3], lambda t: [0, *-splits[best]]).outputs[-1].real
    return {"heads": heads[best].tolist(), "settled": settled.tolist()}


def channels(n):
    """Winding channels that are a thousand times more permeable than the rock around them."""
    fields = np.random.default_rng(1).normal(size=(2, n, n))
    winding, texture = gaussian_filter(fields[0], (n / 12, n / 30)), gaussian_filter(fields[1], 1)
    return np.exp(texture / texture.std()) * np.where(abs(winding) < 0.2 * winding.std(), 1e3, 1)


def on_nodes(u, counts):
    """The values of u at the nodes of the grid."""
    owned = u.function_space.dofmap.index_map.size_local
    column, row = np.rint(u.function_space.tabulate_dof_coordinates()[:owned, :2]).astype(int).T
    nodes = np.zeros(counts[::-1] + 1)
    nodes[row, column] = u.x.array[:owned].real
    return comm.allreduce(nodes)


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
    add("grid", nargs="?", help="a 2D grid of permeabilities (default: random channels)")
    add("--cells", type=int, default=200, help="along a side of those (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 8:
        parser.error("--cells must be at least 8")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
