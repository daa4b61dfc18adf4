"""The eigenpairs of a reduced problem, by LAPACK."""

from dataclasses import dataclass
from typing import Self

from mpi4py import MPI

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, eigh

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.communicator import decided
from dolfinx_slod.resources import require_memory

#: A matrix that is this near to its conjugate transpose, for its diagonal, is Hermitian.
_HERMITIAN = 1e-8
#: The square arrays that LAPACK works on for some pairs, and for all, by divide and conquer.
_LAPACK_ARRAYS = (2, 4)


def is_hermitian(matrix: sparse.csr_array, norm: sparse.csr_array) -> bool:
    """Whether a matrix is, up to rounding errors on the scale of a definite `norm`."""
    scales = sparse.diags_array(np.abs(norm.diagonal()) ** -0.5)
    return bool(abs(scales @ (matrix - matrix.conj().T) @ scales).max() <= _HERMITIAN)


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues λ of A x = λ M x in ascending order, and M-orthonormal vectors as columns."""

    values: Floats
    vectors: Scalars

    @classmethod
    def of(
        cls,
        comm: MPI.Comm,
        stiffness: sparse.csr_array,
        mass: sparse.csr_array,
        shift: float,
        count: int | None = None,
    ) -> Self | None:
        """All pairs or the lowest `count`; `None` unless A + shift · M is definite. Collective.

        The mass of a multiscale basis is nearly singular, so it goes on the left.
        """
        rows = mass.shape[0]
        dtype = np.result_type(stiffness.dtype, mass.dtype)
        columns = 2 * (count or rows) + (comm.rank == 0) * _LAPACK_ARRAYS[count is None] * rows
        require_memory(
            comm, dtype.itemsize * rows * columns, "Use fewer `coarse` cells, or fewer ranks."
        )
        found = decided(comm, _largest_ratios, mass, stiffness + shift * mass, count)
        if found is None:
            return None
        ratios, vectors = found
        ratios = np.maximum(ratios[::-1], np.finfo(float).eps * ratios[-1])
        return cls(1 / ratios - shift, vectors[:, ::-1] / np.sqrt(ratios))


def _largest_ratios(
    left: sparse.csr_array, right: sparse.csr_array, count: int | None
) -> tuple[Floats, Scalars] | None:
    subset = None if count is None else (left.shape[0] - count, left.shape[0] - 1)
    pencil = (matrix.toarray(order="F") for matrix in (left, right))
    try:
        return eigh(*pencil, subset_by_index=subset, overwrite_a=True, overwrite_b=True)
    except LinAlgError:
        return None
