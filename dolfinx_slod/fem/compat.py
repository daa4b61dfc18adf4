"""The differences between the supported versions of DOLFINx and PETSc."""

import re
from typing import Any

import dolfinx
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc

from dolfinx_slod.arrays import Ints


def require_supported() -> None:
    """Refuse a DOLFINx that is known not to work. Newer ones than those tested are let through."""
    version = dolfinx.__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < (0, 9):
        raise ImportError(
            f"dolfinx_slod supports DOLFINx 0.9 to 0.11, and this is {version}. Upgrade it, or "
            'make a new environment and run `pip install ".[fenicsx]"` there.'
        )
    if np.finfo(PETSc.ScalarType).bits < 64:
        raise ImportError(
            "dolfinx_slod needs double precision, and this PETSc is built in single precision. "
            "Use a float64 or complex128 build of PETSc and DOLFINx."
        )


def cell_nodes(mesh: dmesh.Mesh) -> Ints:
    """The geometry nodes of each cell."""
    geometry: Any = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def owned_dirichlet_dofs(bc: fem.DirichletBC, owned: int) -> Ints:
    """A condition's dofs among the `owned` first. DOLFINx 0.9 miscounts them in vector spaces."""
    dofs = bc.dof_indices()[0]
    return dofs[dofs < owned]


def constrains(bc: fem.DirichletBC, space: fem.FunctionSpace) -> bool:
    """Whether DOLFINx would apply a condition in this space. A clone of it does not count."""
    # A condition gives its space as a compiled object, so ours is had from an empty condition.
    own: Any = fem.dirichletbc(fem.Function(space), np.zeros(0, dtype=np.int32)).function_space
    return bool(own.contains(bc.function_space))
