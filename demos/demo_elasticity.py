"""Stretch a fibre composite, and find its effective stiffness.

    −div σ(u) = 0 in the unit square,   σ(u) = 2μ ε(u) + λ tr ε(u) I   (plane strain).

Stiff fibres cross a matrix whose Young's modulus is 1. The sample rests on rollers on the left and
at the bottom, its top is free, and its right side is pulled by a unit strain. The energy a(u, u)
is then the effective modulus, which for a uniform material is E / (1 − ν²).

SLOD takes a vector-valued space as it takes a scalar one, with conditions on single components
too. Each coarse box gets one basis function for each component.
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
from dolfinx.io import VTKFile
from matplotlib.figure import Figure

import dolfinx_slod as slod

comm = MPI.COMM_WORLD

# With the strain $\varepsilon(u) = (\nabla u + \nabla u^T) / 2$, the form is
# $$a(u, v) = \int_\Omega \sigma(u) : \varepsilon(v) \, dx.$$

POISSON = 0.3


def main(argv=None):
    """Run the demo, and return the effective moduli and the error."""
    args = parse(argv)

    domain = mesh.create_unit_square(comm, args.cells, args.cells, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    E = slod.coefficient_from_array(domain, np.where(fibres(args.cells), args.fibre, 1.0))
    mu = E / (2 * (1 + POISSON))
    lam = E * POISSON / ((1 + POISSON) * (1 - 2 * POISSON))

    def strain(u):
        return ufl.sym(ufl.grad(u))

    def stress(u):
        return 2 * mu * strain(u) + lam * ufl.tr(strain(u)) * ufl.Identity(2)

    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = ufl.inner(stress(u), strain(v)) * ufl.dx
    L = ufl.inner(fem.Constant(domain, np.zeros(2, default_scalar_type)), v) * ufl.dx
    bcs = [
        prescribe(V, axis=0, position=0, value=0.0),
        prescribe(V, axis=1, position=0, value=0.0),
        prescribe(V, axis=0, position=1, value=1.0),
    ]

    problem = slod.LinearProblem(a, L, bcs=bcs, coarse=(args.boxes, args.boxes), layers=args.layers)
    uh = problem.solve()
    fine = fine_problem(a, L, bcs).solve()

    modulus = energy(a, uh)
    fine_modulus = energy(a, fine)
    gap = fem.Function(V, name="error")
    gap.x.array[:] = uh.x.array - fine.x.array
    error = math.sqrt(energy(a, gap) / energy(a, fine))
    report(
        problem.space,
        f"Effective modulus: {modulus:.6f} (fine: {fine_modulus:.6f})",
        f"Relative energy error of the displacement: {error:.2e}",
    )

    # The solution is an ordinary Function on the fine mesh, so it has fine-scale stresses.
    tension = fem.Function(E.function_space, name="stress_xx")
    points = E.function_space.element.interpolation_points
    tension.interpolate(fem.Expression(stress(uh)[0, 0], points))

    figure = Figure(figsize=(8.4, 3.4), layout="constrained")
    axes = figure.subplots(1, 2)
    draw(axes[0], E, "Young's modulus", cmap="gray_r")
    draw(axes[1], tension, "SLOD stress $σ_{xx}$", cmap="magma")
    if comm.rank == 0:
        figure.savefig(args.output / "elasticity.png", dpi=100)
    uh.name = "displacement"
    E.name = "modulus"
    with VTKFile(comm, args.output / "elasticity.pvd", "w") as file:
        file.write_function([uh, tension, E])
    report(f"Wrote elasticity.png and elasticity.pvd to {args.output}")
    return {"modulus": modulus, "fine_modulus": fine_modulus, "error": error}


def prescribe(V, axis, position, value):
    """Fix the normal displacement on the side where the coordinate `axis` is `position`."""
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: np.isclose(x[axis], position))
    dofs = fem.locate_dofs_topological(V.sub(axis), 1, facets)
    return fem.dirichletbc(default_scalar_type(value), dofs, V.sub(axis))


def fibres(n, count=60, radius=0.04):
    """Which of n × n cells of the unit square lie in one of `count` discs that do not touch."""
    rng = np.random.default_rng(0)
    centres = []
    while len(centres) < count:
        candidate = complex(*rng.random(2))
        if all(abs(candidate - centre) > 2.4 * radius for centre in centres):
            centres.append(candidate)
    y, x = (np.indices((n, n)) + 0.5) / n
    return np.any([abs(x + 1j * y - centre) < radius for centre in centres], axis=0)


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
    add("--cells", type=int, default=128, help="fine cells along a side (default: %(default)s)")
    add("--boxes", type=int, default=16, help="coarse boxes along a side (default: %(default)s)")
    add("--layers", type=int, default=3, help="of boxes in a patch (default: %(default)s)")
    add("--fibre", type=float, default=20.0, help="Young's modulus (default: %(default)s)")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")
    args = parser.parse_args(argv)
    if args.cells < 1:
        parser.error("--cells must be at least 1")
    if not 0 < args.fibre < np.inf:
        parser.error("--fibre must be positive")
    args.output.mkdir(parents=True, exist_ok=True)
    return args


if __name__ == "__main__":
    try:
        main()
    except slod.SLODError as error:  # All ranks raise it together.
        sys.exit(f"Error: {error}" if comm.rank == 0 else 1)
