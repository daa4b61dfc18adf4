"""Problems that are not symmetric, not definite or not real, each with the norm of its errors."""

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import (
    DIRECT,
    PREFIX,
    Problem,
    boundary_dofs,
    box,
    clamp,
    constant,
    interpolate,
    random_values,
)
from ufl import div, dot, ds, dx, grad, inner

import dolfinx_slod as slod


@dataclass
class Equation(Problem):
    """A problem whose errors are measured in the bilinear form `norm`."""

    norm: ufl.Form = None

    def solve_fine(self, L):
        options = DIRECT | {"pc_type": "lu"}
        return dolfinx.fem.petsc.LinearProblem(
            self.a, L, bcs=self.bcs, petsc_options=options, **PREFIX
        ).solve()

    def energy(self, u):
        matrix = fem.assemble_matrix(fem.form(self.norm)).to_scipy(ghosted=True).tocsr()
        size = len(u.x.array)  # The matrix may have further ghost columns, which are zero.
        own = np.vdot(u.x.array, matrix[:, :size] @ u.x.array)
        return np.sqrt(self.mesh.comm.allreduce(own.real, MPI.SUM))

    def linear_problem(self, **options):
        return slod.LinearProblem(self.a, self.L, bcs=self.bcs, **options)


def lagrange(domain, degree=1, shape=()):
    V = fem.functionspace(domain, ("Lagrange", degree, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def medium(domain, least=0.25, n=16):
    """A random coefficient between `least` and 1."""
    values = least + (1 - least) * random_values(n, domain.geometry.dim)
    return slod.coefficient_from_array(domain, values)


def unit_load(v):
    return inner(constant(v.ufl_function_space().mesh, np.ones(v.ufl_shape)), v) * dx


def convection(n=32, diffusivity=2**-5, rough=True):
    """A uniform flow at an angle, with f = 1 and zero boundary values."""
    V, u, v = lagrange(box(n))
    values = random_values(min(n, 128)) if rough else np.ones((1, 1))
    A = slod.coefficient_from_array(V.mesh, diffusivity * values)
    flow = constant(V.mesh, [np.cos(0.7), np.sin(0.7)])
    norm = A * inner(grad(u), grad(v)) * dx
    return Equation(norm + inner(dot(flow, grad(u)), v) * dx, unit_load(v), [clamp(V)], A, norm)


def rotating_flow(n=32, diffusivity=1e-2, supg=False, degree=1, cell="triangle"):
    """Elman, Silvester and Wathen's double glazing: a vortex in a box with one hot wall."""
    V, u, v = lagrange(box(n, cell), degree)
    x, y = 2 * ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([1, 1])
    flow = ufl.as_vector([2 * y * (1 - x**2), -2 * x * (1 - y**2)])
    A = slod.coefficient_from_array(V.mesh, np.full((1, 1), diffusivity))
    norm = A * inner(grad(u), grad(v)) * dx
    a = norm + inner(dot(flow, grad(u)), v) * dx
    if supg:
        streamwise = constant(V.mesh, 0.25 / n / degree) * dot(flow, grad(v))
        a += inner(dot(flow, grad(u)) - A * div(grad(u)), streamwise) * dx
        norm += inner(dot(flow, grad(u)), streamwise) * dx
    data = interpolate(V, lambda x: 1.0 * np.isclose(x[0], 1))
    L = inner(constant(V.mesh, 0), v) * dx
    return Equation(a, L, [fem.dirichletbc(data, boundary_dofs(V))], A, norm)


def helmholtz(n=32, kappa=10.0, impedance=False, least=None, cell="quadrilateral", degree=1):
    """-div A grad u - κ²u = 1, with zero boundary values or an impedance condition."""
    V, u, v = lagrange(box(n, cell), degree)
    A = medium(V.mesh, 1.0 if least is None else least, min(n, 128))
    k = constant(V.mesh, kappa)
    stiffness = A * inner(grad(u), grad(v)) * dx
    mass = k**2 * inner(u, v) * dx
    a = stiffness - mass
    if impedance:
        a -= 1j * k * inner(u, v) * ds
    equation = Equation(a, unit_load(v), [] if impedance else [clamp(V)], A, stiffness + mass)
    equation.kappa = k
    return equation


def resonance(n, width, *mode):
    """An eigen-κ of a clamped square of `width` bilinear elements of size 1 / n."""
    cosines = np.cos(np.pi * np.array(mode) / width)
    return n * np.sqrt(np.sum(6 * (1 - cosines) / (2 + cosines)))


def matched_layer(n=48, kappa=20.0, width=0.2):
    """A narrow source in a random medium, inside a perfectly matched layer."""
    V, u, v = lagrange(box(n))
    x = ufl.SpatialCoordinate(V.mesh)
    depths = [ufl.max_value(abs(ufl.real(t) - 0.5) - 0.5 + width, 0) / width for t in x]
    sx, sy = (1 + 1j * constant(V.mesh, 20 / (kappa * width)) * depth**2 for depth in depths)
    A = medium(V.mesh, 0.5)
    k = constant(V.mesh, kappa)
    stretched = ufl.as_matrix([[sy / sx, 0], [0, sx / sy]])
    a = (A * inner(stretched * grad(u), grad(v)) - k**2 * sx * sy * inner(u, v)) * dx(degree=2)
    norm = (A * inner(grad(u), grad(v)) + k**2 * inner(u, v)) * dx
    spike = interpolate(V, lambda x: 1.0 * (np.hypot(x[0] - 0.375, x[1] - 0.5) < 0.5 / n))
    return Equation(a, inner(spike, v) * dx, [clamp(V)], A, norm)


def vibration(n=24, frequency=6.0, loss=0.0):
    """Time-harmonic elasticity in a body that is clamped on the left."""
    V, u, v = lagrange(box(n), shape=(2,))
    A = medium(V.mesh)
    strain = ufl.sym(grad(u))
    stress = A * (2 * strain + ufl.tr(strain) * ufl.Identity(2))
    stiffness = inner(stress, ufl.sym(grad(v)))
    mass = constant(V.mesh, frequency**2) * inner(u, v)
    a = (constant(V.mesh, 1 - 1j * loss if loss else 1) * stiffness - mass) * dx
    bcs = [clamp(V, lambda x: np.isclose(x[0], 0))]
    return Equation(a, unit_load(v), bcs, A, (stiffness + mass) * dx)


def nitsche(n=32, symmetric=True):
    """Boundary values that are imposed weakly, with too small a penalty for definite elements."""
    V, u, v = lagrange(box(n, "triangle"))
    A = medium(V.mesh)
    normal = ufl.FacetNormal(V.mesh)
    data = interpolate(V, lambda x: np.sin(3 * x[0]) + x[1])
    penalty = 1.5 * A * constant(V.mesh, n)
    test = penalty * v - constant(V.mesh, 1 if symmetric else -1) * A * dot(grad(v), normal)
    norm = A * inner(grad(u), grad(v)) * dx
    a = norm + (inner(u, test) - inner(A * dot(grad(u), normal), v)) * ds
    return Equation(a, unit_load(v) + inner(data, test) * ds, [], A, norm)


def lossy(n=32):
    """A complex conductivity, with a complex load and complex boundary values."""
    V, u, v = lagrange(box(n))
    A = medium(V.mesh, 0.01)
    conductivity = A + 1j * medium(V.mesh, 0.01, 8)
    data = interpolate(V, lambda x: np.exp(2j * x[1]))
    bcs = [fem.dirichletbc(data, boundary_dofs(V, lambda x: np.isclose(x[0], 0)))]
    a = conductivity * inner(grad(u), grad(v)) * dx
    norm = abs(conductivity) * inner(grad(u), grad(v)) * dx
    return Equation(a, (1 - 2j) * unit_load(v), bcs, A, norm)


def magnetic(n=32, field=20.0):
    """The magnetic Laplacian, which is Hermitian and positive definite."""
    V, u, v = lagrange(box(n))
    A = medium(V.mesh)
    x, y = ufl.SpatialCoordinate(V.mesh)
    potential = constant(V.mesh, field / 2) * ufl.as_vector([0.5 - y, x - 0.5])
    a = A * inner(grad(u) - 1j * potential * u, grad(v) - 1j * potential * v) * dx
    norm = A * (inner(grad(u), grad(v)) + inner(potential * u, potential * v)) * dx
    return Equation(a, unit_load(v), [clamp(V)], A, norm)


REAL = {
    "convection": convection,
    "rotating flow": rotating_flow,
    "SUPG": lambda: rotating_flow(diffusivity=1e-4, supg=True),
    "SUPG of degree 2": lambda: rotating_flow(16, 1e-3, supg=True, degree=2),
    "cavity": lambda: helmholtz(least=0.25),
    "vibration": vibration,
    "Nitsche": nitsche,
    "skew Nitsche": lambda: nitsche(symmetric=False),
}
COMPLEX = {
    "impedance": lambda: helmholtz(impedance=True, least=0.25),
    "matched layer": matched_layer,
    "damped vibration": lambda: vibration(loss=0.05),
    "lossy": lossy,
    "magnetic": magnetic,
}
EQUATIONS = REAL | COMPLEX


def named(*names):
    """Parameters for these equations, or all. Complex ones are marked as such."""
    marks = {name: [pytest.mark.complex_build] * (name in COMPLEX) for name in EQUATIONS}
    return [pytest.param(name, marks=marks[name]) for name in names or EQUATIONS]
