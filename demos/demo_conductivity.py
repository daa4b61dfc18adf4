"""Find the effective conductivity of a two-phase material from a segmented image.

    −div(σ grad u) = 0,   u = 1 on one side,   u = 0 on the opposite one,   insulated elsewhere.

The image is 2D or 3D, and each pixel is a fine cell. σ takes one value on bright pixels and another
on dark ones: brine and grains, say. Either value may be 0. Whatever the image, the effective
conductivity along an axis lies between the harmonic and the arithmetic mean of σ.

Without --direction, the demo also takes the image for one period of an endless medium, and gives
the whole effective tensor of that.

At high contrast a box can hold several pores that hardly touch, and one function for each box is
then too few. By default, iterations make up for that. With --tol, SLOD adds functions and layers
where they are needed. Give --layers alone to see what fixed patches achieve.
"""

import argparse
import math
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from matplotlib.figure import Figure
from scipy import ndimage

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# ## The problem
#
# Between two plates, the current under a unit drop equals the energy $a(u, u)$. For a box $\Omega$
# whose length along the current is $d$, this gives
# $$\sigma_\text{eff} = \frac{d^2}{|\Omega|} \, a(u, u).$$
# Insulated sides bend the current, though, and hide how it turns sideways. Homogenization therefore
# solves a *cell problem* for each axis $e_i$. It asks for a periodic $w_i$ with
# $$\nabla \cdot \sigma (e_i + \nabla w_i) = 0.$$
# The effective tensor is the mean of $(e_i + \nabla w_i) \cdot \sigma (e_j + \nabla w_j)$.
#
# ## The results
#
# The eigenvalues of the tensor lie between the harmonic mean of $\sigma$, which is Reuss's bound,
# and the arithmetic mean, which is Voigt's. Both formulas take the flux from the energy, and that
# is the way to an accurate flux: if $u$ has the relative error $e$ in energy, they are off by $e^2$
# only. The gradient along a side would be off by $e$ or more. The error of the mesh itself, which
# has one element for each pixel, is not part of this.
#
# ## What to try
#
# - `--dark 0` makes one phase an insulator. Reuss's bound is then 0.
# - Give an image of slanted stripes, and the tensor gets entries off its diagonal.
# - Compare the diagonal with the values between plates, for a small image and for a large one.

#: By dimension, the most dofs for which a direct solve is quick enough to run beside SLOD.
MOST_FINE_DOFS = {2: 500_000, 3: 50_000}
#: A sum over all cells is no more accurate than this, however good the solution is.
ROUNDING = 1e-13


class InputError(slod.SLODError, ValueError):
    """A file or an option that this demo cannot take."""


def main(argv=None):
    """Run the demo. Return the bounds, the numbers of each axis, and those of the first."""
    args = parse(argv)
    bright = read_bright(args)
    values = np.where(bright, args.bright, args.dark)
    bounds = {
        "harmonic_mean": 1 / np.mean(1 / values) if values.all() else 0.0,
        "arithmetic_mean": np.mean(values),
    }
    report(
        f"{' × '.join(map(str, bright.shape[::-1]))} pixels, {bright.mean():.1%} of them bright",
        "Effective conductivity, which lies between "
        f"{bounds['harmonic_mean']:.6g} and {bounds['arithmetic_mean']:.6g}",
    )

    results = {}
    fields = {"Conductivity": values}
    for name in args.direction or "xyz"[: values.ndim]:
        results[name], potential = current_along(name, values, args)
        if potential is not None:
            fields[f"Potential, current along {name}"] = on_nodes(potential, values.shape)

    if not args.direction and min(values.shape) > 1 and values.any():
        tensor = periodic_tensor(values)
        results["tensor"] = tensor.tolist()
        eigenvalues = np.linalg.eigvalsh(tensor) / bounds["arithmetic_mean"]
        lowest = bounds["harmonic_mean"] / bounds["arithmetic_mean"]
        within = lowest - 1e-8 <= eigenvalues.min() and eigenvalues.max() <= 1 + 1e-8
        report(
            "Effective tensor of the periodic medium",
            np.array2string(tensor, precision=6, suppress_small=True),
            f"Its eigenvalues lie {'within' if within else 'OUTSIDE'} the bounds of Reuss and "
            "Voigt",
        )

    # In 3D, the pictures show the middle slice.
    figure = Figure(figsize=(4.2 * len(fields), 3.5), layout="compressed")
    for i, (title, field) in enumerate(fields.items()):
        axes = figure.add_subplot(1, len(fields), i + 1, title=title)
        pixels = field if field.ndim == 2 else field[len(values) // 2]
        image = axes.imshow(pixels, origin="lower", cmap="viridis" if i else "gray")
        figure.colorbar(image, ax=axes)
    if comm.rank == 0:
        figure.savefig(args.output / "conductivity.png", dpi=100)
    report(f"Wrote {args.output / 'conductivity.png'}")
    return bounds | next(iter(results.values())) | results


def periodic_tensor(values):
    """The effective tensor of the medium that repeats these values."""
    domain = mesh_of(np.ones(values.shape, dtype=bool))
    V = fem.functionspace(domain, ("Lagrange", 1))
    sigma = on_cells(domain, values)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    # The mean gradient is a Constant, so one problem, with one space, serves every axis. Nothing
    # holds the solution, and it is given zero mean.
    e = fem.Constant(domain, np.zeros(values.ndim, default_scalar_type))
    L = -sigma * ufl.inner(e, ufl.grad(v)) * ufl.dx
    problem = slod.LinearProblem(a, L, bcs=[slod.PeriodicBC(V)])
    gradients = []
    for axis in np.eye(values.ndim):
        e.value = axis
        mean = fem.Constant(domain, axis.astype(default_scalar_type))
        gradients.append(mean + ufl.grad(problem.solve().copy()))

    forms = [[fem.form(sigma * ufl.inner(g, h) * ufl.dx) for g in gradients] for h in gradients]
    sums = np.array([[fem.assemble_scalar(form) for form in row] for row in forms])
    return comm.allreduce(sums).real / values.size


def current_along(name, values, args):
    """The effective conductivity along an axis with its error, and the potential."""
    axis = "xyz".index(name)
    active = spanning(values > 0, axis)
    if not active.any():
        report(f"  {name}  0: nothing percolates, as no conducting path joins the two sides")
        return {"conductivity": 0.0, "fine_conductivity": 0.0, "error": 0.0}, None
    length = values.shape[::-1][axis]
    if length == 1:
        value = values.mean()
        report(f"  {name}  {value:.6g}: the mean, as the image is one pixel long")
        return {"conductivity": value, "fine_conductivity": value, "error": 0.0}, None

    domain = mesh_of(active)
    V = fem.functionspace(domain, ("Lagrange", 1))
    sigma = on_cells(domain, values)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = sigma * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(fem.Constant(domain, default_scalar_type(0)), v) * ufl.dx
    near = fem.locate_dofs_geometrical(V, lambda x: x[axis] < 0.5)
    far = fem.locate_dofs_geometrical(V, lambda x: x[axis] > length - 0.5)
    bcs = [
        fem.dirichletbc(default_scalar_type(1), near, V),
        fem.dirichletbc(default_scalar_type(0), far, V),
    ]

    box_size = args.box_size or (16 if values.ndim == 2 else 8)
    boxes = tuple(max(n // box_size, 1) for n in values.shape[::-1])
    rtol = None if args.layers or args.tol else 1e-4
    layers = args.layers if rtol is None else 2 if values.ndim == 2 else 1
    space = slod.SLODSpace(a, bcs=bcs, coarse=boxes, layers=layers, tol=args.tol)
    potential = space.solve(L, rtol=rtol)
    error = space.estimate_error(L, potential)

    scale = length**2 / values.size
    value = scale * energy(a, potential)
    fine = scale * fine_energy(a, L, bcs)
    excess = max(error**2, ROUNDING)
    beside = "" if math.isnan(fine) else f"; the direct solver gives {fine:.6g}"
    report(f"  {name}  {value:.6g}, with a relative error of about {excess:.0e}{beside}")
    if not spanning(values == values.max(), axis).any():
        report("     The better conductor does not percolate, so the other one limits this value.")
    return {"conductivity": value, "fine_conductivity": fine, "error": error}, potential


def spanning(is_open, axis):
    """The open pixels that are joined, through faces, to both ends of the axis x, y or z."""
    clusters, _ = ndimage.label(is_open)
    slices = np.moveaxis(clusters, -1 - axis, 0)
    return is_open & np.isin(clusters, np.intersect1d(slices[0], slices[-1]))


def mesh_of(active):
    """A mesh of the active cells of a grid, with a corner of the grid at the origin."""
    counts = list(active.shape[::-1])
    corners = [np.zeros(active.ndim), np.array(counts, float)]
    if active.ndim == 2:
        whole = mesh.create_rectangle(comm, corners, counts, mesh.CellType.quadrilateral)
    else:
        whole = mesh.create_box(comm, corners, counts, mesh.CellType.hexahedron)
    if active.all():
        return whole
    kept = on_cells(whole, active)
    cells = np.flatnonzero(kept.x.array[kept.function_space.dofmap.list[:, 0]]).astype(np.int32)
    return mesh.create_submesh(whole, active.ndim, cells)[0]


def on_cells(domain, values):
    """The values of a grid as a DG0 Function, on a mesh of some or all of its cells."""
    bounds = (np.zeros(values.ndim), values.shape[::-1])
    return slod.coefficient_from_array(domain, values, bounds=bounds)


def on_nodes(u, shape):
    """The values of u at all nodes of a grid of this shape. They are NaN off the mesh."""
    owned = u.function_space.dofmap.index_map.size_local
    points = u.function_space.tabulate_dof_coordinates()[:owned, : len(shape)]
    index = np.vstack(comm.allgather(np.rint(points).astype(int)))
    nodes = np.full(np.add(shape, 1), np.nan)
    nodes[tuple(index.T[::-1])] = np.concatenate(comm.allgather(u.x.array[:owned].real))
    return nodes


def fine_energy(a, L, bcs):
    """a(u, u) for DOLFINx's direct solution, or NaN where that would take long."""
    V = bcs[0].function_space
    if V.dofmap.index_map.size_global > MOST_FINE_DOFS[V.mesh.topology.dim]:
        return math.nan
    options = {
        "ksp_type": "preonly",
        "pc_type": "cholesky",
        "pc_factor_mat_solver_type": "mumps",
        "ksp_error_if_not_converged": True,
    }
    problem = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="fine_", petsc_options=options
    )
    return energy(a, problem.solve())


def energy(a, u):
    """The energy a(u, u), summed over the ranks."""
    form = fem.form(ufl.action(ufl.action(a, u), u))
    return comm.allreduce(fem.assemble_scalar(form)).real


def report(*lines):
    """Print lines once, however many ranks there are."""
    if comm.rank == 0:
        print(*lines, sep="\n", flush=True)


def read_bright(args):
    """Which pixels are brighter than the middle of the image's range."""
    if args.image is None:
        noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 128)), 2)
        image = 255 * (noise > noise.mean() + 0.25 * noise.std())
    else:
        image = slod.read_grid(args.image, shape=args.shape, field=args.field, dtype=args.dtype)
    if image.ndim == 1:
        raise InputError("The file holds one list of values. Fold it with --shape NY NX.")
    if image.ndim == 2 and args.direction == "z":
        raise InputError("The image is 2D, so --direction must be x or y.")
    if not np.isfinite(image).all():
        raise InputError("The image has pixels without a value. Give each one a phase.")
    if image.min() == image.max():
        return image > 0
    return image > (image.min() + image.max()) / 2


def positive(kind):
    """An argument type that takes only finite, positive numbers of the given `kind`."""

    def positive_number(text):
        if not 0 < kind(text) < np.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a positive number")
        return kind(text)

    return positive_number


def name_or_position(text):
    """A field of a file goes by its name or by its position."""
    return int(text) if text.isdecimal() else text


def parse(argv):
    """Read the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    count = positive(int)
    add("image", nargs="?", help="a segmented image or volume (default: a random image)")
    add("--bright", type=float, default=1.0, help="σ on bright pixels (default: 1)")
    add("--dark", type=float, default=1e-3, help="σ on dark pixels (default: 0.001)")
    add("--direction", choices=("x", "y", "z"), help="of the current (default: each in turn)")
    add("--box-size", type=count, help="pixels along a coarse box (default: 16, in 3D 8)")
    add("--tol", type=positive(float), help="energy error for the space itself to reach")
    add("--layers", type=count, help="layers of boxes in a patch; with --tol, the most allowed")
    add("--shape", type=count, nargs="+", metavar="N", help="[NZ] NY NX, to fold a list of values")
    add("--field", type=name_or_position, help="which variable or channel, if there are several")
    add("--dtype", metavar="TYPE", help="of a raw volume, such as uint8")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if not (0 <= args.bright < np.inf and 0 <= args.dark < np.inf):
        parser.error("--bright and --dark must be 0 or positive")
    picture = args.output / "conductivity.png"
    if args.image and picture.resolve() == Path(args.image).resolve():
        parser.error(f"the picture would replace the input {picture}: choose another --output")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
