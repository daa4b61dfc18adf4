"""What writer and reader agree on: the format's name, and how a problem is recognized."""

from typing import Any

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars, segments_of
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.patches.operator import BrokenOperator

FORMAT = "dolfinx_slod.SLODSpace"
VERSION = 2

type Attributes = dict[str, Any]


def describe_space(fine: Discretization) -> dict[str, Attributes]:
    """The attributes that two function spaces must share, by what they describe."""
    geometry = fine.geometry
    element = fine.space.ufl_element()
    # Below degree 3, all variants are the same.
    variant = element.basix_element.lagrange_variant.name if element.degree > 2 else ""
    cell = geometry.mesh.topology.cell_name()
    return {
        "mesh": {"cell_type": cell, "fine_cells": geometry.total, "dimension": len(geometry.low)},
        "element": {"degree": element.degree, "components": fine.components, "variant": variant},
        "PeriodicBC": {"joined": "".join("xyz"[axis] for axis in fine.periodic_axes)},
    }


def describe_form(operator: BrokenOperator) -> Attributes:
    """The attributes that two forms must share before their matrices are compared."""
    return {"sign": operator.traits.sign, "numbers": "real" if operator.traits.real else "complex"}


def dirichlet_dofs(problem: PartitionedProblem) -> np.ndarray:
    """Whether each broken dof has a Dirichlet condition."""
    return (problem.layout.sharing == 0) & ~problem.layout.void


def fingerprint(operator: BrokenOperator) -> Scalars:
    """Each cell's matrix times (cos 0, cos 1, ...), which any change of the coefficient alters."""
    return operator @ _cosines(operator.layout.starts)


def source_fingerprint(problem: PartitionedProblem) -> Floats:
    """The mean over its cell of each source times the function with dofs (cos 0, cos 1, ...)."""
    sources = problem.sources
    return sources.integrate(_cosines(problem.layout.starts)) / sources.volumes


def _cosines(starts: Ints) -> Floats:
    return np.cos(np.arange(starts[-1]) - starts[segments_of(starts)])
