"""How a space was built, as attributes: what it needs to solve and to `update` as before."""

import json
from dataclasses import asdict
from numbers import Integral
from typing import Any

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.pipeline import Built
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.io.saved.format import Attributes, FilePath
from dolfinx_slod.linalg.direct import SolverOptions
from dolfinx_slod.methods.harmonics import Harmonics, RandomHarmonics, SteklovHarmonics
from dolfinx_slod.methods.table import METHODS
from dolfinx_slod.partition.boxes import Boxes, Frame
from dolfinx_slod.partition.labels import Labelling
from dolfinx_slod.patches.sources import DEGREES

_HARMONICS = {"random": RandomHarmonics, "steklov": SteklovHarmonics}


def describe_build(built: Built) -> Attributes:
    """The options, the kind of partition, and what is known of the error."""
    options = built.options
    labelling = built.setting.layout.coarse.labelling
    gains = built.solver.control.gains
    boxes = labelling.frame.shape if isinstance(labelling.frame, Boxes) else np.zeros(0)
    return {
        "method": options.method,
        "sources": DEGREES[built.setting.sources.degree],
        "auto": int(options.auto),
        "cut": built.setting.sources.cut,
        "harmonics": _describe_harmonics(options.harmonics),
        "layers": min(options.layers or 0, np.iinfo(np.int64).max),
        "tol": options.tol or 0.0,
        "periodic": int(options.periodic),
        "iterated": int(options.iterated),
        "met": int(built.solver.met),
        "gains": np.array([] if gains is None else gains, dtype=float),
        "boxes": np.array(boxes, dtype=np.int64),
        "structured": int(labelling.structured),
    }


def options_of(path: FilePath, attributes: Attributes, solver: SolverOptions) -> Options:
    """The options of the build, with a new coarse `solver`."""
    for name, known in (("method", METHODS), ("sources", DEGREES)):
        if attributes[name] not in known:
            raise SLODValueError(
                f"{path} has {name}={attributes[name]!r}, which this release does not know. "
                "Upgrade dolfinx_slod."
            )
    return Options(
        layers=int(attributes["layers"]) or None,
        tol=float(attributes["tol"]) or None,
        method=attributes["method"],
        harmonics=_harmonics_of(attributes["harmonics"]),
        degree=DEGREES.index(attributes["sources"]),
        auto=bool(attributes.get("auto", 0)),
        cut=float(attributes.get("cut", 0)),
        periodic=bool(attributes["periodic"]),
        solver=solver,
        iterated=bool(attributes["iterated"]),
    )


def gains_of(attributes: Attributes) -> Floats | None:
    """What the check had learnt of the space's errors."""
    return attributes["gains"] if len(attributes["gains"]) else None


def labelling_of(
    attributes: Attributes, geometry: Geometry, labels: Ints, originals: Ints
) -> Labelling:
    """The coarse cells, with the boxes that they were made from."""
    boxes = tuple(map(int, attributes["boxes"]))
    frame: Frame = Boxes(geometry, boxes) if boxes else _LostFrame()
    return Labelling(labels, originals, frame, bool(attributes["structured"]))


class _LostFrame:
    """Stands for a coarse grid that the file does not hold, and refuses what would need it."""

    def locate(self, points: Floats) -> Ints:
        """Refuse."""
        raise _lost_vertices()

    def vertices(self, cells: Ints) -> Ints:
        """Refuse."""
        raise _lost_vertices()

    def hats(self, points: Floats) -> tuple[Ints, Floats]:
        """Refuse."""
        raise _lost_vertices()


def _lost_vertices() -> SLODValueError:
    return SLODValueError(
        "A loaded space of method='lod-stabilized' cannot be updated here, since the file lacks "
        "the coarse vertices, as it does if `coarse` was a Mesh. Build a new space."
    )


def _describe_harmonics(harmonics: Harmonics) -> str:
    """As JSON, since a seed may have any number of digits."""
    if harmonics is None:
        return json.dumps({"kind": "exact"})
    kind = next(name for name, cls in _HARMONICS.items() if isinstance(harmonics, cls))
    return json.dumps({"kind": kind, **asdict(harmonics)}, default=_plain_number)


def _plain_number(number: Any) -> int | float:
    return int(number) if isinstance(number, Integral) else float(number)


def _harmonics_of(text: str) -> Harmonics:
    parameters = json.loads(text)
    kind = parameters.pop("kind")
    harmonics: Harmonics = None if kind == "exact" else _HARMONICS[kind](**parameters)
    return harmonics
