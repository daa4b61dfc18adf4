"""Problems of the kinds that people bring, each hard in its own way. None was made for SLOD."""

from mpi4py import MPI  # noqa: F401  # It must come before DOLFINx.

import numpy as np
import ufl
from dolfinx import fem
from problems import Problem, box, constant, data_file, random_values
from scipy.ndimage import gaussian_filter
from ufl import ds, dx, grad, inner

import dolfinx_slod as slod


def functions(domain, degree=1, vector=False):
    shape = (domain.geometry.dim,) if vector else None
    V = fem.functionspace(domain, ("Lagrange", degree, shape))
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def side(u, value=0.0, axis=0, far=False):
    """A Dirichlet condition on the lower or the upper side of a box."""
    V = u.ufl_function_space()
    x = V.mesh.geometry.x[:, axis]
    ends = V.mesh.comm.allgather([x.min(initial=np.inf), x.max(initial=-np.inf)])
    low, high = np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]
    dofs = fem.locate_dofs_geometrical(
        V, lambda y: np.abs(y[axis] - (high if far else low)) < 1e-6 * (high - low)
    )
    return fem.dirichletbc(constant(V.mesh, np.full(u.ufl_shape, value)), dofs, V)


def conduction(u, v, k):
    return inner(k * grad(u), grad(v)) * dx


def rough(domain, n):
    return slod.coefficient_from_array(domain, random_values(n))


def elastic(n, size=1.0, poisson=0.3):
    """A body that is clamped on the left, under its own weight."""
    domain = box(n, size=size)
    u, v = functions(domain, vector=True)
    lame = constant(domain, 2 * poisson / (1 - 2 * poisson))
    a = (2 * inner(ufl.sym(grad(u)), grad(v)) + lame * inner(ufl.div(u), ufl.div(v))) * dx
    return Problem(a, inner(constant(domain, [0, -1]), v) * dx, [side(u)])


def darcy(values, spacing, axis=0, vertical=None):
    """A pressure drop across a grid, which may have another permeability along its last axis."""
    shape = values.shape[::-1]
    cell = "quadrilateral" if values.ndim == 2 else "hexahedron"
    domain = box(shape, cell, np.multiply(shape, spacing, dtype=float))
    u, v = functions(domain)
    k = slod.coefficient_from_array(domain, values)
    if vertical is not None:
        k = ufl.diag(ufl.as_vector([k, k, slod.coefficient_from_array(domain, vertical)]))
    bcs = [side(u, 1, axis), side(u, 0, axis, far=True)]
    return Problem(conduction(u, v, k), inner(constant(domain, 0), v) * dx, bcs)


def cooled_wall(transfer=1e6, ambient=293.0, n=96):
    domain = box(n)
    u, v = functions(domain)
    alpha = constant(domain, transfer)
    outside = constant(domain, ambient) + ufl.SpatialCoordinate(domain)[0]
    a = conduction(u, v, rough(domain, n)) + alpha * inner(u, v) * ds
    return Problem(a, inner(1, v) * dx + alpha * inner(outside, v) * ds)


def heat_step():
    domain = box(128)
    u, v = functions(domain)
    x, y = np.pi * ufl.SpatialCoordinate(domain)
    a = inner(u, v) * dx + conduction(u, v, 1e-4 * rough(domain, 128))
    return Problem(a, inner(ufl.sin(x) * ufl.sin(y), v) * dx, [side(u)])


def projection():
    domain = box(96, "triangle")
    u, v = functions(domain)
    return Problem(inner(u, v) * dx, inner(ufl.SpatialCoordinate(domain)[0], v) * dx)


def fibres_in_circles(n=96):
    domain = box(n, "triangle")
    u, v = functions(domain)
    turn = ufl.perp(ufl.SpatialCoordinate(domain) - ufl.as_vector([0.5, 0.5]))
    k = ufl.outer(turn, turn) / (inner(turn, turn) + 1e-9) + 1e-6 * ufl.Identity(2)
    return Problem(inner(k * grad(u), grad(v)) * dx(degree=1), inner(1, v) * dx, [side(u)])


def poisson():
    u, v = functions(box(160, "triangle"))
    return Problem(conduction(u, v, 1), inner(1, v) * dx, [side(u)])


def screened_poisson():
    u, v = functions(box(32, "triangle"))
    return Problem((inner(grad(u), grad(v)) + u * v) * dx, v * dx, [side(u)])


def seal():
    values = np.ones((60, 240))
    values[28:32] = 1e-4
    return darcy(values, (1, 1), axis=1)


def grains(value=1e-9, n=96):
    field = gaussian_filter(np.random.default_rng(1).normal(size=(n, n)), 2)
    return darcy(np.where(field > -0.06, 1, value), (1, 1))


def reservoir_layer():
    return darcy(slod.read_grid(data_file("spe10_layer85.txt")), (20, 10), axis=1)


def reservoir_block(z=50, y=0, x=0):
    model = np.load(data_file("spe10_model2.npz"))
    block = np.s_[z : z + 10, y : y + 55, x : x + 30]
    return darcy(model["kx"][block], (20, 10, 2), vertical=model["kz"][block])


EVERYDAY = {
    "cantilever": lambda: elastic((320, 16), (20.0, 1.0)),
    "rubber": lambda: elastic(96, poisson=0.49),
    "heat step": heat_step,
    "projection": projection,
    "Robin wall": cooled_wall,
    "penalty": lambda: cooled_wall(1e20, 0.0),
    "circular fibres": fibres_in_circles,
    "Poisson": poisson,
    "screened Poisson": screened_poisson,
    "seal": seal,
    "tight grains": grains,
    "SPE10 layer": reservoir_layer,
    "SPE10 block": reservoir_block,
}
