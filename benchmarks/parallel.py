"""Speed-up and memory on several threads or ranks, and loading beside building."""

import tempfile
from pathlib import Path

from harness import Problem, dispatch, measure, peak_memory, print_table, timed

import dolfinx_slod as slod


def build(n, boxes):
    """The build, and the peak memory beyond that of an idle process, the mesh included."""
    Problem(16).space((4, 4))
    idle, problem = peak_memory(), Problem(n)
    seconds, _ = timed(lambda: problem.space((boxes, boxes), layers=2))
    return {"seconds": seconds, "memory": peak_memory() - idle}


def build_to_tolerance(n, cell):
    """A build whose patches are large enough for threads."""
    Problem(8, cell).space(4, tol=1e-3, sources="auto")
    problem = Problem(n, cell)
    return {"seconds": timed(lambda: problem.space(None, tol=1e-3, sources="auto"))[0]}


def reload(n, boxes):
    """Build, save and load, with three layers."""
    Problem(16).space((4, 4))
    problem = Problem(n)
    built, space = timed(lambda: problem.space((boxes, boxes), layers=3))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "space.h5"
        saved, _ = timed(lambda: space.save(path))
        loaded, _ = timed(lambda: slod.SLODSpace.load(path, problem.a, bcs=problem.bcs))
        return {"built": built, "saved": saved, "loaded": loaded, "size": path.stat().st_size}


def main():
    """Print the tables."""
    runs = {
        (ranks, cores): measure(build, 1024, 64, ranks=ranks, cores=cores, repeats=2)
        for ranks, cores in ((1, 1), (1, 2), (2, 2), (4, 2))
    }
    one = runs[1, 1]
    print_table(
        ["ranks", "cores", "build", "speed-up", "peak per rank", "share"],
        [
            [
                *ranks_and_cores,
                f"{run['seconds']:.1f} s",
                f"{one['seconds'] / run['seconds']:.2f}",
                f"{run['memory'] / 1e6:.0f} MB",
                f"{run['memory'] / one['memory']:.2f}",
            ]
            for ranks_and_cores, run in runs.items()
        ],
    )
    for size, cell in ((1024, "quadrilateral"), (40, "hexahedron")):
        one, two = (measure(build_to_tolerance, size, cell, cores=n)["seconds"] for n in (1, 2))
        print(f"\n{cell}, to 1e-3: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f}")
    file = measure(reload, 512, 32, repeats=2)
    print(
        f"\nbuild {file['built']:.2f} s, save {file['saved']:.2f} s, load {file['loaded']:.2f} s: "
        f"{file['built'] / file['loaded']:.1f} times as fast, from {file['size'] / 1e6:.0f} MB"
    )


if __name__ == "__main__":
    dispatch(main, globals())
