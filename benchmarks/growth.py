"""How time and memory grow with the mesh, from the forms to the first solution."""

from harness import Problem, dispatch, measure, peak_memory, print_table, timed

#: The cell type and two sizes, with the fine cells along a coarse one and the other options.
CASES = {
    "2D, two layers": ("quadrilateral", (512, 1632), 16, {"layers": 2}),
    "2D, tol": ("quadrilateral", (512, 1632), None, {"tol": 1e-3, "sources": "auto"}),
    "3D, quadratic": ("hexahedron", (48, 96), 8, {"layers": 1, "sources": "quadratic"}),
}


def first_solution(name, n):
    """The seconds, the peak memory beyond an idle process's, and the dofs."""
    cell, _, width, options = CASES[name]
    small = Problem(8, cell)
    small.space(4, **options).solve(small.L, check=False)
    idle, problem = peak_memory(), Problem(n, cell)
    coarse = width and (n // width,) * problem.dimension
    seconds, _ = timed(lambda: problem.space(coarse, **options).solve(problem.L))
    return {"seconds": seconds, "memory": peak_memory() - idle, "dofs": len(problem.g.x.array)}


def main():
    """Print the table."""
    rows = []
    for name, (_, sizes, *_) in CASES.items():
        small, large = (measure(first_solution, name, n) for n in sizes)
        growth = [f"{large[key] / small[key]:.1f}" for key in ("dofs", "seconds", "memory")]
        rows.append([name, f"{large['seconds']:.0f} s, {large['memory'] / 1e9:.1f} GB", *growth])
    print_table(["Space", "The larger", "Growth of dofs", "Of time", "Of memory"], rows)


if __name__ == "__main__":
    dispatch(main, globals())
