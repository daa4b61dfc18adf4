"""Study how fast one patch localizes, for a coefficient from a grid file or a random one.

The operator is −div(A grad u), with no flow through the edges of the grid, whose longest side is
scaled to 1. Only the part around the patch is meshed, so the grid may be large. The command writes
the tables of the study, its pictures, and a record of all settings in study.json. They replace
those of an earlier study in the same folder, but no file that someone else has written or changed.
"""

import argparse
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import dolfinx_slod as slod
from dolfinx_slod.analysis.grid import GridPatch, describe
from dolfinx_slod.analysis.patch_study import PER_LAYER
from dolfinx_slod.cli import pictures
from dolfinx_slod.cli.study_flags import add_arguments, require_consistent
from dolfinx_slod.cli.study_folder import replacing_study
from dolfinx_slod.cli.study_medium import FileMedium, Medium, RandomMedium
from dolfinx_slod.cli.study_report import report
from dolfinx_slod.cli.terminal import writing_to
from dolfinx_slod.study import EnsembleStudy, PatchStudy, SigmaMap, Sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["add_arguments", "run"]

_PATCH_FLAGS = ("point", "cell_size", "layers", "box_size", "refine", "count")
#: The inches of the figures with several panels.
_CURVES = (12.8, 6.3)
_MAPS = (13.2, 3.9)


class _Case:
    """One study: the flags, with a value for the one that is swept. Every method is collective."""

    def __init__(self, medium: Medium, flags: dict[str, Any]) -> None:
        """Place the patch, or refuse."""
        self._medium = medium
        self._samples = flags["samples"]
        self._contrast = flags["contrast"] or medium.contrast
        self._sources = flags["sources"] or "constant"
        self._weighted = flags["weighted"]
        self._grid = medium(self._contrast)
        self._patch = GridPatch.checked(self._grid, **{k: flags[k] for k in _PATCH_FLAGS})
        self._window = self._patch.window(self._grid)
        self._whole = self._patch.whole(self._grid) if flags["map"] else None

    def settings(self) -> dict[str, object]:
        """All that it depends on besides the input, with the defaults filled in."""
        patch = self._patch
        return {name: getattr(patch, name) for name in _PATCH_FLAGS} | {
            "point": patch.point.tolist(),
            "cell_size": patch.cell_size.tolist(),
            "contrast": self._contrast,
            "sources": self._sources,
            "weighted": self._weighted,
            "samples": self._samples,
        }

    def study(self) -> PatchStudy | EnsembleStudy:
        """Make the study, and report it."""
        patch, values = self._patch, self._window.values
        print(
            f"{describe(self._grid)}, from {values.min():.3g} to {values.max():.3g} around the "
            f"patch\n--layers {patch.layers} --box-size {patch.box_size} --refine {patch.refine} "
            f"--sources {self._sources}",
            flush=True,
        )
        category = slod.SLODWarning
        with warnings.catch_warnings(record=True, action="always", category=category) as given:
            result = self._analyze()
        report(result, list(dict.fromkeys(str(warning.message) for warning in given)))
        print(flush=True)
        return result

    def map(self, layers: int) -> SigmaMap:
        """Map the whole grid, and report it."""
        assert self._whole is not None
        a = self._patch.operator(MPI.COMM_WORLD, self._whole).a
        coarse = tuple(self._whole.boxes.tolist())
        found = slod.study.map_sigma(a, coarse=coarse, layers=layers, sources=self._sources)
        print(
            f"The map has {len(found.sigma)} patches. Its largest σ is {found.sigma.max():.2e}, "
            f"and {found.chosen_sigma.max():.2e} for the chosen sources. On the whole grid the "
            f"stability is {found.stability:.2e}, and the error {found.error:.2e}."
        )
        return found

    def pictures(self, result: PatchStudy | EnsembleStudy) -> dict[str, "Figure"]:
        """The curves of its study, the patch, and for a single coefficient a mode."""
        patch, window = self._patch, self._window
        figures = {
            "study": result.plot(pictures.empty(*_CURVES)),
            "patch": pictures.coefficient(window, patch.refine, patch.layers),
        }
        if isinstance(result, PatchStudy):
            figures["mode"] = pictures.slowest_mode(result, window, patch.spacing, patch.refine)
        return figures

    def _analyze(self) -> PatchStudy | EnsembleStudy:
        patch, window = self._patch, self._window
        options = patch.arguments(window)
        options.update(sources=self._sources, weighted=self._weighted)
        if not self._samples:
            return slod.study.analyze_patch(patch.operator(MPI.COMM_WORLD, window).a, **options)
        operator = patch.operator(MPI.COMM_SELF, window)

        def draw(sample: int) -> None:
            operator.set(patch.window(self._medium(self._contrast, sample)).values)

        return slod.study.analyze_ensemble(operator.a, draw, self._samples, **options)


def run(args: argparse.Namespace) -> None:
    """Make the study or the sweep, and write the results."""
    require_consistent(args)
    pictures.empty()  # A missing matplotlib is better found before the work.
    medium = RandomMedium(args) if args.random else FileMedium(args)
    record: dict[str, object] = {"input": medium.record, "format": args.format}
    inputs = [] if args.random else list(map(Path, args.files))
    with replacing_study(args.output, _file_names(args), inputs, record) as draft:
        figures = (_sweep if args.sweep else _single)(args, medium, draft, record)
        with writing_to(args.output):
            if MPI.COMM_WORLD.rank == 0:
                for name, figure in figures.items():
                    figure.savefig(draft / f"{name}.{args.format}", dpi=150)


def _file_names(args: argparse.Namespace) -> list[str]:
    """The tables and the pictures that these flags give."""
    if args.sweep:
        tables, figures = ["sweep", "sweep_modes"], ["sweep"]
    elif args.samples:
        arrays = ("eigenvalues", "interior_norms", "singular_values", *PER_LAYER, "fits")
        tables, figures = [f"ensemble_{name}" for name in arrays], ["study", "patch"]
    else:
        tables = ["modes", "sigma", "layers", "modes_by_layers", "singular_values", "fits"]
        figures = ["study", "patch", "mode"]
    if args.map:
        tables, figures = [*tables, "sigma_map", "error_map"], [*figures, "map"]
    return [f"{name}.csv" for name in tables] + [f"{name}.{args.format}" for name in figures]


def _single(
    args: argparse.Namespace, medium: Medium, folder: Path, record: dict[str, object]
) -> dict[str, "Figure"]:
    case = _Case(medium, vars(args))
    record["settings"] = case.settings() | {"map": args.map}
    result = case.study()
    result.write_csv(folder)
    figures = case.pictures(result)
    if args.map:
        found = case.map(args.map)
        found.write_csv(folder)
        figures["map"] = found.plot(pictures.empty(*_MAPS))
    return figures


def _sweep(
    args: argparse.Namespace, medium: Medium, folder: Path, record: dict[str, object]
) -> dict[str, "Figure"]:
    ((name, values),) = args.sweep
    cases = [_Case(medium, vars(args) | {name.replace("-", "_"): value}) for value in values]
    settings = [case.settings() for case in cases]
    record |= {"sweep": {name: values}, "settings": settings}
    found = Sweep(name, tuple(values), tuple(case.study() for case in cases), MPI.COMM_WORLD)
    if name != "refine" and len({case["refine"] for case in settings}) > 1:
        print("Note: --refine changed too, so that each patch fits. Give it to hold it fixed.")
    found.write_csv(folder)
    return {"sweep": found.plot(pictures.empty(*_CURVES))}
