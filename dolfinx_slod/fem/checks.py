"""Tests of element matrices, of shape (elements, n, n), on one rank."""

from collections.abc import Iterator

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Bools, Floats, Scalars, describe_point
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.properties import examine

#: Asymmetry or negative eigenvalues below this share of an element matrix are rounding error.
_ROUNDING = 1e-10
#: Elements are checked in batches of about this many matrix entries, which stay in the cache.
_BATCH = 2**16


def traces(matrices: Scalars) -> Scalars:
    """The trace of each."""
    return np.einsum("eii->e", matrices)


def diagonal_sizes(matrices: Scalars) -> Floats:
    """The sum of the moduli on each diagonal: a trace in which nothing cancels."""
    return np.abs(matrices.diagonal(axis1=1, axis2=2)) @ np.ones(matrices.shape[1])


def component_sizes(matrices: Scalars, components: int) -> Floats:
    """The `diagonal_sizes` of each component, in the shape (elements, components)."""
    diagonals = np.abs(matrices.diagonal(axis1=1, axis2=2))
    return diagonals.reshape(len(matrices), matrices.shape[1] // components, components).sum(axis=1)


def scaled_rows(matrices: Scalars, factors: npt.ArrayLike) -> Scalars:
    """The matrices with each row times its component's factor, which may differ by element."""
    by_row = np.tile(factors, matrices.shape[1] // np.shape(factors)[-1])
    return matrices * by_row[..., None]


def require_finite(matrices: Scalars, midpoints: Floats) -> None:
    """Refuse NaN and infinite entries, with their place."""
    if not np.isfinite(matrices.sum()):
        bad = np.argmin(np.isfinite(matrices).all(axis=(1, 2)))
        raise SLODValueError(
            f"The coefficient is NaN or infinite in the cell at {describe_point(midpoints[bad])}. "
            "Correct its values there."
        )


def classify(matrices: Scalars, components: int = 1) -> tuple[bool, bool]:
    """Whether all are symmetric, and whether they are also real and positive semidefinite."""
    found = examine(matrices, _ROUNDING, components)
    symmetric = bool(found.symmetric.all())
    return symmetric, symmetric and not np.iscomplexobj(matrices) and bool(found.nonnegative.all())


def asymmetries(matrices: Scalars) -> Floats:
    """How far they are, in sum, from their transposes and from their conjugate transposes."""
    sums = np.zeros(2)
    for entries in _normalized_batches(matrices):
        transposes = entries.transpose(1, 0, 2)
        sums += [np.abs(entries - other).sum() for other in (transposes, transposes.conj())]
    return sums


def negative(matrices: Scalars) -> Bools:
    """Which are real, and negative on some vector."""
    found = examine(matrices, _ROUNDING)
    return found.real & ~found.nonnegative


def semidefinite(matrices: Scalars) -> Bools:
    """Which are real, symmetric and positive semidefinite."""
    found = examine(matrices, _ROUNDING)
    return found.real & found.symmetric & found.nonnegative


def _normalized_batches(matrices: Scalars) -> Iterator[Scalars]:
    """Copies with largest entry 1, in which the elements run along the last axis."""
    step = max(1, _BATCH // matrices.shape[1] ** 2)
    for start in range(0, len(matrices), step):
        entries = matrices[start : start + step].transpose(1, 2, 0).copy()
        sizes = np.abs(entries).max(axis=(0, 1))
        entries /= np.where(sizes > 0, sizes, 1)
        yield entries
