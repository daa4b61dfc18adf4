"""A multiple of the mass that makes a form semidefinite, and not needlessly so."""

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem import checks

#: An energy below this share of an element's trace is rounding error.
_ROUNDING = 1e-11
#: The shift is tried this far beyond the least potential, and then four times as far each time.
_MARGIN = 0.01
_TRIES = 30


def definite_shift(comm: MPI.Comm, matrices: Scalars, masses: Floats, components: int) -> float:
    """A σ for which each element of a + σ m is semidefinite. Collective.

    It is negative where a large potential would crowd the eigenvalues, and 0 without a potential.
    """
    if np.iscomplexobj(matrices):  # A Hermitian matrix is a real, symmetric one of twice the size.
        matrices = np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])
        masses = np.kron(np.eye(2), masses)
    symmetric, definite = np.all(comm.allgather(checks.classify(matrices, components)), axis=0)
    if not symmetric:
        raise SLODValueError(
            "`a` is not symmetric, or with complex numbers not Hermitian, so its eigenvalues have "
            "no order. Use SLEPc for it."
        )
    weights = np.einsum("eij->e", masses)
    weights = np.where(weights > 0, weights, np.inf)
    energies = np.einsum("eij->e", matrices)
    energies *= np.abs(energies) > _ROUNDING * checks.diagonal_sizes(matrices)
    least = comm.allreduce(np.min(energies / weights, initial=np.inf), op=MPI.MIN)
    if definite and least <= 0:
        return 0.0
    scale = abs(least) or _ROUNDING * comm.allreduce(
        np.max(checks.diagonal_sizes(matrices) / weights, initial=0), op=MPI.MAX
    )
    for attempt in range(_TRIES):
        shift = _MARGIN * 4**attempt * scale - least
        if definite and shift >= 0:
            return 0.0
        if comm.allreduce(checks.classify(matrices + shift * masses)[1], op=MPI.LAND):
            return float(shift)
    raise SLODValueError(
        "`a` is not bounded below. Check the sign of its coefficient, and that `m` is definite."
    )
