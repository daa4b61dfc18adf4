"""The diffusion operator of a grid of values, on a mesh with a cell for each."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

from dolfinx_slod.arrays import Floats
from dolfinx_slod.fem.coefficient import coefficient_from_array


class BoxDiffusion:
    """−div(A grad u) by linear elements, with no flow through the sides.

    Attributes:
        a: Its bilinear form.
    """

    def __init__(self, comm: MPI.Comm, values: Floats, spacing: Floats) -> None:
        """Mesh a box from the origin on, with cells of the size `spacing`. Collective."""
        cells = list(values.shape[::-1])
        corners = [0 * spacing, np.multiply(cells, spacing)]
        if len(cells) == 2:
            self._mesh = mesh.create_rectangle(comm, corners, cells, mesh.CellType.quadrilateral)
        else:
            self._mesh = mesh.create_box(comm, corners, cells, mesh.CellType.hexahedron)
        V = fem.functionspace(self._mesh, ("Lagrange", 1))
        u = ufl.TrialFunction(V)
        v = ufl.TestFunction(V)
        self._coefficient = coefficient_from_array(self._mesh, values)
        self.a: ufl.Form = self._coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

    def set(self, values: Floats) -> None:
        """Give the form another coefficient. Collective."""
        self._coefficient.x.array[:] = coefficient_from_array(self._mesh, values).x.array
