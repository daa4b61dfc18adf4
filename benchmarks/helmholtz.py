"""Forms without an energy: times beside MUMPS LU, and errors against the direct solution.

sources     64 smooth sources at κ = 64, h = 2⁻⁹
cube        the same in 3D, with 8 sources at κ = 16, h = 1/48
layers      the error of the method's own solution, for convection and waves
sweep       the defaults at 200 wave numbers, on and beside resonances
pollution   the error from κ = 16 to 128, at fixed κH

All but the sweep need a complex build. Times are processor times, on one core.
"""

import argparse
import itertools
import sys
import time
import warnings
from pathlib import Path

import harness
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_slod as slod

TESTS = Path(__file__).parents[1] / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "operators")]
import equations  # noqa: E402

#: The standard deviation of the Gaussian sources, in wavelengths.
SOURCE_WIDTH = 0.25


def seconds(action):
    """The processor time that `action` takes, and its result."""
    start = time.process_time()
    result = action()
    return time.process_time() - start, result


def gaussian_loads(problem, across):
    """The assembled loads of Gaussian sources, on a grid with so many along each axis."""
    width = SOURCE_WIDTH * 2 * np.pi / problem.kappa.value.real
    d = problem.mesh.geometry.dim
    source = fem.Function(problem.V)
    L = fem.form(ufl.inner(source, problem.arguments[1]) * ufl.dx)
    x = problem.V.tabulate_dof_coordinates()[:, :d]
    loads = []
    for centre in itertools.product(np.linspace(0, 1, across + 2)[1:-1], repeat=d):
        source.x.array[:] = np.exp(-np.sum((x - centre) ** 2, axis=1) / (2 * width**2))
        loads.append(petsc.assemble_vector(L))
    return loads
