"""The eigenpairs of a reduced problem, by LAPACK."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, eigh

from dolfinx_slod.arrays import Floats, Scalars

#: A matrix that is this near to its conjugate transpose, for its diagonal, is Hermitian.
_HERMITIAN = 1e-8


def is_hermitian(matrix: sparse.csr_array, norm: sparse.csr_array) -> bool:
    """Whether a matrix is, up to rounding errors on the scale of a `norm`."""
    sizes = np.abs(norm.diagonal())
    scales = sparse.diags_array(np.maximum(sizes, _HERMITIAN * np.median(sizes)) ** -0.5)
    return bool(abs(scales @ (matrix - matrix.conj().T) @ scales).max() <= _HERMITIAN)


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues λ of A x = λ M x in ascending order, and M-orthonormal vectors as columns."""

    values: Floats
    vectors: Scalars

    @classmethod
    def of(
        cls,
        stiffness: sparse.csr_array,
        mass: sparse.csr_array,
        shift: float,
        count: int | None = None,
    ) -> Self | None:
        """All pairs or the lowest `count`; `None` unless A + shift · M is definite.

        The mass of a multiscale basis is nearly singular, so it goes on the left.
        """
        subset = None if count is None else (mass.shape[0] - count, mass.shape[0] - 1)
        pencil = (matrix.toarray(order="F") for matrix in (mass, stiffness + shift * mass))
        try:
            ratios, vectors = eigh(
                *pencil, subset_by_index=subset, overwrite_a=True, overwrite_b=True
            )
        except LinAlgError:
            return None
        ratios = np.maximum(ratios[::-1], np.finfo(float).eps * ratios[-1])
        return cls(1 / ratios - shift, vectors[:, ::-1] / np.sqrt(ratios))
