"""The choice of sources g on a patch: the step in which the methods differ.

Each rule takes `defects`, a matrix that maps a source to its inner products with the harmonic
functions Y, so that the length of `defects @ g` measures the localization error.
"""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack, svd

from dolfinx_slod.arrays import Bools, Floats
from dolfinx_slod.patches.responses import Responses

#: A source is left out if this share of its response's energy, or less, is new.
_DEPENDENT = 1e-13
#: Singular values below this share of the largest are rounding error.
_NOISE = 1e-15
#: Each layer multiplies the price of a nonzero cell average by this.
_PRICE_PER_LAYER = 1.5


def smallest_singular_sources(defects: Floats, volumes: Floats, count: int) -> Floats:
    """Appendix B: the `count` L²-orthonormal sources that are closest to orthogonal to Y."""
    scale = 1 / np.sqrt(volumes)
    right = svd(_triangle(defects) * scale, lapack_driver="gesvd", check_finite=False)[2]
    return scale[:, None] * right[: -count - 1 : -1].T


class Averages:
    """Describe the functions of a patch by their cell averages m instead of their sources.

    Attributes:
        usable: The cells whose averages can be prescribed. Left out are slivers and cells
            under a Dirichlet condition, which have no response of their own.
        centre: Those of them that belong to the centre cell.
        sources: Column k is the source of the function with average 1 in cell k and 0 in
            the other usable cells. For the centre this is the LOD basis function.
    """

    def __init__(self, responses: Responses) -> None:
        """Invert the Gram matrix of the responses."""
        volumes, distances = responses.patch.volumes, responses.patch.distances
        gram = responses.integrals[:, : len(volumes)]
        energies = gram.diagonal()
        scale = 1 / np.sqrt(np.where(energies > 0, energies, np.inf))
        scale[distances == 0] *= 2  # The pivoting takes the centre first.
        factor, pivots, rank, _ = lapack.dpstrf(scale[:, None] * gram * scale, tol=_DEPENDENT)
        chosen = pivots[:rank] - 1
        self.usable = np.zeros(len(gram), dtype=bool)
        self.usable[chosen] = True
        self._distances, self._volumes = distances, volumes
        self.centre = (self.usable & (distances == 0)).nonzero()[0]
        self.sources = np.zeros(gram.shape)
        if rank:
            root = lapack.dtrtri(factor[:rank, :rank] * _upper(rank))[0]
            rows = np.zeros((len(gram), rank))
            rows[chosen] = scale[chosen, None] * root
            self.sources = rows @ (rows.T * volumes)

    def prices(self, base: float = _PRICE_PER_LAYER) -> Floats:
        """The weight w_K of an average in each cell, against one of 1 in the centre.

        It grows by `base` with each layer. It is also in proportion to the energy norm of the
        cell's LOD function, so that a soft cell may move far where a stiff one may not.
        """
        norms = np.sqrt(np.abs(self.sources.diagonal()) * self._volumes)
        centre = sum(norms[self.centre].tolist()) / len(self.centre) if len(self.centre) else 1.0
        return base ** np.maximum(self._distances - 1.0, 0) * norms / centre

    def without_averages(self, responses: Responses) -> Floats:
        """Weights that add to each extra load the source that removes its response's averages."""
        volumes = responses.patch.volumes
        means = responses.integrals[:, len(volumes) :] / volumes[:, None]
        return np.concatenate([-self.sources @ means, np.eye(means.shape[1])])


class FluxFit:
    """Cancel the conormal derivative of a function by changing its cell averages a little.

    For a start with defect r this minimizes ‖r + defects · g(m)‖² + λ² Σ (w_K m_K)² over the
    averages m. An infinite λ changes nothing, and λ = 0 is the paper's unconstrained choice.
    One SVD serves every λ. Normal equations would lose the digits that three layers gain.
    """

    def __init__(self, defects: Floats, averages: Averages, weights: Floats) -> None:
        """Prepare the fit. Columns of `defects` beyond the sources belong to extra loads."""
        free = averages.usable & np.isfinite(weights)
        self._defects = _triangle(defects)
        self._directions = averages.sources[:, free] / weights[free]
        self._left, self._values, self._right = _svd(
            self._defects[:, : len(weights)] @ self._directions
        )

    def defect(self, sources: Floats) -> float:
        """Size of the conormal derivative that is left."""
        return float(np.linalg.norm(self._defects[:, : len(sources)] @ sources))

    def bounded(self, starts: Floats, bound: float) -> Floats:
        """The best fits with Σ (w_K m_K)² ≤ `bound`, which keeps the basis independent."""
        pulls, squares = self._pulls(starts), self._values**2
        for pull in pulls:
            penalty = 0.0
            for _ in range(100):  # Newton's method on 1 / length, which is concave in λ².
                shifted = squares + penalty
                step = pull / shifted
                length = step @ step
                if length <= bound * (1 + 1e-9):
                    break
                penalty += ((length / bound) ** 0.5 - 1) * length / (step @ (step / shifted))
            pull[:] = step
        return self._moved(starts, pulls)

    def penalized(self, starts: Floats, price: float) -> Floats:
        """The best fits for λ = `price`."""
        return self._moved(starts, self._pulls(starts) / (self._values**2 + price**2))

    def _pulls(self, starts: Floats) -> Floats:
        return (self._defects[:, : len(starts)] @ starts).T @ self._left * self._values

    def _moved(self, starts: Floats, steps: Floats) -> Floats:
        result = starts.copy()
        result[: len(self._directions)] -= self._directions @ (steps @ self._right).T
        return result


def _triangle(matrix: Floats) -> Floats:
    """A square matrix with the same lengths of products: the R of a QR factorization."""
    rows, columns = matrix.shape
    if rows <= columns:
        return np.concatenate([matrix, np.zeros((columns - rows, columns))])
    return lapack.dgeqrt(min(columns, 4 + columns // 4), matrix)[0][:columns] * _upper(columns)


@lru_cache(16)
def _upper(size: int) -> Bools:
    return np.tri(size, dtype=bool).T


def _svd(matrix: Floats) -> tuple[Floats, Floats, Floats]:
    """A thin SVD without the directions that are rounding error."""
    if not matrix.size:
        return np.zeros((len(matrix), 0)), np.zeros(0), np.zeros((0, matrix.shape[1]))
    left, values, right, failed = lapack.dgesdd(matrix, full_matrices=False)
    if failed:
        left, values, right = svd(matrix, full_matrices=False, lapack_driver="gesvd")
    rank = (values > _NOISE * values[0]).nonzero()[0].size
    return left[:, :rank], values[:rank], right[:rank]
