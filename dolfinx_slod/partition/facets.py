"""Which facets bound a set of fine cells. Masks have the shape (owned cells, facets per cell)."""

import numpy as np

from dolfinx_slod.arrays import Bools, Ints
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.partition.exchange import Scatter


def cells_beside(geometry: Geometry, chosen: Bools) -> Ints:
    """For each facet of each cell, how many of the `chosen` cells have it. Collective."""
    facets, owned = geometry.facets()
    scatter = Scatter(geometry.comm, owned, facets.ravel())
    counts = scatter.totals(np.repeat(chosen.astype(float), facets.shape[1]))
    return counts.reshape(facets.shape).astype(np.int64)


def interior_facets(geometry: Geometry) -> Bools:
    """The facets that are not on the domain's boundary. Collective."""
    return cells_beside(geometry, np.ones(geometry.count, dtype=bool)) > 1
