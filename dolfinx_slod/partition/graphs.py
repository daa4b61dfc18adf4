"""Which sets of fine cells touch, and which are connected, on a distributed mesh."""

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dolfinx_slod.arrays import Bools, Ints
from dolfinx_slod.linalg.loops import connected, number
from dolfinx_slod.partition.exchange import deliver, owners_of, ownership


def touching(
    comm: MPI.Comm, entities: Ints, owned: int, tags: Ints, count: int
) -> sparse.csr_array:
    """The graph, on all ranks, that joins tags which occur with the same entity.

    Args:
        comm: The communicator.
        entities: Global numbers of nodes or facets. Their owners compare the tags.
        owned: How many entities this rank owns.
        tags: A tag for each item of `entities`.
        count: The number of tags.
    """
    starts = ownership(comm, owned)
    pairs = deliver(comm, owners_of(entities, starts), np.column_stack([entities, tags]))
    rows = pairs[:, 0] - starts[comm.rank]
    if owned > 4 * len(rows):
        rows = number(rows)[1]
    repeated = np.bincount(rows)[rows] > 1  # The others join a tag with itself alone.
    first, rows = number(rows[repeated])
    entries = np.ones(len(rows), dtype=bool), (rows, pairs[repeated, 1])
    incidence = sparse.csr_array(entries, shape=(len(first) + 1, count))
    present = np.flatnonzero(np.bincount(pairs[:, 1]))
    edges = np.hstack([(incidence.T @ incidence).nonzero(), (present, present)])
    edges = np.concatenate(comm.allgather(edges), axis=1)
    return sparse.csr_array((np.ones(edges.shape[1], dtype=bool), edges), shape=(count, count))


def components(comm: MPI.Comm, elements: Ints, entities: Ints, owned: int) -> tuple[Ints, int]:
    """The connected component of each element, and their number.

    Args:
        comm: The communicator.
        elements: For each element a row of places in `entities`.
        entities: Global numbers. Elements with a common one are connected.
        owned: How many entities this rank owns.
    """
    count, pieces = connected(elements, len(entities))
    starts = ownership(comm, count)
    pieces += starts[comm.rank]
    glue = touching(comm, entities, owned, pieces, starts[-1])
    count, joined = csgraph.connected_components(glue, directed=False)
    return joined[pieces[elements[:, 0]]], count


def neighbourhoods(graph: sparse.csr_array, centres: Ints, layers: Ints) -> sparse.csr_array:
    """A row for each centre, with 1 + the distance of the nodes within its `layers`."""
    rows = np.arange(len(centres))
    ones = np.ones(len(centres), dtype=np.int32)
    reached = front = sparse.csr_array((ones, (rows, centres)), shape=(len(rows), graph.shape[0]))
    for layer in range(1, int(layers.max(initial=0)) + 1):
        growing = sparse.diags_array((layers >= layer).astype(np.int32), dtype=np.int32)
        front = ((growing @ front @ graph).astype(bool) > reached.astype(bool)).astype(np.int32)
        if not front.nnz:
            break
        reached = reached + front * (layer + 1)
    reached.sort_indices()
    return reached


def within(graph: sparse.csr_array, chosen: Bools, layers: Ints) -> Bools:
    """Which nodes have a `chosen` node within their own number of `layers`."""
    if not chosen.any():
        return chosen
    distances = csgraph.dijkstra(
        graph, indices=np.flatnonzero(chosen), unweighted=True, limit=layers.max(), min_only=True
    )
    return distances <= layers
