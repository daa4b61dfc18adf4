"""The problem of Freese, Hauck, Keil and Peterseim (arXiv 2211.09461), beside their figures.

It has a million unknowns, and takes some minutes.
"""

from mpi4py import MPI  # It must come before DOLFINx.

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_slod as slod

DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
#: Their SL-GFEM for the smooth load, by the number of coarse cells along a side.
THEIR_GFEM = {8: 3.2e-5, 16: 1.7e-6}
#: Their SLOD for f = 1 on 32 cells a side, by the number of layers.
THEIR_SLOD = {1: 0.19, 2: 3.3e-3, 3: 4.0e-5, 4: 1.1e-7}

domain = mesh.create_unit_square(MPI.COMM_SELF, 1024, 1024, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
values = np.random.RandomState(0).uniform(1, 100, (256, 256))[::-1]
a = slod.coefficient_from_array(domain, values) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
domain.topology.create_connectivity(1, 2)
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]
A = fem.assemble_matrix(fem.form(a)).to_scipy()


def compare(L, spaces):
    """Print the error of each space, given as its options and the published error."""
    direct = dolfinx.fem.petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="fine_", petsc_options=DIRECT
    )
    exact = direct.solve().x.array.copy()
    del direct
    for options, published in spaces:
        space = slod.SLODSpace(a, bcs=bcs, **options)
        gap = space.solve(L, check=False).x.array - exact
        error = np.sqrt(gap @ (A @ gap) / (exact @ (A @ exact)))
        print(f"{options}: {space.dim} functions, {error:.1e}; theirs {published:.1e}", flush=True)
        del space


x, y = ufl.SpatialCoordinate(domain)
cubic = {"layers": 2, "sources": "cubic"}
compare(
    (x + ufl.cos(3 * np.pi * x)) * y**3 * v * ufl.dx,
    [({"coarse": (n, n), **cubic}, error) for n, error in THEIR_GFEM.items()],
)
compare(v * ufl.dx, [({"coarse": (32, 32), "layers": k}, error) for k, error in THEIR_SLOD.items()])
