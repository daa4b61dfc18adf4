"""SLOD basis functions in 2D with their sources, and the groups of cells at the boundary.

Here A = 1 and the patches have one layer. Near the boundary patches lie inside one another, and
their best sources nearly coincide. The paper's appendix B therefore groups each such cell with the
nearest cell whose patch is full, and takes as many sources from that one patch as the group has
cells. In a corner these are four, from the patch of the second cell on the diagonal.
"""

from mpi4py import MPI

import _common as common
import _paper as paper
import _pictures as pictures
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

import dolfinx_slod as slod

BOXES = 8
LAYERS = 1

#: The name and colour of a group, by how many sides of the square it touches.
GROUPS = (("a cell alone", "white"), ("an edge group", "lightblue"), ("a corner group", "orange"))


def main(argv=None):
    """Run the demo, and return σ for each function shown, and measures of their independence."""
    parser = paper.argument_parser(__doc__, full="h = 2⁻⁹")
    paper.add_cells_option(parser)
    args = parser.parse_args(argv)
    a, bcs = paper.diffusion(common.unit_square(args.cells or (512 if args.full else 64)))
    space = slod.SLODSpace(a, bcs=bcs, coarse=(BOXES, BOXES), layers=LAYERS, method="slod-grouped")
    sigma = np.concatenate(MPI.COMM_WORLD.allgather(space.sigma))

    def number(i, j):
        """The function of the cell in column i and row j, counted from 1."""
        return paper.function_at(space, (np.array([i, j]) - 0.5) / BOXES)

    shown = {"inside": number(4, 4), "at an edge": number(4, 1), "in a corner": number(1, 1)}
    figure, axes = pictures.panels(2, 3, size=(3.3, 2.6))
    for column, (name, i) in enumerate(shown.items()):
        draw_pair(axes[column::3], space, i, f"φ {name}", window=6 / BOXES)
    pictures.save(figure, args.output / "paper_basis_2d.png", dpi=75)

    group = sorted((number(i, j) for i in (1, 2) for j in (1, 2)), key=lambda i: sigma[i])
    figure, axes = pictures.panels(2, 5, size=(2.9, 2.3))
    draw_groups(axes[0], LAYERS)
    draw_groups(axes[5], LAYERS + 1)
    draw_key(figure)
    for column, i in enumerate(group, start=1):
        draw_pair(axes[column::5], space, i, f"φ with σ = {sigma[i]:.1e}", window=4 / BOXES)
    pictures.save(figure, args.output / "paper_groups.png", dpi=70)

    # The best source of the large patch lies almost wholly on the patch of the corner cell.
    g = space.source(group[0])
    outside = fem.Function(g.function_space)
    outside.interpolate(lambda x: np.maximum(x[0], x[1]) > 2 / BOXES)
    square = ufl.inner(g, g)
    share = common.integrate(outside * square * ufl.dx) / common.integrate(square * ufl.dx)
    patch = slod.study.analyze_patch(a, bcs=bcs, coarse=(BOXES, BOXES), layers=LAYERS, solve=False)
    best = patch.sigma[-1]
    lower, upper = space.riesz_bounds()
    common.report(
        *(f"σ {name}: {sigma[i]:.2e}" for name, i in shown.items()),
        f"The smallest σ that an interior patch allows: {best:.2e}",
        "The corner group: σ = " + ", ".join(f"{sigma[i]:.2e}" for i in group),
        f"Share of ‖g‖² of its first source off the corner cell's own patch: {share:.2e}",
        f"Riesz bounds of all sources: {lower:.3g} and {upper:.3g}",
    )
    return {
        "sigma": {name: sigma[i] for name, i in shown.items()},
        "best_sigma": best,
        "group_sigma": sigma[group],
        "outside": share,
        "riesz_bounds": (lower, upper),
    }


def draw_pair(axes, space, i, title, window):
    """Draw a basis function and its source, scaled so that the source has L² norm 1."""
    phi, g = space.basis_function(i), space.source(i)
    sign = np.sign(common.integrate(ufl.real(phi) ** 3 * ufl.dx))
    scale = sign / common.integrate(ufl.inner(g, g) * ufl.dx) ** 0.5
    for panel, field, name, colours in (
        (axes[0], phi, title, "RdBu_r"),
        (axes[1], g, "Its source g", "PRGn"),
    ):
        field.x.array[:] *= scale
        pictures.draw(panel, field, name, cmap=colours, norm=CenteredNorm())
        draw_grid(panel, window)


def draw_groups(axes, layers):
    """Outline each group, and mark the cell on whose patch its sources are found."""
    edges = np.array([0, *range(layers + 1, BOXES - layers), BOXES]) / BOXES
    leaders = (np.arange(layers, BOXES - layers) + 0.5) / BOXES
    for i, j in np.ndindex(len(leaders), len(leaders)):
        sides = sum(k in (0, len(leaders) - 1) for k in (i, j))
        size = np.diff(edges)[[i, j]]
        _, colour = GROUPS[sides]
        axes.add_patch(Rectangle(edges[[i, j]], *size, facecolor=colour, edgecolor="black"))
        axes.plot(leaders[i], leaders[j], "k.")
    axes.set(title=f"Groups for $\\ell$ = {layers}", aspect="equal")
    draw_grid(axes, 1)


def draw_key(figure):
    """Say what the colours and dots of the groups mean."""
    key = [Patch(facecolor=colour, edgecolor="black", label=name) for name, colour in GROUPS]
    leader = "the cell whose patch gives the group's sources"
    key.append(Line2D([], [], color="black", marker=".", linestyle="", label=leader))
    figure.legend(handles=key, loc="outside lower left", ncols=len(key), frameon=False)


def draw_grid(axes, window):
    """Show the coarse cells, in a square of the side `window` at the origin."""
    ticks = np.linspace(0, 1, BOXES + 1)
    axes.hlines(ticks, 0, 1, color="0.6", linewidth=0.4)
    axes.vlines(ticks, 0, 1, color="0.6", linewidth=0.4)
    axes.set(xlim=(0, window), ylim=(0, window), xticks=[0, window], yticks=[0, window])


if __name__ == "__main__":
    common.run(main)
