"""Newton's method on −div A grad u + 300 u³ = f, by each of our routes and by DOLFINx's."""

from mpi4py import MPI  # noqa: F401  # MPI must start before DOLFINx is loaded.

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from harness import Problem, dispatch, measure, print_table, timed

import dolfinx_slod as slod

GAMG = {"ksp_type": "cg", "pc_type": "gamg"}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
SOURCE = 10.0


def newton(problem, kind, options):
    """The solution from zero."""
    u = fem.Function(problem.V)
    F = ufl.action(problem.a, u) + (300 * u**3 - SOURCE) * ufl.TestFunction(problem.V) * ufl.dx
    return kind(
        F, u, bcs=problem.bcs, petsc_options_prefix="newton_", petsc_options=options
    ).solve()


def run(n):
    """The seconds of each, and the errors in energy of ours."""
    theirs = dolfinx.fem.petsc.NonlinearProblem
    for size in (16, n):  # The first compiles the forms.
        problem = Problem(size)
        figures = {}
        figures["MUMPS"], exact = timed(lambda p=problem: newton(p, theirs, MUMPS))
        figures["GAMG"], _ = timed(lambda p=problem: newton(p, theirs, GAMG))
        figures["drop-in"], ours = timed(lambda p=problem: newton(p, slod.NonlinearProblem, {}))
        figures["build"], model = timed(lambda p=problem: slod.ReducedModel(p.a, bcs=p.bcs))
        figures["reduced"], response = timed(
            lambda m=model: m.solve(source=lambda x: SOURCE, reaction=lambda u: 300 * u**3)
        )
    A = fem.assemble_matrix(fem.form(problem.a)).to_scipy()
    x = exact.x.array
    for name, u in (("drop-in", ours), ("reduced", response.function())):
        figures[f"{name} error"] = np.sqrt((u.x.array - x) @ A @ (u.x.array - x) / (x @ A @ x))
    return figures


def main():
    """Print our times as shares of DOLFINx's."""
    rows = []
    for n in (256, 512):
        found = measure(run, n)
        for name in ("drop-in", "reduced"):
            shares = (f"{found[name] / found[peer]:.2f}" for peer in ("GAMG", "MUMPS"))
            build = f"{found['build'] / found['GAMG']:.2f}" if name == "reduced" else ""
            rows.append([f"{n}²", name, f"{found[f'{name} error']:.0e}", *shares, build])
    print_table(["Mesh", "Route", "Error", "Over GAMG", "Over MUMPS", "Its build over GAMG"], rows)


if __name__ == "__main__":
    dispatch(main, {"run": run})
