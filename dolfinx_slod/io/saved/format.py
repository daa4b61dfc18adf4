"""What writer and reader agree on: the format's name, and how a problem is recognized."""

from typing import Any

import numpy as np

from dolfinx_slod.arrays import Scalars, segments_of
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.patches.operator import BrokenOperator

FORMAT = "dolfinx_slod.SLODSpace"
VERSION = 1


def describe_mesh(fine: Discretization) -> dict[str, Any]:
    """The attributes that two meshes must share before their cells are compared."""
    topology = fine.space.mesh.topology
    return {
        "cell_type": topology.cell_name(),
        "fine_cells": topology.index_map(topology.dim).size_global,
        "dimension": len(fine.geometry.low),
    }


def describe_element(fine: Discretization) -> dict[str, Any]:
    """The attributes of the element. Below degree 3, all variants are the same."""
    element = fine.space.ufl_element()
    variant = element.basix_element.lagrange_variant.name if element.degree > 2 else ""
    return {"degree": element.degree, "components": fine.components, "variant": variant}


def fingerprint(operator: BrokenOperator) -> Scalars:
    """Each cell's matrix times (cos 0, cos 1, ...), which any change of the coefficient alters."""
    starts = operator.layout.starts
    return operator @ np.cos(np.arange(starts[-1]) - starts[segments_of(starts)])
