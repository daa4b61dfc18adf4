"""Run the README's example, and draw docs/images/readme.png and docs/images/idea.png of it."""

import re
import sys
import time
from pathlib import Path

from mpi4py import MPI  # noqa: F401  # MPI must start before DOLFINx is loaded.

import numpy as np
from matplotlib.colors import CenteredNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

import dolfinx_slod as slod

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
BOXES = 8


def show(axes, function, title, **style):
    """Draw a Function on a square grid."""
    x, y, _ = function.function_space.tabulate_dof_coordinates().round(9).T
    side = len(np.unique(x))
    pixels = function.x.array[np.lexsort((x, y))].reshape(side, side)
    axes.imshow(pixels, origin="lower", extent=(0, 1, 0, 1), **style)
    axes.set(title=title, xticks=(), yticks=())


def gain(example):
    """The coefficient, a state, and the time of the run beside that of the fine mesh."""
    sys.path.insert(0, str(ROOT / "demos"))
    from demo_quickstart import energy, fine_heat

    a, m, bcs, times, torch = (example[name] for name in ("a", "m", "bcs", "times", "torch"))
    start = time.perf_counter()
    model = slod.ReducedModel(a, m, bcs=bcs)
    built = time.perf_counter()
    response = model.heat(times, source=torch)
    ours = np.array([built, time.perf_counter()]) - start
    start = time.perf_counter()
    fine, step = fine_heat(a, m, bcs, times, torch)
    steps = np.array([0, len(times) - 1])
    theirs = time.perf_counter() - start - step * steps[::-1]
    gap = response.function()
    gap.x.array[:] -= fine.x.array
    error = np.sqrt(energy(a, gap) / energy(a, fine))

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots(1, 3, width_ratios=(1, 1, 1.7))
    show(axes[0], example["A"], "Conductivity", cmap="gray")
    show(axes[1], response.function(), f"Temperature, {error:.2%} off", cmap="inferno")
    axes[2].plot(steps, theirs, label=f"fine mesh, MUMPS: {theirs[1]:.0f} s", color="gray")
    axes[2].plot(steps, ours, label=f"ReducedModel: {ours[1]:.1f} s", color="C3")
    axes[2].set(title="Time on one core, set-up included", xlabel="time steps", ylabel="seconds")
    axes[2].legend()
    figure.savefig(IMAGES / "readme.png", dpi=90)


def idea(example):
    """Coarse cells and a patch, with the source and the basis function of its centre."""
    space = slod.SLODSpace(example["a"], bcs=example["bcs"], coarse=(BOXES, BOXES), layers=2)
    centre = 3 * BOXES + 3
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    axes = figure.subplots(1, 3)
    signed = {"cmap": "RdBu_r"}
    show(axes[0], example["A"], "Coarse cells, and a patch of two layers", cmap="gray")
    show(axes[1], space.source(centre), "The chosen source", norm=CenteredNorm(), **signed)
    phi = space.basis_function(centre)
    show(axes[2], phi, "Its response: a basis function", norm=CenteredNorm(), **signed)
    for line in np.arange(1, BOXES) / BOXES:
        axes[0].axhline(line, color="yellow", linewidth=1)
        axes[0].axvline(line, color="yellow", linewidth=1)
    for each in axes:
        corner, side = (1 / BOXES, 1 / BOXES), 5 / BOXES
        each.add_patch(Rectangle(corner, side, side, fill=False, color="C3", lw=2.5, zorder=3))
    figure.savefig(IMAGES / "idea.png", dpi=90)


if __name__ == "__main__":
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], names)
    gain(names)
    idea(names)
