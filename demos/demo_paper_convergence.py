"""Convergence in the coarse mesh size H, for SLOD and the stabilized LOD.

    −div(A grad u) = sin x sin y in the unit square,   u = 0 on its boundary,

with 128 × 128 independent values of A in [0.01, 1]. For a smooth source the energy error against
the fine solution falls like H², however rough A is, until it meets the localization error of the
chosen number of layers.
"""

import _common as common
import _paper as paper
import _pictures as pictures
import numpy as np
import ufl

import dolfinx_slod as slod

METHODS = ("slod", "lod-stabilized")


def main(argv=None):
    """Run the demo, and return the relative energy errors as `errors[method][layers][boxes]`."""
    parser = paper.argument_parser(__doc__, full="h = 2⁻⁹")
    paper.add_cells_option(parser)
    args = parser.parse_args(argv)
    cells = args.cells or (512 if args.full else 128)
    grids = paper.dyadic(4, max(8, min(32, cells // 4)))

    domain = common.unit_square(cells)
    a, bcs = paper.diffusion(domain, common.paper_values())
    x, y = ufl.SpatialCoordinate(domain)
    L = paper.load(a, ufl.sin(x) * ufl.sin(y))
    fine = common.fine_problem(a, L, bcs).solve()

    errors = {method: {} for method in METHODS}
    figure, axes = pictures.panels(1, len(METHODS), size=(4.4, 3.6))
    axes[1].sharey(axes[0])
    for panel, method in zip(axes, METHODS, strict=True):
        for layers in (1, 2, 3):
            row = errors[method][layers] = {}
            for boxes in [n for n in grids if n > 2 * layers + 1]:  # No global patches.
                options = {"coarse": (boxes, boxes), "layers": layers, "method": method}
                uh = paper.own_solution(slod.SLODSpace(a, bcs=bcs, **options), L)
                row[boxes] = common.relative_energy_error(a, uh, fine)
            panel.loglog(
                [1 / n for n in row], list(row.values()), "o-", label=f"$\\ell$ = {layers}"
            )
            common.report(
                f"{method:14} ℓ = {layers}  " + "  ".join(f"1/{n}: {e:.2e}" for n, e in row.items())
            )
        H = 1 / np.array(grids)
        panel.loglog(H, 0.3 * H**2, "k--", linewidth=1, label="slope 2")
        panel.set(title=method, xlabel="$H$")
        panel.set_xticks(H, [f"1/{n}" for n in grids])
        panel.set_xticks([], minor=True)
        panel.grid(color="0.9")
    axes[0].set_ylabel("relative energy error")
    axes[1].legend()
    pictures.save(figure, args.output / "paper_convergence.png", dpi=90)
    return errors


if __name__ == "__main__":
    common.run(main)
