"""The connected parts of a domain."""

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Ints, Scalars
from dolfinx_slod.fem.rigid import rigid_modes
from dolfinx_slod.partition.broken import BrokenLayout
from dolfinx_slod.partition.exchange import reduce_by_label
from dolfinx_slod.partition.graphs import components


class Parts:
    """The connected parts of the region where the form is not zero, and their rigid motions.

    Attributes:
        count: Their number on all ranks.
        elements: This rank's elements in that region.
        of_elements: The part of each of those.
        of_dofs: The part of each broken dof, or `count` if it has none.
        motions: The constants and rotations of the whole domain, at the broken dofs.
        angle: The angle of each of those rotations.
    """

    def __init__(self, layout: BrokenLayout) -> None:
        """Find them. Collective."""
        self._comm = comm = layout.comm
        self.elements = np.flatnonzero(layout.solid)
        nodes = layout.element_nodes[self.elements]
        pieces, count = components(comm, nodes, layout.nodes, layout.node_count)
        filled = reduce_by_label(comm, pieces, np.ones(len(pieces)), count) > 0
        self.count = int(filled.sum())
        self.of_elements = (filled.cumsum() - 1)[pieces]
        of_nodes = np.zeros(len(layout.nodes))
        of_nodes[nodes] = 1 + self.of_elements[:, None]
        # A coarse cell may hold a node of a part, and none of that part's elements.
        own = of_nodes.repeat(layout.components)
        sums, copies = layout.from_dofs.totals(own), layout.from_dofs.totals(own > 0)
        self.of_dofs = np.where(copies > 0, sums // np.maximum(copies, 1) - 1, self.count).astype(
            int
        )

        centres = layout.coarse.centres
        offsets = layout.points - centres.mean(axis=0)
        reach = comm.allreduce(np.abs(offsets).max(initial=0), op=MPI.MAX)
        count = layout.components + layout.rotations.values.shape[1]
        self.motions = rigid_modes(offsets / reach, layout.components)[:, :count]
        self.angle = 1 / reach

    def grams(self, parts: Ints, left: Scalars, right: Scalars) -> Scalars:
        """For each part, leftᵀ right over the rows that belong to it. Collective."""
        products = left[:, :, None] * right[:, None, :]
        return reduce_by_label(self._comm, parts, products, self.count + 1)[: self.count]
