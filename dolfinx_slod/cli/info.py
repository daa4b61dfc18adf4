"""Print versions, and check the installation by solving a small problem."""

import argparse
import os
import platform
from importlib import metadata
from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx_slod as slod

#: Where the launchers of MPICH and of Open MPI say how many ranks they started.
_LAUNCHED_RANKS = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
#: Far above the localization error of the check, and far below what a broken kernel gives.
_ALLOWED_ERROR = 1e-3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(args: argparse.Namespace) -> None:
    """Print the versions first, so that a failed check can be reported with them."""
    for name, text in _versions().items():
        print(f"{name:13} {text}", flush=True)
    _require_matching_launcher()
    error = _solve_known_problem()
    if not error < _ALLOWED_ERROR:
        raise slod.SLODError(
            f"A problem with a known solution came out wrong, by {error:.1e}. Delete the folder "
            "dolfinx_slod in your cache, and report this output if that does not help."
        )
    print(f"\nThe installation works: a problem with a known solution has the error {error:.0e}.")


def _versions() -> dict[str, str]:
    mpi_name, mpi_version = MPI.get_vendor()
    scalars = np.dtype(PETSc.ScalarType)
    indices = np.dtype(PETSc.IntType)
    mumps = "with" if PETSc.Sys.hasExternalPackage("mumps") else "without"
    versions = {
        "dolfinx_slod": f"{slod.__version__} in {Path(slod.__file__).parent}",
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "DOLFINx": dolfinx.__version__,
        "PETSc": f"{_dotted(PETSc.Sys.getVersion())}, {scalars}, {indices}, {mumps} MUMPS",
        "SLEPc": _dotted(SLEPc.Sys.getVersion()),
        "MPI": f"{mpi_name} {_dotted(mpi_version)}, ranks: {MPI.COMM_WORLD.size}",
    }
    for package in ("numpy", "scipy", "h5py", "matplotlib", "meshio"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _require_matching_launcher() -> None:
    """Another library's mpiexec starts several copies that each take themselves to be alone."""
    launched = max(int(os.environ.get(name, 1)) for name in _LAUNCHED_RANKS)
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        raise slod.SLODError(
            f"mpiexec started {launched} processes, but they do not see each other. Use the "
            "mpiexec of the MPI library above: activate this environment first."
        )


def _solve_known_problem() -> float:
    """The largest error for −Δu = 1 with u = 0 at x = 0, whose nodal values are x − x²/2."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 32, 32, mesh.CellType.quadrilateral)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u = ufl.TrialFunction(V)
    v = ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(1, v) * ufl.dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    bc = fem.dirichletbc(fem.Function(V), left)

    uh = slod.SLODSpace(a, bcs=[bc], coarse=(8, 8), layers=3, progress=False).solve(L)

    x = V.tabulate_dof_coordinates()[:, 0]
    error = np.abs(uh.x.array - (x - x**2 / 2)).max(initial=0)
    return float(np.max(domain.comm.allgather(error)))
