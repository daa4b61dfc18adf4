"""From each form of the argument `coarse` to a label for each fine cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODTypeError, SLODValueError, collective, require_integer, warn
from dolfinx_slod.fem.coarse import CoarseMesh, Mesh, MeshTags, tagged_labels
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.partition.agglomerates import agglomerate, connected_pieces
from dolfinx_slod.partition.boxes import Boxes, Frame
from dolfinx_slod.partition.exchange import reduce_by_label

type Coarse = Mesh | MeshTags | Sequence[int] | np.ndarray | int | None

#: Labels are scattered if this share of the domain lies apart from the rest of its coarse cell.
_SCATTERED = 0.2


@dataclass(frozen=True)
class Labelling:
    """Which coarse cell each owned fine cell joins.

    Attributes:
        labels: From 0 and without gaps, in the order of the user's own numbers.
        originals: The user's number for each label.
        frame: The geometry that those numbers refer to, if there is one.
        structured: False for agglomerates, which form no grid even if they look like one.
    """

    labels: Ints
    originals: Ints
    frame: Frame | None = None
    structured: bool = True

    @classmethod
    def of(
        cls, comm: MPI.Comm, numbers: Ints, frame: Frame | None = None, *, structured: bool = True
    ) -> Self:
        """Close the gaps in the user's `numbers`. Collective."""
        originals = np.unique(np.concatenate(comm.allgather(np.unique(numbers))))
        return cls(np.searchsorted(originals, numbers), originals, frame, structured)


def is_count(coarse: Coarse) -> bool:
    """Whether `coarse` asks for agglomerates."""
    return isinstance(coarse, Integral)


def label_cells(
    geometry: Geometry, coarse: Coarse, volumes: Floats, stiffness: Floats | None = None
) -> Labelling:
    """Interpret `coarse`, which is not `None`. Collective.

    Args:
        geometry: The fine cells.
        coarse: The user's argument.
        volumes: The measure of each owned fine cell.
        stiffness: The operator's relative stiffness along each axis, to shape agglomerates by.
    """
    comm = geometry.comm
    if is_count(coarse):
        count = require_integer("coarse", coarse)
        if count > geometry.total:
            raise too_fine(f"it asks for {count} coarse cells out of {geometry.total} fine ones")
        numbers = agglomerate(geometry, volumes, count, stiffness)
        return Labelling.of(comm, numbers, structured=False)

    if isinstance(coarse, Mesh | tuple) or _is_shape(geometry, coarse):
        frame = (
            CoarseMesh(geometry, coarse) if isinstance(coarse, Mesh) else _boxes(geometry, coarse)
        )
        midpoints = geometry.midpoints
        with collective(comm):
            numbers = frame.locate(midpoints)
        return Labelling.of(comm, numbers, frame)

    with collective(comm):
        numbers = _given(geometry, coarse)
    labelling = Labelling.of(comm, numbers)
    _warn_if_scattered(geometry, labelling, volumes)
    return labelling


def too_fine(reason: str) -> SLODValueError:
    """The refusal of coarse cells that are too small."""
    return SLODValueError(
        f"`coarse` is finer than the fine mesh can carry: {reason}. Use fewer coarse cells, "
        "each at least two fine cells wide, or refine the mesh."
    )


def _is_shape(geometry: Geometry, coarse: object) -> bool:
    """Whether a list stands for boxes. Labels differ from rank to rank, so all must agree."""
    short = isinstance(coarse, list) and 0 < len(coarse) <= 3 and len(coarse) != geometry.count
    return all(geometry.comm.allgather(short))


def _boxes(geometry: Geometry, shape: Any) -> Boxes:
    if len(shape) != len(geometry.low):
        raise SLODValueError(
            f"`coarse` has the wrong dimension: {tuple(shape)} for a mesh in "
            f"{len(geometry.low)}D. Give the number of boxes along each axis."
        )
    return Boxes(geometry, tuple(require_integer("coarse", count) for count in shape))


def _given(geometry: Geometry, coarse: object) -> Ints:
    if isinstance(coarse, MeshTags):
        return tagged_labels(geometry, coarse)
    labels = np.asarray(coarse)
    if labels.ndim != 1 or (labels.dtype.kind not in "iu" and labels.size):
        raise SLODTypeError(
            "`coarse` must be a Mesh, a tuple of box counts, an int, cell MeshTags, an integer "
            f"array over the owned cells, or None; not this {type(coarse).__name__}."
        )
    if len(labels) != geometry.count:
        raise SLODValueError(
            f"`coarse` does not cover the mesh: it has {len(labels)} labels for {geometry.count} "
            "owned cells. Give one for each owned cell; box counts go in a tuple."
        )
    return labels.astype(np.int64)


def _warn_if_scattered(geometry: Geometry, labelling: Labelling, volumes: Floats) -> None:
    """A patch is local only if its cells are, so each should be mainly one piece."""
    comm = geometry.comm
    pieces, count = connected_pieces(geometry, labelling.labels)
    sizes = reduce_by_label(comm, pieces, volumes, count)
    labels = reduce_by_label(comm, pieces, labelling.labels, count, MPI.MIN)
    largest = np.zeros(len(labelling.originals))
    np.maximum.at(largest, labels[sizes > 0], sizes[sizes > 0])
    apart = 1 - largest.sum() / sizes.sum()
    if apart > _SCATTERED and len(largest) > 1:
        warn(
            f"The cells that `coarse` labels are scattered: {apart:.0%} of the domain lies apart "
            "from the rest of its coarse cell, which makes the space poor. Give one label to each "
            "compact, connected group of fine cells, or pass their number instead."
        )
