"""What every rank knows of every coarse cell: its place, its size and its owner."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.coarse import REACH
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.partition.boxes import Boxes
from dolfinx_slod.partition.exchange import reduce_by_label
from dolfinx_slod.partition.labels import Labelling

#: Coarse cells stay with the rank that holds most of them while no rank has this much more
#: than its share.
_IMBALANCE = 1.04


@dataclass(frozen=True, eq=False)
class Partition:
    """The coarse cells, as this rank sees them.

    Attributes:
        size: The number of coarse cells on all ranks together.
        labels: For each owned fine cell, the number of its coarse cell. Numbers run from 0
            without gaps, in the order of the boxes (x fastest), the coarse mesh's cells, or
            the given labels.
        owned: The numbers of the coarse cells that this rank owns, ascending. In serial, all.
        volumes: The measure of each owned coarse cell.
        centres: Its centre of mass, shape (owned, dimension).
        layers: The layers of its patch.
        functions: How many basis functions it has. They are numbered cell after cell.
    """

    size: int
    labels: Ints
    owned: Ints
    volumes: Floats
    centres: Floats
    layers: Ints
    functions: Ints


class CoarseCells:
    """A few numbers for each coarse cell, by label.

    Attributes:
        count: The number of coarse cells.
        volumes: Their measures.
        centres: Their centres of mass.
        names: A hash of each, the same in any numbering of the cells.
        owners: The rank that condenses each and solves its patch.
        owned: This rank's labels, ascending.
        rows: The place of each when they are ordered by owner, as in PETSc's vectors.
    """

    def __init__(self, geometry: Geometry, labelling: Labelling, volumes: Floats) -> None:
        """Sum over the fine cells, which have the given `volumes`. Collective."""
        comm = geometry.comm
        labels = labelling.labels
        self.labelling = labelling
        self.count = len(labelling.originals)
        self.volumes = reduce_by_label(comm, labels, volumes, self.count)
        moments = reduce_by_label(comm, labels, volumes[:, None] * geometry.midpoints, self.count)
        self.centres = moments / self.volumes[:, None]
        self.names = reduce_by_label(comm, labels, geometry.names, self.count, MPI.MIN)
        self.owners = self._balanced_owners(comm, np.bincount(labels, minlength=self.count))
        self.owned = np.flatnonzero(self.owners == comm.rank)
        self.rows = np.argsort(np.argsort(self.owners, kind="stable"))

    def place_of(self, label: int) -> int:
        """The place of an owned cell among this rank's."""
        return int(np.searchsorted(self.owned, label))

    def partition(self, layers: Ints, functions: Ints) -> Partition:
        """The user's view, which cannot be written to."""
        arrays = (
            self.labelling.labels,
            self.owned,
            self.volumes[self.owned],
            self.centres[self.owned],
        )
        views: list[np.ndarray] = [array.view() for array in (*arrays, layers, functions)]
        for view in views:
            view.flags.writeable = False
        return Partition(self.count, *views)

    def grid_positions(self, purpose: str) -> Ints:
        """The index of each cell along each axis, or a refusal if they form no full grid."""
        frame = self.labelling.frame
        if isinstance(frame, Boxes):
            places = frame.positions(self.labelling.originals).astype(float)
        else:
            places = self.centres
        positions = np.empty(places.shape, dtype=np.int64)
        for axis, column in enumerate(places.T):
            order = np.argsort(column)
            steps = np.diff(column[order], prepend=column.min())
            positions[order, axis] = np.cumsum(steps > REACH * np.ptp(places, axis=0).max())
        spanned = np.prod(positions.max(axis=0) + 1.0)
        full = spanned == self.count == len(np.unique(positions, axis=0))
        if not (full and self.labelling.structured):
            raise SLODValueError(
                f"{purpose} needs a Cartesian partition with no cell missing, such as "
                '`coarse=(16, 16)` on a box. The default, method="slod", takes any partition.'
            )
        return positions

    def _balanced_owners(self, comm: MPI.Comm, held: Ints) -> Ints:
        sizes = comm.allreduce(held)
        votes = held * comm.size + comm.rank
        comm.Allreduce(MPI.IN_PLACE, votes, op=MPI.MAX)
        owners = votes % comm.size
        share = sizes.sum() / comm.size
        if np.bincount(owners, sizes).max() > _IMBALANCE * share:
            along = self.centres[:, np.argmax(np.ptp(self.centres, axis=0))]
            order = np.lexsort([along, owners])
            owners[order] = (np.cumsum(sizes[order]) - sizes[order] / 2) // share
        return owners
