"""Run the README's example, and draw what it computes as docs/images/readme.png."""

import re
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # MPI must start before DOLFINx is loaded.

import dolfinx.fem.petsc
import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]


def pixels(function):
    """The values of a Function on a square grid, indexed [y, x]."""
    x, y, _ = function.function_space.tabulate_dof_coordinates().round(9).T
    side = len(np.unique(x))
    return function.x.array[np.lexsort((x, y))].reshape(side, side)


def main():
    """Draw the coefficient, a basis function, the solution and its error."""
    example = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], example)
    problem = example["problem"]
    fine = dolfinx.fem.petsc.LinearProblem(
        example["a"],
        example["L"],
        bcs=[example["bc"]],
        petsc_options_prefix="fine_",
        petsc_options={"ksp_type": "preonly", "pc_type": "lu"},
    ).solve()
    cells = problem.space.partition
    middle = np.linalg.norm(cells.centres - 0.51, axis=1).argmin()
    phi = problem.space.basis_function(int(cells.functions[:middle].sum()))

    figure = Figure(figsize=(12.4, 2.7), layout="constrained")
    panels = {
        "Coefficient A": (pixels(example["A"]), "gray", None),
        "A basis function": (pixels(phi), "RdBu_r", CenteredNorm()),
        "Solution uh": (pixels(problem.u), "viridis", None),
        "uh − fine solution": (pixels(problem.u) - pixels(fine), "RdBu_r", CenteredNorm()),
    }
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        values, colours, norm = panel
        image = axes.imshow(values, origin="lower", extent=(0, 1, 0, 1), cmap=colours, norm=norm)
        axes.set(title=title, xticks=(0, 1), yticks=(0, 1))
        figure.colorbar(image, ax=axes)
    figure.savefig(ROOT / "docs" / "images" / "readme.png", dpi=90)


if __name__ == "__main__":
    main()
