"""What the demos of the paper share: the option `--full`, the model problem and decay lines."""

import warnings

from mpi4py import MPI

import _common as common
import numpy as np
import ufl
from dolfinx import fem

import dolfinx_slod as slod


def argument_parser(docstring, full):
    """A parser with `--output`, and with `--full`, which means the sizes that `full` names."""
    parser = common.argument_parser(docstring)
    parser.add_argument("--full", action="store_true", help=f"use {full}")
    return parser


def add_cells_option(parser):
    """Add the size of the fine mesh, which otherwise follows from `--full`."""
    parser.add_argument("--cells", type=common.positive(int), help="fine cells along each side")


def diffusion(domain, values=None):
    """The form of −div(A grad u), and the condition u = 0. A is 1, or has the given `values`."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    values = np.ones((1,) * domain.geometry.dim) if values is None else values
    A = slod.coefficient_from_array(domain, values)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return A * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, [common.zero_boundary_condition(V)]


def load(a, f):
    """The linear form of the source f."""
    return ufl.inner(f, a.arguments()[0]) * ufl.dx


def own_solution(space, L, **options):
    """The method's own solution. These demos measure its error, so a poor one needs no warning."""
    with warnings.catch_warnings(action="ignore", category=slod.SLODWarning):
        return space.solve(L, **options)


def draw_decay(axes, errors, exponent, **style):
    """Draw C exp(−c ℓ^exponent), fitted to errors by layers, as a line to compare them with."""
    layers = np.array(list(errors))
    if len(layers) < 2:
        return
    fit = np.polyfit(layers**exponent, np.log(list(errors.values())), 1)
    between = np.linspace(layers.min(), layers.max())
    power = "" if exponent == 1 else f"^{{{exponent:g}}}"
    axes.semilogy(
        between,
        np.exp(np.polyval(fit, between**exponent)),
        label=f"$\\exp(-{-fit[0]:.1f}\\,\\ell{power})$",
        color="black",
        linewidth=0.9,
        **style,
    )


def function_at(space, point):
    """The number of the basis function of the coarse cell whose centre is nearest to a point."""
    centres = np.vstack(MPI.COMM_WORLD.allgather(space.partition.centres))
    return int(np.linalg.norm(centres - point, axis=1).argmin())


def dyadic(start, stop):
    """The powers of two from `start` up to `stop`."""
    return [start * 2**k for k in range(int(stop // start).bit_length())]
