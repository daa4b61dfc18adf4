"""What writer and reader agree on: the format's name, and how a problem is recognized."""

from typing import Any

import numpy as np

from dolfinx_slod.arrays import Floats
from dolfinx_slod.fem.discretization import FineProblem
from dolfinx_slod.patches.condensation import Cell

FORMAT = "dolfinx_slod.SLODSpace"
VERSION = 1


def describe_mesh(fine: FineProblem) -> dict[str, Any]:
    """The attributes that two meshes must share before their cells are compared."""
    topology = fine.space.mesh.topology
    return {
        "cell_type": topology.cell_name(),
        "fine_cells": topology.index_map(topology.dim).size_global,
        "dimension": len(fine.geometry.low),
    }


def describe_element(fine: FineProblem) -> dict[str, Any]:
    """The attributes of the element. Below degree 3, all variants are the same."""
    element = fine.space.ufl_element()
    variant = element.basix_element.lagrange_variant.name if element.degree > 2 else ""
    return {"degree": element.degree, "components": fine.components, "variant": variant}


def fingerprint(cell: Cell) -> Floats:
    """The cell's matrix times a fixed vector, which any change of the coefficient alters."""
    return cell.stiffness @ np.cos(np.arange(len(cell.dofs), dtype=float))
