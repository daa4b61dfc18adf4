"""Integrals over chosen facets, each seen from one cell.

Facets are chosen by a mask of shape (owned cells, facets per cell).
"""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.fem.discretization import FineProblem
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.partition.exchange import Scatter


def cells_beside(geometry: Geometry, chosen: Bools) -> Ints:
    """For each facet of each cell, how many of the `chosen` cells have it. Collective."""
    facets, owned = geometry.facets()
    scatter = Scatter(geometry.mesh.comm, owned, facets.ravel())
    counts = scatter.add(np.repeat(chosen.astype(float), facets.shape[1]))
    return scatter.gather(counts).reshape(facets.shape).astype(np.int64)


def interior_facets(geometry: Geometry) -> Bools:
    """The facets that are not on the domain's boundary. Collective."""
    return cells_beside(geometry, np.ones(geometry.count, dtype=bool)) > 1


def facet_mass(space: fem.FunctionSpace, chosen: Bools) -> ufl.Form:
    """The L² inner product over the chosen facets."""
    entities = np.argwhere(chosen).astype(np.int32).ravel()
    ds = ufl.Measure("ds", domain=space.mesh, subdomain_data=[(1, entities)])
    return ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ds(1)


def facet_masses(fine: FineProblem, chosen: Bools) -> Floats:
    """The mass matrix of each chosen facet, shape (cells, facets, n, n). Collective."""
    forms = (facet_mass(fine.space, chosen & side) for side in np.eye(chosen.shape[1], dtype=bool))
    return np.stack([fine.element_matrices(form) for form in forms], axis=1)
