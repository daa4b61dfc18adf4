"""Two solids on which a coarse space does not help, beside SLEPc and DOLFINx with MUMPS."""

from types import SimpleNamespace

from mpi4py import MPI

import dolfinx.fem.petsc
import eigenvalues
import numpy as np
import ufl
from dolfinx import fem, mesh
from harness import dispatch, measure, print_table, timed

import dolfinx_slod as slod

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
MODES, RTOL = 40, 1e-4


def clamped_box(cells, size, degree):
    """A space of displacements on a box, and the condition that holds its left side."""
    corners = [np.zeros(3), np.array(size, dtype=float)]
    domain = mesh.create_box(MPI.COMM_WORLD, corners, cells, mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", degree, (3,)))
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return V, [fem.dirichletbc(np.zeros(3), left, V)]


def plate():
    """The lowest modes of a plastic plate with aluminium ribs."""
    V, bcs = clamped_box([41, 21, 2], (0.4, 0.2, 0.008), 1)
    _, rows, columns = np.indices((1, 21, 41))
    rib = (rows % 4 == 0) | (columns % 4 == 0)
    shear = slod.coefficient_from_array(V.mesh, np.where(rib, 27e9, 0.4e9))
    density = slod.coefficient_from_array(V.mesh, np.where(rib, 2700.0, 1100.0))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strains = [ufl.sym(ufl.grad(w)) for w in (u, v)]
    a = shear * (2 * ufl.inner(*strains) + 1.5 * ufl.div(u) * ufl.div(v)) * ufl.dx
    problem = SimpleNamespace(a=a, mass=density * ufl.inner(u, v) * ufl.dx, bcs=bcs)
    for _ in range(2):  # The first round compiles the forms.
        ours, values = timed(lambda: eigenvalues.ours(problem, MODES, RTOL))
        peer, right = timed(lambda: eigenvalues.mumps(problem, MODES, RTOL))
    return {"ours": ours, "peer": peer, "difference": np.abs(values / right - 1).max()}


def bar():
    """A slender neo-Hookean bar, bent in three load steps."""
    V, bcs = clamped_box([20, 3, 3], (20, 1, 1), 2)
    w, weight = fem.Function(V), fem.Constant(V.mesh, 0.0)
    stretch = ufl.Identity(3) + ufl.grad(w)
    swelling = ufl.ln(ufl.det(stretch))
    stored = 3846 * (ufl.inner(stretch, stretch) / 2 - swelling) + 2885 * swelling**2
    F = ufl.derivative((stored + weight * w[2]) * ufl.dx(degree=4), w)
    full_steps = {"snes_linesearch_type": "none", "snes_divergence_tolerance": 1e20}

    def bend(kind, options, loads=(0.15, 0.3, 0.45)):
        w.x.array[:] = 0
        problem = kind(F, w, bcs=bcs, petsc_options_prefix="bar_", petsc_options=options)
        for weight.value in loads:
            problem.solve()
        return w.x.array.copy()

    bend(slod.NonlinearProblem, full_steps, loads=())  # It compiles the forms.
    ours, found = timed(lambda: bend(slod.NonlinearProblem, full_steps))
    peer, right = timed(lambda: bend(dolfinx.fem.petsc.NonlinearProblem, full_steps | LU))
    return {"ours": ours, "peer": peer, "difference": np.abs(found - right).max() / np.ptp(right)}


def main():
    """Print our time as a share of the peer's, each the least of three runs."""
    rows = []
    for name, job in (("40 modes of a ribbed plate", plate), ("A rubber bar", bar)):
        found = measure(job, repeats=3)
        share = found["ours"] / found["peer"]
        rows.append([name, f"{found['difference']:.0e}", f"{found['ours']:.2f} s", f"{share:.2f}"])
    print_table(["Job", "Difference", "Time", "Over the peer with MUMPS"], rows)


if __name__ == "__main__":
    dispatch(main, {"plate": plate, "bar": bar})
