"""The localization error against the layers, for SLOD and for both LODs.

    −div(A grad u) = 1 in the unit square,   u = 0 on its boundary,

with 128 × 128 independent values of A in [0.01, 1]. The source is constant on the coarse cells, so
the whole error against the fine solution comes from cutting the basis off at the patches. On these
axes an exponential decay is a straight line, and a super-exponential one bends downwards.
Black lines show the rates that the paper expects, exp(−cℓ) and exp(−cℓ²), with c fitted.

The paper's own recipe groups the cells at the boundary, and finds the sources of a patch of N cells
from 5N random harmonic functions.
"""

import _common as common
import _paper as paper
import _pictures as pictures

import dolfinx_slod as slod

RECIPE = {"method": "slod-grouped", "harmonics": slod.RandomHarmonics(samples_per_cell=5)}

#: The options of each curve, and its style.
METHODS = {
    "slod": ({"method": "slod"}, "o-"),
    "slod-grouped": ({"method": "slod-grouped"}, "x-"),
    "paper's recipe": (RECIPE, "d-"),
    "lod-stabilized": ({"method": "lod-stabilized"}, "s-"),
    "lod": ({"method": "lod"}, "^-"),
}


def main(argv=None):
    """Run the demo, and return the relative energy errors as `errors[method][boxes][layers]`."""
    parser = paper.argument_parser(__doc__, full="h = 2⁻⁹, H down to 2⁻⁵ and up to 4 layers")
    paper.add_cells_option(parser)
    args = parser.parse_args(argv)
    cells = args.cells or (512 if args.full else 128)
    most_layers = 4 if args.full else 3
    grids = paper.dyadic(8, max(8, min(32, cells // 8)))[-2:]

    domain = common.unit_square(cells)
    a, bcs = paper.diffusion(domain, common.paper_values())
    L = paper.load(a, common.constant(domain, 1.0))
    fine = common.fine_problem(a, L, bcs).solve()

    errors = {method: {} for method in METHODS}
    figure, axes = pictures.panels(1, len(grids), size=(4.4, 4.0))
    for panel, boxes in zip(axes, grids, strict=True):
        counts = [n for n in range(1, most_layers + 1) if 2 * n + 1 < boxes]  # No global patches.
        for method, (options, style) in METHODS.items():
            row = errors[method][boxes] = {}
            for layers in counts:
                space = slod.SLODSpace(a, bcs=bcs, coarse=(boxes, boxes), layers=layers, **options)
                row[layers] = common.relative_energy_error(a, paper.own_solution(space, L), fine)
            panel.semilogy(counts, list(row.values()), style, label=method, fillstyle="none")
            common.report(
                f"H = 1/{boxes:<2} {method:14} " + "  ".join(f"{e:.1e}" for e in row.values())
            )
        paper.draw_decay(panel, errors["lod-stabilized"][boxes], exponent=1, linestyle=":")
        paper.draw_decay(panel, errors["paper's recipe"][boxes], exponent=2, linestyle="--")
        panel.legend(loc="lower left", fontsize="small")
        panel.set(title=f"$H$ = 1/{boxes}", xlabel="layers $\\ell$", xticks=counts)
        panel.grid(color="0.9")
    for panel in axes[1:]:
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    axes[0].set_ylabel("relative energy error")
    pictures.save(figure, args.output / "paper_localization.png", dpi=90)
    return errors


if __name__ == "__main__":
    common.run(main)
