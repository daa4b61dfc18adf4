"""Compact, connected agglomerates of fine cells, the same on any number of ranks.

They are cut from one grid of near-cubes. SLOD is markedly more accurate on cells of equal size
whose corners meet than on the bricks that bisection by cell counts makes. Where the fine mesh
is strongly graded, cubes are halved or left joined.
"""

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import GENERIC_DIRECTION, Floats, Ints
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.linalg import loops
from dolfinx_slod.partition.exchange import reduce_by_label
from dolfinx_slod.partition.graphs import components, touching

#: A piece with less than this share of the average cell count and volume joins a neighbour.
_SMALLEST_SHARE = 0.307
#: A cube with more than this multiple of the average cell count is halved.
_LARGEST_SHARE = 4.1
#: Sizes of cube to try, and the relative miss of the count that ends the search.
_TRIES, _CLOSE_ENOUGH = 8, 0.05
#: Axes round their counts at different points, so that grids such as 3 x 2 occur.
_STAGGER = np.array([0.17, -0.17, 0.03])


def agglomerate(geometry: Geometry, volumes: Floats, count: int) -> Ints:
    """A label for each owned fine cell, with about `count` different ones in all."""
    comm, tdim = geometry.mesh.comm, geometry.mesh.topology.dim
    sizes = np.column_stack([np.ones(len(volumes)), volumes])
    average = comm.allreduce(sizes.sum(axis=0)) / count
    sizes /= average
    extent = np.maximum(geometry.high - geometry.low, 1e-9 * geometry.extent)
    points = (geometry.midpoints - geometry.low) / extent + 1e-10 * GENERIC_DIRECTION[: len(extent)]

    side = average[1] ** (1 / tdim)
    best: tuple[float, Ints] = np.inf, np.zeros(len(volumes), dtype=np.int64)
    for attempt in range(_TRIES if count > 1 else 0):
        shape = np.maximum(np.rint(extent / side + _STAGGER[: len(extent)]), 1)
        parts, number = _cut(comm, points * shape, shape, extent / shape, sizes[:, 0])
        found = max(1, int(_large(reduce_by_label(comm, parts, sizes, number)).sum()))
        if (miss := abs(np.log(found / count))) < best[0]:
            best = miss, parts
        if miss < _CLOSE_ENOUGH:
            break
        side *= (found / count) ** (0.8**attempt / tdim)
    return _connect(geometry, best[1], sizes)


def _large(sizes: Floats) -> np.ndarray:
    return sizes.max(axis=1) >= _SMALLEST_SHARE


def _cut(
    comm: MPI.Comm, points: Floats, shape: Floats, sides: Floats, weights: Floats
) -> tuple[Ints, int]:
    """Bisect the grid of `shape` cubes with these `sides`. `points` are in units of cubes."""
    parts, rows = np.zeros(len(points), dtype=np.int64), np.arange(len(points))
    low, high = np.zeros((1, len(shape))), shape[None].copy()
    while True:
        loads, widths = reduce_by_label(comm, parts, weights, len(low)), high - low
        joined = widths.max(axis=1) > 1
        crowded = (loads > _LARGEST_SHARE) & (widths.min(axis=1) > 1e-9)
        split = np.flatnonzero(np.where(joined, loads > 2 * _SMALLEST_SHARE, crowded))
        if not len(split):
            return parts, len(low)
        lengths = np.where(joined[:, None] & (widths <= 1), 0, widths * sides)
        axes = np.argmax(lengths * (1 + 1e-3 * _STAGGER[: len(shape)]), axis=1)
        width = widths[split, axes[split]]
        cuts, uppers = np.full(len(low), np.inf), np.zeros(len(low), dtype=np.int64)
        cuts[split] = low[split, axes[split]] + np.where(width > 1, width // 2, width / 2)
        uppers[split] = len(low) + np.arange(len(split))
        parts = np.where(points[rows, axes[parts]] >= cuts[parts], uppers[parts], parts)
        low, high = np.concatenate([low, low[split]]), np.concatenate([high, high[split]])
        low[uppers[split], axes[split]] = high[split, axes[split]] = cuts[split]


def _connect(geometry: Geometry, parts: Ints, sizes: Floats) -> Ints:
    """Split parts that are not connected through facets, and give away the small pieces."""
    comm = geometry.mesh.comm
    facets, owned = geometry.facets()
    stride = comm.allreduce(int(parts.max(initial=0)) + 1, op=MPI.MAX)
    sides = facets * stride + parts[:, None]
    first, places = loops.number(sides)
    pieces, number = components(comm, places, sides.ravel()[first], owned * stride)

    names = reduce_by_label(comm, pieces, geometry.names, number, MPI.MIN)
    order = np.lexsort([names, reduce_by_label(comm, pieces, parts, number, MPI.MIN)])
    labels, settled = np.argsort(order), _large(reduce_by_label(comm, pieces, sizes, number))
    if settled.all():
        return labels[pieces]

    graph = touching(comm, facets.ravel(), owned, np.repeat(pieces, facets.shape[1]), number)
    counts = comm.allreduce(np.bincount(pieces, minlength=number))
    sums = reduce_by_label(comm, pieces, geometry.midpoints, number)
    centres = (sums / np.maximum(counts, 1)[:, None] - geometry.low) / geometry.extent
    while strays := [piece for piece in order if not settled[piece]]:
        for piece in strays:
            hosts = graph.indices[graph.indptr[piece] : graph.indptr[piece + 1]]
            if len(hosts := hosts[settled[hosts]]):
                distances = np.linalg.norm(centres[hosts] - centres[piece], axis=1).round(9)
                host = hosts[np.lexsort([labels[hosts], distances])[0]]
                labels[piece], centres[piece], settled[piece] = labels[host], centres[host], True
        if not settled[strays].any():  # An island of small pieces: the first takes the rest.
            settled[strays[0]] = True
    return labels[pieces]
