"""The paper's 3D experiment: localization on a periodic coefficient, by collocation.

    −div(A grad u) = 1 in the unit cube,   u = 0 on its boundary,

with A = 0.01 + 0.495 (1 + sin kx sin ky sin kz), whose period is four fine cells. At the paper's
h = 2⁻⁹ there are 134 million unknowns, and no fine solution to compare with. `PeriodicSpace`
meshes one period only. What it reports is therefore the distance to the solution with the most
layers. First, that distance is compared with the true error on a mesh that fits.
"""

import resource

import _common as common
import _paper as paper
import _pictures as pictures
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_slod as slod

CELLS_PER_PERIOD = 4


def diffusion(cells, h):
    """The form on a cube of `cells`³ fine cells of size h."""
    domain = common.grid_mesh([cells] * 3, [cells * h] * 3)
    V = fem.functionspace(domain, ("Lagrange", 1))
    x, y, z = ufl.SpatialCoordinate(domain)
    k = common.constant(domain, 2 * np.pi / (CELLS_PER_PERIOD * h))
    A = 0.01 + 0.495 * (1 + ufl.sin(k * x) * ufl.sin(k * y) * ufl.sin(k * z))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=5)


def distances(cells, boxes, most):
    """Relative distances to the solution with `most` layers, and ½ a(u, u) − (1, u) of each."""
    a, solutions, times = diffusion(CELLS_PER_PERIOD, 1 / cells), {}, {}
    for layers in range(most, 0, -1):
        with common.timed(times, layers):
            repeats = cells // CELLS_PER_PERIOD
            solutions[layers] = slod.PeriodicSpace(a, repeats, coarse=boxes, layers=layers).solve()
        common.report(f"h = 1/{cells}, H = 1/{boxes}, ℓ = {layers} took {times[layers]:.0f} s")
    norm = solutions[most].energies.sum() ** 0.5
    found = {k: solutions[k].distance(solutions[most]) / norm for k in range(1, most)}
    return found, {k: u.energies.sum() / 2 - u.averages.mean() for k, u in solutions.items()}


def true_errors(cells, boxes, most):
    """The errors of the same collocation solutions, on a mesh of the whole cube."""
    a = diffusion(cells, 1 / cells)
    V = a.arguments()[0].ufl_function_space()
    L, bcs = paper.load(a, common.constant(V.mesh, 1)), [common.zero_boundary_condition(V)]
    fine, errors = common.fine_problem(a, L, bcs).solve(), {}
    for layers in range(1, most):
        space = slod.SLODSpace(a, bcs=bcs, coarse=(boxes,) * 3, layers=layers, periodic=True)
        uh = paper.own_solution(space, L, variant="collocation")
        errors[layers] = common.relative_energy_error(a, uh, fine)
    return errors


def plot(curves, cells):
    """Draw `curves[boxes][layers]`, with the paper's rate exp(−c ℓ^(3/2)) fitted to the last."""
    figure, (axes,) = pictures.panels(1, 1, size=(4.8, 3.8))
    for boxes, row in curves.items():
        axes.semilogy(list(row), list(row.values()), "o-", label=f"$H$ = 1/{boxes}")
    paper.draw_decay(axes, row, exponent=1.5, linestyle="--")
    axes.set(xlabel=r"layers $\ell$", xticks=list(row))
    axes.set_ylabel("relative distance to a solution\nwith more layers")
    axes.set_title(f"3D collocation, {(cells - 1) ** 3:,} unknowns")
    axes.grid(color="0.9")
    axes.legend()
    return figure


def main(argv=None):
    """Run the demo, and return the distances as `results[boxes][layers]`, with the check's."""
    parser = paper.argument_parser(__doc__, full="h = 2⁻⁹, H = 2⁻⁵ and 2⁻⁶; up to an hour")
    parser.add_argument("--quick", action="store_true", help="the smallest sizes that show it")
    args = parser.parse_args(argv)
    cells, boxes, most = (512, 64, 3) if args.full else (32, 8, 2) if args.quick else (64, 16, 3)
    check = (24, 6, 2) if args.quick else (40, 10, 3)

    results = {"measured": distances(*check)[0], "true": true_errors(*check)}
    for layers, error in results["true"].items():
        distance = results["measured"][layers]
        common.report(f"Check, ℓ = {layers}: distance {distance:.4e}, true error {error:.4e}")

    results[boxes], best = distances(cells, boxes, most)
    results[boxes // 2], coarser = distances(cells, boxes // 2, most - 1)
    # The last solution on the coarser cells has none to be compared with there. But the
    # functional exceeds its minimum by half the squared error, whatever the cells.
    results[boxes // 2][most - 1] = abs(coarser[most - 1] / best[most] - 1) ** 0.5

    curves = {n: results[n] for n in (boxes // 2, boxes)}
    common.report("Relative distance in energy to a solution with more layers")
    for n, row in curves.items():
        common.report(f"H = 1/{n}  " + "  ".join(f"ℓ = {k}: {e:.2e}" for k, e in row.items()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    common.report(f"Peak memory of rank 0: {peak:.1f} GB")
    pictures.save(plot(curves, cells), args.output / "paper_periodic_3d.png", dpi=90)
    return results


if __name__ == "__main__":
    common.run(main)
