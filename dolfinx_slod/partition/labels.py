"""From each form of the argument `coarse` to a label for each fine cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from dolfinx import mesh as dmesh

from dolfinx_slod.arrays import Floats, Ints, describe_point
from dolfinx_slod.errors import SLODTypeError, SLODValueError, collective, require_integer
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.partition.agglomerates import agglomerate
from dolfinx_slod.partition.frames import Boxes, CoarseMesh, Frame

type Coarse = dmesh.Mesh | dmesh.MeshTags | Sequence[int] | np.ndarray | int | None

#: Nodes per coarse cell when the size is left to us, in 1D, 2D and 3D. These keep the patches
#: cheap and the coarse problem small.
_DEFAULT_NODES = {1: 16, 2: 256, 3: 100}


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


def label_cells(geometry: Geometry, coarse: Coarse, volumes: Floats, nodes: int) -> Labelling:
    """Interpret `coarse` for fine cells of these `volumes`, and free `nodes` in all. Collective."""
    mesh, frame = geometry.mesh, None
    comm, cells = mesh.comm, mesh.topology.index_map(mesh.topology.dim).size_global
    if coarse is None:
        wanted = max(nodes / _DEFAULT_NODES[mesh.topology.dim], min(nodes / 9, 16), 1)
        coarse = min(2 ** round(np.log2(wanted)), cells)
    if isinstance(coarse, Integral):
        if require_integer("coarse", coarse) > cells:
            raise too_fine(f"it asks for {coarse} coarse cells out of {cells} fine ones")
        labels = agglomerate(geometry, volumes, int(coarse))
    elif isinstance(coarse, dmesh.Mesh | tuple) or _is_shape(geometry, coarse):
        frame = (
            CoarseMesh(geometry, coarse)
            if isinstance(coarse, dmesh.Mesh)
            else _boxes(geometry, coarse)
        )
        with collective(comm):
            labels = frame.locate(geometry.midpoints)
    else:
        with collective(comm):
            labels = _given(geometry, coarse)
    originals = np.unique(np.concatenate(comm.allgather(np.unique(labels))))
    structured = not isinstance(coarse, Integral)
    return Labelling(np.searchsorted(originals, labels), originals, frame, structured)


def too_fine(reason: str) -> SLODValueError:
    """The refusal of coarse cells that are too small."""
    return SLODValueError(
        f"`coarse` is finer than the fine mesh can carry: {reason}. Use fewer coarse cells, "
        "each at least two fine cells wide, or refine the mesh."
    )


def _is_shape(geometry: Geometry, coarse: object) -> bool:
    """Whether a list stands for boxes. Labels differ from rank to rank, so all must agree."""
    short = isinstance(coarse, list) and 0 < len(coarse) <= 3 and len(coarse) != geometry.count
    return all(geometry.mesh.comm.allgather(short))


def _boxes(geometry: Geometry, shape: Any) -> Boxes:
    if len(shape) != len(geometry.low):
        raise SLODValueError(
            f"`coarse` has the wrong dimension: {tuple(shape)} for a mesh in "
            f"{len(geometry.low)}D. Give the number of boxes along each axis."
        )
    return Boxes(geometry, tuple(require_integer("coarse", count) for count in shape))


def _given(geometry: Geometry, coarse: object) -> Ints:
    if isinstance(coarse, dmesh.MeshTags):
        return _tagged(geometry, coarse)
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


def _tagged(geometry: Geometry, tags: dmesh.MeshTags) -> Ints:
    topology = geometry.mesh.topology
    if tags.dim != topology.dim:
        raise SLODValueError(
            f"`coarse` has the wrong dimension: it tags entities of dimension {tags.dim}. Tag "
            f"the cells, of dimension {topology.dim}."
        )
    if tags.topology.index_map(tags.dim) is not topology.index_map(tags.dim):
        raise SLODValueError("`coarse` tags another mesh. Tag the cells of the mesh of `a`.")
    if tags.values.dtype.kind not in "iu":
        raise SLODTypeError(f"`coarse` must have integer tags, not {tags.values.dtype}.")
    owned = tags.indices < geometry.count
    labels, tagged = np.zeros(geometry.count, dtype=np.int64), np.zeros(geometry.count, dtype=bool)
    labels[tags.indices[owned]], tagged[tags.indices[owned]] = tags.values[owned], True
    if not tagged.all():
        raise SLODValueError(
            "`coarse` does not cover the mesh: the cell at "
            f"{describe_point(geometry.midpoints[np.argmin(tagged)])} has no tag. Tag every cell."
        )
    return labels
