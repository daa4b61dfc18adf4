"""Which coarse cells are neighbours: those that touch, and those that nearly do.

Four clean boxes meet in one node. Where they are cut raggedly, that corner splits into two
*junctions* of three cells each, and two of the boxes share no node. Their patches would lose a
corner, and two digits with it. So the cells at two junctions close together are all neighbours.
"""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from dolfinx_slod.arrays import Floats, Ints, segments_of
from dolfinx_slod.partition.graphs import touching

#: Two junctions on a cell are close if they are within this share of its extent along each axis.
_CLOSE = 0.27


def neighbour_graph(
    comm: MPI.Comm,
    *,
    count: int,
    owned: Ints,
    starts: Ints,
    nodes: Ints,
    node_count: int,
    points: Floats,
    holders: Ints,
) -> sparse.csr_array:
    """The adjacency of all coarse cells, on all ranks. Collective.

    Args:
        comm: The communicator.
        count: The number of coarse cells.
        owned: The labels of this rank's.
        starts: Where each of those begins in the arrays that follow.
        nodes: The global numbers of their nodes.
        node_count: How many nodes this rank owns in DOLFINx.
        points: The coordinates of `nodes`.
        holders: How many coarse cells hold each.
    """
    places = segments_of(starts)
    shared = holders > 1
    graph = touching(comm, nodes[shared], node_count, owned[places[shared]], count)

    junctions = np.flatnonzero(holders > 2)
    pairs = np.column_stack([nodes[junctions], owned[places[junctions]]])
    pairs = np.concatenate(comm.allgather(pairs))
    names, rows = np.unique(pairs[:, 0], return_inverse=True)
    meeting = sparse.csr_array((np.ones(len(rows), bool), (rows, pairs[:, 1])), (len(names), count))

    close = junctions[_close_pairs(points, starts, places, junctions)]
    first, second = np.searchsorted(names, nodes[close]).T
    edges = np.array((meeting[first].T @ meeting[second]).nonzero())
    edges = np.concatenate(comm.allgather(edges), axis=1)
    nearly = sparse.csr_array((np.ones(edges.shape[1], bool), edges), shape=(count, count))
    return sparse.csr_array(graph + nearly + nearly.T)


def _close_pairs(points: Floats, starts: Ints, places: Ints, junctions: Ints) -> Ints:
    """The pairs of `junctions` that are close together on one cell, as places in that array."""
    if not len(junctions):
        return np.zeros((0, 2), dtype=np.int64)
    low = np.minimum.reduceat(points, starts[:-1])
    sides = np.maximum.reduceat(points, starts[:-1]) - low
    sides = np.maximum(sides, 1e-6 * sides.max(axis=1, keepdims=True))
    cells = places[junctions]
    scaled = (points[junctions] - low[cells]) / sides[cells]
    scaled[:, 0] += 2 * cells  # Side by side, so that one search serves all cells.
    return KDTree(scaled).query_pairs(_CLOSE, p=np.inf, output_type="ndarray")
