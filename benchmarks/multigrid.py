"""PETSc's two algebraic multigrid methods, as preconditioners."""

from mpi4py import MPI  # noqa: F401  # It must come before PETSc.

from petsc4py import PETSc

HAS_BOOMERAMG = PETSc.Sys.hasExternalPackage("hypre")
#: hypre's own defaults. With PETSc's, a solve in 3D takes four to nine times as long.
_BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4}
#: By dimension, the share of a row's largest entry from which a coupling counts as strong.
_STRONG = {2: 0.25, 3: 0.7}


def cg_with_multigrid(matrix, name, dimension):
    """CG with "GAMG" or "BoomerAMG", set up."""
    ksp = PETSc.KSP().create()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    pc = ksp.getPC()
    pc.setType("hypre" if name == "BoomerAMG" else "gamg")
    if name == "BoomerAMG":
        options = PETSc.Options("pc_hypre_boomeramg_")
        for key, value in (_BOOMERAMG | {"strong_threshold": _STRONG[dimension]}).items():
            options[key] = value
        pc.setFromOptions()
    ksp.setUp()
    return ksp
