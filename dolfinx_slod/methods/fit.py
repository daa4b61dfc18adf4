"""Cancelling the flux of a function through the rim, by changing its moments a little.

`defects` is a matrix that maps a source to its inner products with the harmonic functions Y, so
that the length of `defects @ g` measures the localization error.
"""

import numpy as np
from scipy.linalg import get_lapack_funcs, svd

from dolfinx_slod.arrays import Bools, Floats, Scalars
from dolfinx_slod.methods.moments import Moments, upper_triangle

#: Singular values below this share of the largest are rounding error.
_NOISE = 1e-15
_NEWTON_STEPS = 100


class FluxFit:
    """Minimizes ‖r + defects · g(m)‖² + λ² Σ (w m)² over the moments m, for a start's defect r.

    An infinite λ changes nothing, and λ = 0 is the paper's unconstrained choice. One SVD serves
    every λ and every start. Normal equations would lose the digits that three layers gain.
    """

    def __init__(self, defects: Scalars, moments: Moments, free: Bools) -> None:
        """Let the `free` moments change. Columns of `defects` beyond the sources are for loads."""
        free = free & moments.usable
        self._defects = triangle(defects)
        self._directions = moments.sources[:, free] / moments.prices[free]
        self._left, self._values, self._right = _svd(self._defects_of(self._directions))

    def defect(self, sources: Scalars) -> float:
        """Size of the flux that is left."""
        return float(np.linalg.norm(self._defects_of(sources)))

    def bounded(self, starts: Scalars, bound: float) -> Scalars:
        """The best fits with Σ (w m)² ≤ `bound`, which keeps the basis independent."""
        pulls = self._pulls(starts)
        squares = self._values**2
        penalties = [_penalty(strengths, squares, bound) for strengths in np.abs(pulls)]
        return self._moved(starts, pulls / np.add.outer(penalties, squares))

    def penalized(self, starts: Scalars, price: float) -> Scalars:
        """The best fits for λ = `price`."""
        return self._moved(starts, self._pulls(starts) / (self._values**2 + price**2))

    def _defects_of(self, sources: Scalars) -> Scalars:
        return self._defects[:, : len(sources)] @ sources

    def _pulls(self, starts: Scalars) -> Scalars:
        return self._defects_of(starts).T @ self._left.conj() * self._values

    def _moved(self, starts: Scalars, steps: Scalars) -> Scalars:
        result = starts.astype(self._defects.dtype)
        result[: len(self._directions)] -= self._directions @ (steps @ self._right.conj()).T
        return result


def triangle(matrix: Scalars) -> Scalars:
    """A square matrix with the same lengths of products: the R of a QR factorization."""
    rows, columns = matrix.shape
    if rows <= columns:
        return np.concatenate([matrix, np.zeros((columns - rows, columns))])
    factorize = get_lapack_funcs("geqrt", (matrix,))
    block = min(columns, 4 + columns // 4, 32)
    return factorize(block, matrix)[0][:columns] * upper_triangle(columns)


def _penalty(pulls: Floats, squares: Floats, bound: float) -> float:
    """The least λ² with ‖pulls / (squares + λ²)‖² ≤ `bound`.

    This is Newton's method on the reciprocal of that length, which is concave in λ².
    """
    penalty = 0.0
    for _ in range(_NEWTON_STEPS):
        shifted = squares + penalty
        step = pulls / shifted
        length = step @ step
        if length <= bound * (1 + 1e-9):
            break
        penalty += ((length / bound) ** 0.5 - 1) * length / (step @ (step / shifted))
    return penalty


def _svd(matrix: Scalars) -> tuple[Scalars, Floats, Scalars]:
    """A thin SVD without the directions that are rounding error."""
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    rank = np.count_nonzero(values > _NOISE * values[:1])
    return left[:, :rank], values[:rank], right[:rank]
