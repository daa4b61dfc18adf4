"""Study how fast one patch localizes, for a coefficient from a grid file.

The operator is −div(A grad u), with no flow through the edges of the grid, whose longest side is
scaled to 1. Only the part around the patch is meshed, so the grid may be large. The command writes
the tables of the study, its curves as study.png, the patch as patch.png, and as mode.png the high
Steklov mode that is largest inside.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_slod as slod
from dolfinx_slod.arrays import Floats
from dolfinx_slod.cli import pictures
from dolfinx_slod.cli import window as windows
from dolfinx_slod.cli.terminal import UsageError, writing_to
from dolfinx_slod.patches.sources import DEGREES

#: Defaults by dimension that resolve σ, and take seconds. The work grows with the cube of the
#: dofs on the rim.
_LAYERS = {2: 4, 3: 2}
_BOX_SIZE = {2: 8, 3: 4}
_COUNT = {2: None, 3: 60}
#: Formats that hold grey levels, which are no values of a coefficient.
_PICTURES = (".bmp", ".gif", ".jpeg", ".jpg", ".png")
#: The contrast that grey levels are given: that of the paper's coefficient.
_CONTRAST = 100.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the subcommand's arguments."""
    add = parser.add_argument
    count = _positive(int)
    number = _positive(float)
    add("file", type=Path, help="a 2D or 3D grid, in any format of read_grid")
    add("--output", type=Path, default="output", metavar="DIR", help="(default: %(default)s)")

    add = parser.add_argument_group("the patch").add_argument
    add("--layers", type=count, metavar="N", help="of the largest patch (default: 4, in 3D 2)")
    add(
        "--box-size",
        type=count,
        metavar="N",
        help="fine cells along a coarse cell (default: 8, in 3D 4)",
    )
    add(
        "--refine",
        type=count,
        metavar="N",
        help="fine cells along a value (default: 1, or more if the patch would not fit)",
    )
    add(
        "--point",
        type=float,
        nargs="+",
        metavar="X",
        help="its centre along x, y, z, counted in values (default: the middle)",
    )

    add = parser.add_argument_group("the study").add_argument
    add("--sources", choices=DEGREES, default="constant", help="(default: %(default)s)")
    add("--count", type=count, metavar="N", help="the most modes (default: all, in 3D 60)")
    add("--weighted", action="store_true", help="weigh the rim by the coefficient")
    add("--map", type=count, metavar="N", help="also map σ for N layers, over the whole grid")

    add = parser.add_argument_group("the grid").add_argument
    add("--cell-size", type=number, nargs="+", metavar="D", help="along x, y, z (default: equal)")
    add(
        "--contrast",
        type=number,
        metavar="C",
        help="map the values linearly onto [1/C, 1] (default: 100 for pictures and for masks)",
    )
    add("--shape", type=count, nargs="+", metavar="N", help="[NZ] NY NX, to fold a list of values")
    add("--decimal", choices=(".", ","), metavar="MARK", help="if the text leaves it open")
    add("--field", type=_field, help="the name or position of a keyword, column or variable")
    add("--dtype", metavar="TYPE", help="of a raw volume, such as uint8")


def run(args: argparse.Namespace) -> None:
    """Read the grid, study a patch of it, and write the results."""
    grid = _coefficient(args)
    counts = np.array(grid.shape[::-1])
    cell_size = _per_axis("--cell-size", args.cell_size, default=np.ones(grid.ndim))
    point = _per_axis("--point", args.point, default=counts / 2)
    if not np.all((point >= 0) & (point <= counts)):
        raise UsageError(f"--point must lie in the grid, which has {_product(counts)} values.")
    layers = args.layers or _LAYERS[grid.ndim]
    box_size = args.box_size or _BOX_SIZE[grid.ndim]
    refinement = args.refine or windows.default_refinement(counts, box_size, layers)

    window = windows.cut(grid, point, refinement=refinement, box_size=box_size, layers=layers)
    _require_positive(window.values, args.file, "around the patch", "Choose another --point")
    if args.map:
        _require_positive(grid, args.file, "on the map", "Leave out --map")
    print(
        f"{_product(counts)} values, from {window.values.min():.3g} to {window.values.max():.3g} "
        f"around the patch\n--layers {layers} --box-size {box_size} --refine {refinement}",
        flush=True,
    )

    spacing = cell_size / (counts * cell_size).max() / refinement
    with warnings.catch_warnings(record=True, action="always", category=slod.SLODWarning) as given:
        result = _analyze(window, spacing, layers, args)
    _report(result, [str(warning.message) for warning in given])
    result.write_csv(args.output)
    figures = {
        "study.png": result.plot(pictures.empty(12, 3.8)),
        "patch.png": pictures.coefficient(window, refinement, layers),
        "mode.png": pictures.slowest_mode(result, window, spacing, refinement),
    }
    if args.map:
        whole = windows.whole(grid, refinement=refinement, box_size=box_size)
        a = _form(whole, spacing)
        coarse = tuple(whole.boxes.tolist())
        found = slod.study.map_sigma(a, coarse=coarse, layers=args.map, sources=args.sources)
        print(f"The map has {len(found.sigma)} patches. Its largest σ is {found.sigma.max():.2e}")
        found.write_csv(args.output)
        figures["map.png"] = found.plot(pictures.empty())

    with writing_to(args.output):
        if MPI.COMM_WORLD.rank == 0:
            for name, figure in figures.items():
                figure.savefig(args.output / name, dpi=120)
    print(f"Wrote the tables and {', '.join(figures)} to {args.output}")


def _coefficient(args: argparse.Namespace) -> Floats:
    """The file's grid, without axes of length 1, and with grey levels mapped onto values."""
    grid = slod.read_grid(
        args.file, shape=args.shape, decimal=args.decimal, field=args.field, dtype=args.dtype
    )
    grid = np.squeeze(grid)
    if grid.ndim < 2:
        raise slod.SLODError(f"{args.file} holds one list of values. Fold it with --shape NY NX.")

    known = grid[np.isfinite(grid)]
    low = known.min(initial=np.inf)
    high = known.max(initial=-np.inf)
    is_mask = low == 0 and np.all((known == low) | (known == high))
    if args.contrast is None and not is_mask and args.file.suffix.lower() not in _PICTURES:
        return grid
    least = 1 / (args.contrast or _CONTRAST)
    print(f"The values {low:g} to {high:g} stand for A = {least:g} to 1; see --contrast.")
    return np.interp(grid, (low, high), (least, 1))


def _require_positive(values: Floats, file: Path, where: str, cure: str) -> None:
    if not np.all(np.isfinite(values) & (values > 0)):
        raise slod.SLODError(
            f"{file} has values {where} that are missing or not positive. {cure}, or map the "
            "values onto positive ones with --contrast."
        )


def _form(window: windows.Window, spacing: Floats) -> ufl.Form:
    """Mesh the window with cells of the size `spacing`, and pose the operator there."""
    lengths = window.cells * spacing
    corners = [np.zeros_like(lengths), lengths]
    cells = window.cells.tolist()
    if len(cells) == 2:
        domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, cells, mesh.CellType.quadrilateral)
    else:
        domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1))
    A = slod.coefficient_from_array(domain, window.values)
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    return A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx


def _analyze(
    window: windows.Window, spacing: Floats, layers: int, args: argparse.Namespace
) -> slod.study.PatchStudy:
    box_lengths = window.cells // window.boxes * spacing
    return slod.study.analyze_patch(
        _form(window, spacing),
        coarse=tuple(window.boxes.tolist()),
        layers=layers,
        point=(window.centre + 0.5) * box_lengths,
        sources=args.sources,
        count=args.count or _COUNT[len(spacing)],
        weighted=args.weighted,
    )


def _report(result: slod.study.PatchStudy, notes: list[str]) -> None:
    """Print σ and the rates, and one line for all that they must be read with."""
    print("\nlayers  σ")
    for n, sigma in zip(result.layers, result.sigma, strict=True):
        print(f"{n:6}  {sigma:.2e}")
    print(f"\nRate of decay of σ: {result.sigma_fit}\nRate of the modes:  {result.mode_fit}")
    if not result.sigma_fit.resolved:
        first = result.resolved_layers + 1
        notes.append(f"To resolve σ from --layers {first} on, raise --box-size and --refine.")
    if not result.mode_fit.resolved:
        resolved = result.resolved_modes
        notes.append(f"The mesh resolves {resolved} modes; --count fits only the first ones.")
    if notes:
        print("Note:", *notes)


def _per_axis(flag: str, given: list[float] | None, default: Floats) -> Floats:
    if given is None:
        return default
    if len(given) != len(default):
        raise UsageError(f"The grid is {len(default)}D: give {flag} {len(default)} numbers.")
    return np.array(given)


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not a positive number")
        return kind(text)

    return positive_number


def _field(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _product(counts: np.ndarray) -> str:
    return " × ".join(map(str, counts))
