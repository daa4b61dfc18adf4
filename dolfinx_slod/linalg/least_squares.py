"""The problems min ‖A (s - B y)‖² + λ² ‖y‖², for many starts s and any λ.

One orthogonal change of y makes the normal matrix (AB)ᴴ(AB) tridiagonal, after which each λ
costs next to nothing. Forming that matrix is several times as quick as an SVD, but loses half of
the digits, and wide patches need them all. So it is used only where its spectrum allows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack, svd

from dolfinx_slod.arrays import Floats, Scalars

#: Singular values below this share of the largest are rounding error.
_NOISE = 1e-15
#: The normal matrix will do if no eigenvalue is below this share of the terms that it sums.
#: Then y has five digits, and the residual is within 1e-10 of its terms.
_CLEAR = 2e-11
#: With fewer unknowns an SVD takes no longer.
_FEWEST = 30
#: Room for LAPACK to work on so many columns at once.
_PANEL = 32
_NEWTON_STEPS = 100


@dataclass(frozen=True)
class LeastSquares:
    """The normal equations (T + λ²) z = p, where T is real and tridiagonal, and y = Q z.

    Attributes:
        diagonal: The diagonal of T.
        beside: The entries beside it, and a zero.
        pulls: Takes columns s to columns p.
        rotate: Takes columns z to columns y.
    """

    diagonal: Floats
    beside: Floats
    pulls: Callable[[Scalars], Scalars]
    rotate: Callable[[Scalars], Scalars]

    def penalized(self, starts: Scalars, price: float) -> Scalars:
        """A column y for each start, for λ = `price`."""
        pulls = self.pulls(starts).T
        return self.rotate(self._inverse(np.full(len(pulls), price**2))(pulls).T)

    def bounded(self, starts: Scalars, bound: float) -> Scalars:
        """A column y for each start, for the least λ with ‖y‖² ≤ `bound`.

        This is Newton's method on 1 / ‖y‖, which is concave in λ².
        """
        pulls = self.pulls(starts).T
        penalties = np.zeros(len(pulls))
        for _ in range(_NEWTON_STEPS):
            inverse = self._inverse(penalties)
            steps = inverse(pulls)
            lengths = np.vecdot(steps, steps).real
            long = lengths > bound * (1 + 1e-9)
            if not long.any():
                break
            slopes = np.vecdot(steps, inverse(steps)).real[long]
            penalties[long] += (np.sqrt(lengths[long] / bound) - 1) * lengths[long] / slopes
        return self.rotate(steps.T)

    def _inverse(self, penalties: Floats) -> Callable[[Scalars], Scalars]:
        """Solves for a row with each λ². Together they are one long tridiagonal system."""
        shifted = np.add.outer(penalties, self.diagonal)
        if not shifted.size or not self.beside.any():
            return lambda rows: rows / shifted
        factors = lapack.dpttrf(shifted.ravel(), np.tile(self.beside, len(penalties))[:-1])[:2]

        def solve(rows: Scalars) -> Scalars:
            parts = np.ascontiguousarray(rows).view(float).reshape(rows.size, -1)
            solved = np.ascontiguousarray(lapack.dpttrs(*factors, parts)[0])
            return solved.view(rows.dtype).reshape(rows.shape)

        return solve


def least_squares(A: Scalars, B: Scalars) -> LeastSquares:
    """Prepare. B and the starts may have fewer rows than A has columns: the rest is zero."""
    quick = _by_normal_matrix(A, B) if _FEWEST <= B.shape[1] <= len(A) else None
    return quick or _by_svd(triangle(A), B)


def triangle(matrix: Scalars) -> Scalars:
    """A square matrix with the same lengths of products: the R of a QR factorization."""
    rows, columns = matrix.shape
    if rows <= columns:
        return np.concatenate([matrix, np.zeros((columns - rows, columns))])
    factorize = get_lapack_funcs("geqrt", (matrix,))
    block = min(columns, 4 + columns // 4, _PANEL)
    return np.triu(factorize(block, matrix)[0][:columns])


def _by_normal_matrix(A: Scalars, B: Scalars) -> LeastSquares | None:
    """Householder's reduction, unless rounding errors would show in the result."""
    gram = A.conj().T @ A
    tested = B.conj().T @ gram[: len(B)]
    normal = tested[:, : len(B)] @ B
    real = not np.iscomplexobj(normal)
    reduce = lapack.dsytrd if real else lapack.zhetrd
    packed, diagonal, beside, scales, _ = reduce(normal, lower=True, lwork=_PANEL * len(normal))
    terms = np.sqrt(gram.diagonal()[: len(B)].real) @ np.abs(B)
    indefinite = lapack.dpttrf(diagonal - _CLEAR * terms.max() ** 2, beside)[2]
    if indefinite:
        return None
    reflectors = np.asfortranarray(packed[1:, :-1])
    reflect = lapack.dormqr if real else lapack.zunmqr

    def rotate(columns: Scalars, how: str = "N") -> Scalars:
        room = _PANEL * (columns.shape[1] + 4 * _PANEL)
        rest = reflect("L", how, reflectors, scales, columns[1:], room)[0]
        return np.concatenate([columns[:1], rest])

    def pulls(starts: Scalars) -> Scalars:
        return rotate(tested[:, : len(starts)] @ starts, "T" if real else "C")

    return LeastSquares(diagonal, np.append(beside, 0), pulls, rotate)


def _by_svd(A: Scalars, B: Scalars) -> LeastSquares:
    """A thin SVD, without the directions that are rounding error."""
    product = A[:, : len(B)] @ B
    try:
        left, values, right = np.linalg.svd(product, full_matrices=False)
    except np.linalg.LinAlgError:
        left, values, right = svd(product, full_matrices=False, lapack_driver="gesvd")
    rank = np.count_nonzero(values > _NOISE * values[:1])
    tests = (left[:, :rank] * values[:rank]).conj().T
    return LeastSquares(
        diagonal=values[:rank] ** 2,
        beside=np.zeros(rank),
        pulls=lambda starts: tests @ (A[:, : len(starts)] @ starts),
        rotate=lambda columns: right[:rank].conj().T @ columns,
    )
