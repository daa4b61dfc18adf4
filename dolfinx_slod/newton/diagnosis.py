"""Causes of a failure of Newton's method that no other start or solver would cure."""

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.fem.newton_system import NewtonSystem
from dolfinx_slod.linalg import petsc

#: A sum below this share of the moduli of its terms is zero.
_CANCELLED = 1e-12
#: A load may be out of balance by this share of its size, which allows for quadrature error.
_IMBALANCE = 1e-5


def not_finite(system: NewtonSystem) -> str | None:
    """Where the residual or the Jacobian is NaN, as they were last assembled. Collective."""
    if place := _first_nan(system, system.b.array_r):
        return (
            f"`F` is NaN or infinite at {place}. Correct its loads and coefficients there, or "
            "start from a `u` for which it is finite."
        )
    if place := _first_nan(system, petsc.Operator(system.A)(np.ones(system.fine.dof_count))):
        return (
            f"The Jacobian is NaN or infinite at {place}, as that of a square root is at zero. "
            "Add a small number under the root, or start from another `u`."
        )
    return None


def imbalance(system: NewtonSystem) -> str | None:
    """A net load that no change of the unknown acts against. Collective."""
    fine = system.fine
    c = fine.components
    jacobian = petsc.Operator(system.A)
    sizes = np.abs(jacobian.diagonal())
    for k in range(c):
        constant = 1.0 * (np.arange(fine.dof_count) % c == k)
        feels = bool(np.any(np.abs(jacobian.transposed(constant)) > _CANCELLED * sizes))
        loads = system.b.array_r[k::c]
        net, size = np.abs(fine.comm.allreduce(np.array([loads.sum(), np.abs(loads).sum()])))
        if not fine.comm.allreduce(feels, op=MPI.LOR) and net > _IMBALANCE * size:
            return (
                "No Dirichlet condition or reaction holds the solution, so sources and boundary "
                f"fluxes must sum to zero, but {net / size:.1e} of them is left over. Subtract the "
                "mean of the source, or add a Dirichlet condition."
            )
    return None


def _first_nan(system: NewtonSystem, values: Scalars) -> str | None:
    bad = np.flatnonzero(~np.isfinite(values))
    own = system.fine.describe_dof(int(bad[0])) if len(bad) else None
    return next(filter(None, system.fine.comm.allgather(own)), None)
