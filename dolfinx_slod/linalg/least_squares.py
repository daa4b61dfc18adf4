"""The problems min ‖A (s - B y)‖² + λ² ‖y‖², for many starts s and any λ.

Orthogonal changes on both sides make AB bidiagonal, after which each λ costs next to nothing.
Normal equations would lose the digits that wide patches gain. An SVD goes on to a diagonal, at
several times the cost, and is needed only to drop the directions that are rounding error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cholesky, svd

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg import lapack
from dolfinx_slod.linalg.kernels import address, check, kernel, number_type

#: Singular values below this share of the largest are rounding error.
_NOISE = 1e-15
#: A λ of this share of the largest keeps such directions out of y by itself.
_DAMPING = 1e-8
#: With fewer unknowns an SVD takes no longer.
_FEWEST = 30
#: LAPACK gets room to work on so many columns at once.
_PANEL = 32
#: Columns with this relative error lose nothing more in their Gram matrix.
_SQUARABLE = 1e-7
_TINY = 1e-100


@dataclass(frozen=True)
class _Reduced:
    """AB = U C Vᴴ, where C is real and upper bidiagonal.

    Attributes:
        diagonal: The diagonal of C.
        above: The entries above it, and a zero.
        test: Multiplies by Uᴴ.
        rotate: Multiplies by V.
    """

    diagonal: Floats
    above: Floats
    test: Callable[[Scalars], Scalars]
    rotate: Callable[[Scalars], Scalars]

    @property
    def size(self) -> float:
        """The norm of C, to within a factor of two."""
        return float(np.hypot(self.diagonal, self.above).max(initial=_TINY))

    def solve(self, targets: Scalars, price: float, bound: float) -> Scalars:
        """A column y for each column A s, for the least λ from `price` on that meets the bound."""
        rows = np.ascontiguousarray(self.test(targets).T)
        steps = np.empty_like(rows)
        matrix = len(self.diagonal), address(self.diagonal), address(self.above)
        arrays = len(rows), address(rows), address(steps)
        check(kernel(rows.dtype).solve_ridge(*matrix, max(price, _TINY) ** 2, bound, *arrays))
        return self.rotate(steps.T)


class LeastSquares:
    """B and the starts may have fewer rows than A has columns. The missing ones are zero."""

    def __init__(self, A: Scalars, B: Scalars, rounding: float = 0.0) -> None:
        """A has the type of all numbers. Its columns may have a relative error of `rounding`."""
        self._large = _FEWEST <= B.shape[1] <= len(A)
        self._A = _gram_triangle(A, rounding) if rounding > _SQUARABLE else triangle(A)
        self._product = self._A[:, : len(B)] @ B

    def penalized(self, starts: Scalars, price: float) -> Scalars:
        """A column y for each start, for λ = `price`."""
        damped = self._large and price > _DAMPING * self._bidiagonal.size
        reduced = self._bidiagonal if damped else self._diagonal
        return reduced.solve(self._A[:, : len(starts)] @ starts, price, np.inf)

    def bounded(self, starts: Scalars, bound: float) -> Scalars:
        """A column y for each start, for the least λ with ‖y‖² ≤ `bound`."""
        reduced = self._bidiagonal if self._large else self._diagonal
        least = _NOISE * reduced.size if self._large else 0.0
        return reduced.solve(self._A[:, : len(starts)] @ starts, least, bound)

    @cached_property
    def _bidiagonal(self) -> _Reduced:
        """By Householder's reflections, which are kept as such."""
        packed = np.array(self._product, order="F")
        rows, count = packed.shape
        diagonal, above = np.zeros((2, count))
        left, right = np.empty((2, count), packed.dtype)
        room = np.empty(_PANEL * (rows + count), packed.dtype)
        results = diagonal, above, left, right
        lapack.call("gebrd", packed.dtype, rows, count, packed, rows, *results, room, len(room))
        routine, adjoint = ("unmbr", "C") if np.iscomplexobj(packed) else ("ormbr", "T")

        def reflect(columns: Scalars, which: str, how: str, scales: Scalars, other: int) -> Scalars:
            result = np.array(columns, packed.dtype, order="F")
            # With no more room LAPACK reflects one at a time, which is quicker for few columns.
            room = np.empty(max(result.shape[1], 1), packed.dtype)
            shapes = which, "L", how, *result.shape, other
            arrays = packed, rows, scales, result, len(result), room, len(room)
            lapack.call(routine, packed.dtype, *shapes, *arrays)
            return result

        return _Reduced(
            diagonal,
            above,
            test=lambda columns: reflect(columns, "Q", adjoint, left, count)[:count],
            rotate=lambda columns: reflect(columns, "P", "N", right, rows),
        )

    @cached_property
    def _diagonal(self) -> _Reduced:
        """By a thin SVD, without the directions that are rounding error."""
        try:
            left, values, right = np.linalg.svd(self._product, full_matrices=False)
        except np.linalg.LinAlgError:
            left, values, right = svd(self._product, full_matrices=False, lapack_driver="gesvd")
        rank = np.count_nonzero(values > _NOISE * values[:1])
        return _Reduced(
            values[:rank],
            np.zeros(rank),
            test=lambda columns: left[:, :rank].conj().T @ columns,
            rotate=lambda columns: right[:rank].conj().T @ columns,
        )


def triangle(matrix: Scalars) -> Scalars:
    """A square matrix with the same lengths of products: the R of a QR factorization."""
    rows, columns = matrix.shape
    if rows <= columns or not columns:
        return np.concatenate([matrix[:columns], np.zeros((max(columns - rows, 0), columns))])
    packed = np.array(matrix, number_type([matrix]), order="F")
    block = min(columns, 4 + columns // 4, _PANEL)
    factors, room = np.empty((2, block * columns), packed.dtype)
    lapack.call("geqrt", packed.dtype, rows, columns, block, packed, rows, factors, block, room)
    return np.triu(packed[:columns])


def _gram_triangle(matrix: Floats, rounding: float) -> Floats:
    """The same in a third of the time, by shifted Cholesky QR.

    It is that of Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa (SIAM J. Sci. Comput. 42,
    2020), with a shift that stands for the errors of the columns.
    """
    gram = matrix.T @ matrix
    sizes = np.maximum(gram.diagonal(), _TINY * gram.max())
    return cholesky(gram + np.diag(len(gram) * rounding**2 * sizes), check_finite=False)
