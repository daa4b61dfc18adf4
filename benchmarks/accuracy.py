"""Fixed layers beside `tol=1e-4` on the problems of the tests, some of which need ../shared/data.

With the argument `sources`, the errors for each degree of the sources instead.
"""

import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from harness import print_table

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from problems import HARD_CASES, SOURCES, Problem, paper


def measure(problem, coarse):
    """A row of the table."""
    fixed, space = problem.space(coarse, 3), problem.space(coarse, tol=1e-4)
    uh, partition = fixed.solve(problem.L, check=False), space.partition
    shape = (partition.size, *problem.arguments[0].ufl_shape)
    loads = [
        problem.cellwise_load(space, np.random.default_rng(k).normal(size=shape)) for k in range(3)
    ]
    return [
        partition.size,
        f"{problem.error(uh):.1e}",
        f"{fixed.estimate_error(problem.L, uh) / problem.error(uh):.2f}",
        f"{problem.error(space.solve(problem.L)):.1e}",
        f"{max(problem.error(space.solve(L), problem.solve_fine(L)) for L in loads):.1e}",
        f"{space.dim / np.prod(shape):.2f}",
        f"{partition.layers.mean():.1f}, {partition.layers.max()}",
    ]


def compare_sources():
    """Print the errors on the paper's coefficient."""
    constant = paper()
    x, y = ufl.SpatialCoordinate(constant.mesh)
    load = ufl.inner(ufl.sin(x) * ufl.sin(y), constant.arguments[1]) * ufl.dx
    runs = (constant, 1), (constant, 2), (Problem(constant.a, load, constant.bcs), 2)
    rows = [
        [name, *(f"{p.slod_error((16, 16), layers, sources=name):.1e}" for p, layers in runs)]
        for name in SOURCES
    ]
    print_table(["Sources", "f = 1, one layer", "two layers", "sin x sin y, two layers"], rows)


def main():
    """Print the table."""
    rows = []
    for name, make in HARD_CASES.items():
        try:
            rows.append([name, *measure(*make())])
        except pytest.skip.Exception as reason:
            print(f"Left out {name}: {reason}")
    header = ["Problem", "Cells", "3 layers", "Estimate / error", "`tol`", "Unseen sources"]
    print_table([*header, "Functions per source", "Layers: mean, most"], rows)


if __name__ == "__main__":
    compare_sources() if sys.argv[1:] == ["sources"] else main()
