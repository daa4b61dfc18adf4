"""Small problems for reduced models. Each function gives the arguments of one."""

import numpy as np
import ufl
from everyday import side
from problems import (
    box,
    constant,
    diffusion,
    elasticity,
    inclusions,
    polar_mesh,
    random_values,
)
from scipy.ndimage import gaussian_filter
from ufl import ds, dx, grad, inner

TIMES = np.linspace(0, 0.4, 41)
SMALL = {"coarse": 25}


def mass(problem, weight=1):
    return weight * inner(*problem.arguments) * dx


def wandering(x, t):
    return np.exp(-((x[0] - 0.3 - t) ** 2 + (x[1] - 0.5) ** 2) / 0.04)


def pulses(count):
    return lambda t: np.sin(np.arange(5, 5 + 3 * count, 3) * t) ** 2


def rough(cell="quadrilateral", degree=1, values=None):
    """A well, a heater and a moving head, beside a side that stays at 2."""
    problem = diffusion(
        box(48 // degree, cell), random_values(24) if values is None else values, degree
    )
    u, v = problem.arguments
    bcs = [side(u, 2), side(u, 1, far=True)]
    heater = inner(ufl.SpatialCoordinate(problem.mesh)[1], v) * dx
    return {
        "a": problem.a,
        "m": mass(problem),
        "bcs": bcs,
        "inputs": [(0.41, 0.77), heater, bcs[1]],
        "outputs": [(0.52, 0.31), (0.97, 0.5), inner(1, v) * ds],
    }


def convection():
    arguments = rough()
    v, u = arguments["a"].arguments()
    flow = constant(u.ufl_function_space().mesh, [6, 2])
    return arguments | {"a": arguments["a"] + inner(ufl.dot(flow, grad(u)), v) * dx}


def insulated(transfer=0.0):
    """Nothing holds it, unless there is some transfer through its sides."""
    arguments = rough()
    v, u = arguments["a"].arguments()
    a = arguments["a"] + constant(u.ufl_function_space().mesh, transfer) * inner(u, v) * ds
    return arguments | {"a": a, "bcs": [], "inputs": arguments["inputs"][:2]}


def ring():
    """Curved cells, far from the origin."""
    domain = polar_mesh(
        lambda t, s: (9 + (0.2 + 0.3 * s) * np.cos(t), (0.2 + 0.3 * s) * np.sin(t)), 2
    )
    problem = diffusion(domain, random_values(8), 2)
    ports = {"inputs": [(9.3, 0.1)], "outputs": [(9.0, 0.45), (9.35, -0.1)]}
    return {"a": problem.a, "m": mass(problem), "bcs": problem.bcs, **ports}


def cube():
    problem = diffusion(box(16, "hexahedron"), random_values(6, 3))
    ports = {"inputs": [problem.L], "outputs": [(0.3, 0.4, 0.55)]}
    return {"a": problem.a, "m": mass(problem), "bcs": problem.bcs, **ports}


def tight_rock(held=True):
    """Wells and a head in rock of contrast 1e7, much of which follows them only slowly."""
    field = gaussian_filter(np.random.default_rng(4).normal(size=(12, 12, 12)), 0.7)
    problem = diffusion(box(12, "hexahedron"), 10 ** (7 * field / np.ptp(field)))
    bcs = [side(problem.arguments[0], 1)] * held
    wells, sensors = np.random.default_rng(0).uniform(0.1, 0.9, (2, 3, 3))
    ports = {"inputs": [*wells, *bcs], "outputs": list(sensors)}
    return {"a": problem.a, "m": mass(problem), "bcs": bcs, **ports}


def rod():
    problem = diffusion(box(400, "interval"), random_values(100, 1))
    return {
        "a": problem.a,
        "m": mass(problem),
        "bcs": problem.bcs,
        "inputs": [0.3],
        "outputs": [0.5],
    }


def solid(held=True, damped=True):
    """A block that is shaken at its foot, pushed at a point, and damped at its sides."""
    problem = elasticity(box(32), 0.2 + random_values(16))
    u, v = problem.arguments
    bcs = [side(u, 1)] if held else []
    return {
        "a": problem.a,
        "m": mass(problem),
        "bcs": bcs,
        "inputs": [((0.8, 0.3), (0, 1)), *bcs],
        "outputs": [((0.5, 0.5), (0, 1)), ((0.9, 0.8), (1, 0))],
        "damping": 0.2 * inner(u, v) * ds + mass(problem) + 0.01 * problem.a if damped else None,
    }


def rayleigh(held=True):
    """A membrane whose damping is a sum of its mass and its stiffness."""
    arguments = rough() if held else insulated()
    return arguments | {"damping": 0.7 * arguments["m"] + 0.02 * arguments["a"]}


def dashpots():
    """A membrane that is damped at its sides too."""
    arguments = rayleigh()
    v, u = arguments["a"].arguments()
    return arguments | {"damping": arguments["damping"] + 0.3 * inner(u, v) * ds}


HEAT = {
    "rough": rough,
    "P2": lambda: rough("triangle", 2),
    "contrast": lambda: rough(values=inclusions(48, 1e6, 3)),
    "convection": convection,
    "insulated": insulated,
    "weak Robin": lambda: insulated(1e-12),
    "Robin": lambda: insulated(5.0),
    "ring": ring,
    "cube": cube,
    "rod": rod,
}
