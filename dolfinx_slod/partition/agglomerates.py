"""Compact, connected agglomerates of fine cells, the same on any number of ranks.

They are cut from one grid of near-cubes. SLOD is markedly more accurate on cells of equal size
whose corners meet than on the bricks that bisection by cell counts makes. Where the fine mesh
is strongly graded, cubes are halved or left joined. They are cubes as the operator sees them:
longer along the axes in which it is stiffer.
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
#: Stiffnesses within this factor of each other count as equal.
_ISOTROPIC = 2.0
#: Stretching leaves a coarse cell at least this many fine cells wide.
_NARROWEST = 4.0


def agglomerate(geometry: Geometry, volumes: Floats, count: int, stiffness: Floats | None) -> Ints:
    """A label for each owned fine cell, with about `count` different ones in all. Collective."""
    comm = geometry.comm
    sizes = np.column_stack([np.ones(len(volumes)), volumes])
    average = comm.allreduce(sizes.sum(axis=0)) / count
    sizes /= average
    extent = np.maximum(geometry.high - geometry.low, 1e-9 * geometry.extent)
    points = (geometry.midpoints - geometry.low) / extent + 1e-10 * GENERIC_DIRECTION[: len(extent)]

    side = average[1] ** (1 / geometry.dimension)
    sides = side * _proportions(geometry, side, stiffness)
    best: Ints = np.zeros(len(volumes), dtype=np.int64)
    least_miss = np.inf
    counts: dict[bytes, int] = {}
    for attempt in range(_TRIES if count > 1 else 0):
        shape = np.maximum(np.rint(extent / sides + _STAGGER[: len(extent)]), 1)
        if shape.tobytes() not in counts:
            parts, number = _cut(comm, points * shape, shape, extent / shape / sides, sizes[:, 0])
            large = _large(reduce_by_label(comm, parts, sizes, number))
            counts[shape.tobytes()] = max(1, int(large.sum()))
        found = counts[shape.tobytes()]
        miss = abs(np.log(found / count))
        if miss < least_miss:
            best = parts
            least_miss = miss
        if miss < _CLOSE_ENOUGH:
            break
        sides *= (found / count) ** (0.8**attempt / geometry.dimension)
    return _connect(geometry, best, sizes)


def connected_pieces(geometry: Geometry, parts: Ints) -> tuple[Ints, int]:
    """Each fine cell's piece, and their number, where facets join equal `parts`. Collective."""
    facets, owned = geometry.joints()
    stride = geometry.comm.allreduce(int(parts.max(initial=0)) + 1, op=MPI.MAX)
    sides = facets * stride + parts[:, None]
    first, places = loops.number(sides)
    return components(geometry.comm, places, sides.ravel()[first], owned * stride)


def _proportions(geometry: Geometry, side: float, stiffness: Floats | None) -> Floats:
    """The sides of a coarse cell along each axis, as multiples of a cube's of the same volume.

    With stiffness k_i along axis i, the operator is isotropic in the coordinates x_i / √k_i.
    """
    axes = len(geometry.low)
    if stiffness is None or geometry.dimension < axes:
        return np.ones(axes)
    anisotropic = stiffness.max() > _ISOTROPIC * stiffness.min()
    proportions = np.sqrt(stiffness) if anisotropic else np.ones(axes)
    widths = side / geometry.spacing
    narrowest = min(_NARROWEST, 0.9 * _geometric_mean(widths)) / widths
    longest = np.maximum((geometry.high - geometry.low) / side, narrowest)
    for _ in range(20):  # Each bound that is met passes its volume on to the other axes.
        proportions = np.clip(proportions / _geometric_mean(proportions), narrowest, longest)
    return proportions


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))


def _large(sizes: Floats) -> np.ndarray:
    return sizes.max(axis=1) >= _SMALLEST_SHARE


def _cut(
    comm: MPI.Comm, points: Floats, shape: Floats, sides: Floats, weights: Floats
) -> tuple[Ints, int]:
    """Bisect the grid of `shape` cubes with these `sides`. `points` are in units of cubes."""
    parts = np.zeros(len(points), dtype=np.int64)
    rows = np.arange(len(points))
    low = np.zeros((1, len(shape)))
    high = shape[None].copy()
    while True:
        loads = reduce_by_label(comm, parts, weights, len(low))
        widths = high - low
        joined = widths.max(axis=1) > 1
        crowded = (loads > _LARGEST_SHARE) & (widths.min(axis=1) > 1e-9)
        split = np.flatnonzero(np.where(joined, loads > 2 * _SMALLEST_SHARE, crowded))
        if not len(split):
            return parts, len(low)
        lengths = np.where(joined[:, None] & (widths <= 1), 0, widths * sides)
        axes = np.argmax(lengths * (1 + 1e-3 * _STAGGER[: len(shape)]), axis=1)
        width = widths[split, axes[split]]
        cuts = np.full(len(low), np.inf)
        uppers = np.zeros(len(low), dtype=np.int64)
        cuts[split] = low[split, axes[split]] + np.where(width > 1, width // 2, width / 2)
        uppers[split] = len(low) + np.arange(len(split))
        parts = np.where(points[rows, axes[parts]] >= cuts[parts], uppers[parts], parts)
        low = np.concatenate([low, low[split]])
        high = np.concatenate([high, high[split]])
        low[uppers[split], axes[split]] = high[split, axes[split]] = cuts[split]


def _connect(geometry: Geometry, parts: Ints, sizes: Floats) -> Ints:
    """Split parts that are not connected through facets, and give away the small pieces."""
    comm = geometry.comm
    pieces, number = connected_pieces(geometry, parts)
    names = reduce_by_label(comm, pieces, geometry.names, number, MPI.MIN)
    order = np.lexsort([names, reduce_by_label(comm, pieces, parts, number, MPI.MIN)])
    labels = np.argsort(order)
    settled = _large(reduce_by_label(comm, pieces, sizes, number))
    if settled.all():
        return labels[pieces]

    facets, owned = geometry.joints()
    graph = touching(comm, facets.ravel(), owned, np.repeat(pieces, facets.shape[1]), number)
    counts = comm.allreduce(np.bincount(pieces, minlength=number))
    sums = reduce_by_label(comm, pieces, geometry.midpoints, number)
    centres = (sums / np.maximum(counts, 1)[:, None] - geometry.low) / geometry.extent
    while strays := [piece for piece in order if not settled[piece]]:
        for piece in strays:
            hosts = graph.indices[graph.indptr[piece] : graph.indptr[piece + 1]]
            hosts = hosts[settled[hosts]]
            if len(hosts):
                distances = np.linalg.norm(centres[hosts] - centres[piece], axis=1).round(9)
                host = hosts[np.lexsort([labels[hosts], distances])[0]]
                labels[piece] = labels[host]
                centres[piece] = centres[host]
                settled[piece] = True
        if not settled[strays].any():  # An island of small pieces: the first takes the rest.
            settled[strays[0]] = True
    return labels[pieces]
