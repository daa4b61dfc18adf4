"""Nested elimination of a sum of dense blocks: the one solver behind cells and patches.

For a coarse cell the blocks are element matrices; for a patch they are condensed cells.
Everything here may be called from several threads at once.
"""

import ctypes
from collections.abc import Sequence
from typing import Self

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.errors import SLODError, SLODValueError
from dolfinx_slod.linalg.kernels import (
    COMPLEX,
    Numbers,
    address,
    columns_of,
    kernel,
    number_type,
    require_countable,
)

#: What happens to a dof: solved for, left in the Schur complement, or held at zero.
ELIMINATED, KEPT, FIXED = range(3)
#: `Status` in c/common.h.
_DONE, _NO_MEMORY, _NOT_DEFINITE, _LOOSE_DOF = range(4)


class NotDefiniteError(SLODValueError):
    """A part of the problem has no Cholesky factorization."""

    def __init__(self, message: str | None = None) -> None:
        """Use the standard explanation, unless given one."""
        super().__init__(
            message
            or "The form is indefinite or singular: SLOD needs a symmetric positive definite "
            "problem. Check the sign of reaction and Robin terms, that a matrix-valued "
            "coefficient has full rank, and that the boundary conditions hold every part."
        )


class _Blocks(ctypes.Structure):
    """`Blocks` in c/blocks.h."""

    _fields_ = (
        ("count", ctypes.c_int),
        ("widest", ctypes.c_int),
        ("stacked", ctypes.c_int),
        ("offsets", ctypes.c_void_p),
        ("dofs", ctypes.c_void_p),
        ("entries", ctypes.c_void_p),
    )


class BlockMatrix:
    """A sum of small dense matrices, each acting on its own list of distinct dofs.

    Attributes:
        dtype: float64 or complex128.
        size: One more than the highest dof.
        count: The number of blocks.
    """

    def __init__(self, matrices: Numbers | Sequence[Numbers], dofs: Ints, offsets: Ints) -> None:
        """Refer to square matrices; the i-th acts on `dofs[offsets[i]:offsets[i + 1]]`.

        Only matrices that are not C-contiguous or of `dtype` are copied.
        """
        self.count = require_countable(len(matrices), "elements")
        self.size = require_countable(_bound_of(dofs), "dofs")
        dofs = np.ascontiguousarray(dofs, np.int32)
        offsets = np.ascontiguousarray(offsets, np.int64)
        sizes = offsets[1:] - offsets[:-1]

        if isinstance(matrices, np.ndarray):
            self.dtype = number_type([matrices])
            matrices = np.ascontiguousarray(matrices, self.dtype)
            widest = matrices.shape[-1]
            fit = matrices.shape == (len(sizes), widest, widest) and (sizes == widest).all()
            step = widest * widest * matrices.itemsize
            addresses = address(matrices) + step * np.arange(self.count)
        else:
            self.dtype = number_type(matrices)
            matrices = [np.ascontiguousarray(matrix, self.dtype) for matrix in matrices]
            widest = max(map(len, matrices), default=0)
            fit = [matrix.shape for matrix in matrices] == [(n, n) for n in sizes.tolist()]
            addresses = np.array([address(matrix) for matrix in matrices], dtype=np.int64)
        if not fit or offsets[0] != 0 or offsets[-1] != dofs.size:
            raise ValueError("The blocks do not fit their lists of dofs.")

        self._stacked = isinstance(matrices, np.ndarray) and matrices.size > 0
        self._alive = (matrices, offsets, dofs, addresses)
        arrays = (address(offsets), address(dofs), address(addresses))
        self.header = ctypes.byref(_Blocks(self.count, widest, self._stacked, *arrays))

    @classmethod
    def of_elements(cls, matrices: Numbers, dofs: Ints) -> Self:
        """Blocks of one size, with a row of `dofs` for each."""
        return cls(matrices, dofs, np.arange(0, dofs.size + 1, dofs.shape[1]))

    def subtract(self, x: Numbers, y: Numbers, rows: Bools, columns: Bools) -> None:
        """Do `y[rows] -= A[rows, columns] @ x[columns]`; x may be y if the masks are disjoint."""
        width = columns_of(y, self.dtype, self.size, written=True)
        if x.dtype != y.dtype or columns_of(x, self.dtype, self.size) != width:
            raise ValueError("x and y must have the same type and number of columns.")
        masks = map(self._mask_address, (rows, columns))
        subtract_product = kernel(self.dtype).subtract_product
        _check(subtract_product(self.header, *masks, address(x), address(y), width))

    def __matmul__(self, x: Numbers) -> Numbers:
        """The product with a vector, or with each column of a matrix. Either may be complex."""
        x = np.ascontiguousarray(x, np.promote_types(self.dtype, x.dtype))
        y = np.zeros(x.shape, x.dtype)
        if columns_of(x, self.dtype, self.size) == 1 and self._stacked:
            kernel(self.dtype).add_vector_product(self.header, address(x), address(y))
            return y
        everything = np.ones(len(x), dtype=bool)
        self.subtract(x, y, everything, everything)
        return np.negative(y, out=y)

    def row_moduli(self, columns: Bools) -> Floats:
        """For each dof, the sum of the moduli of the blocks' entries in its row and `columns`.

        It is a scale for the dof that cannot cancel, as the diagonal does in a wave problem.
        """
        sums = np.zeros(len(columns))
        kernel(self.dtype).add_row_moduli(self.header, self._mask_address(columns), address(sums))
        return sums

    def _mask_address(self, mask: Bools) -> int:
        if mask.dtype != bool or len(mask) < self.size:
            raise ValueError("A mask must have a boolean for each dof.")
        return address(mask)


class Elimination:
    """The factorization A_II = L U of the eliminated dofs I of a `BlockMatrix`.

    A real, symmetric and positive definite matrix takes Cholesky's, where U = Lᵀ. Any other takes
    LU, with partial pivoting among the dofs that are eliminated together. Those may sit on a
    resonance, so a pivot below 1.5e-8 times its dof's scale is raised to that size. The result
    is then exact for a matrix that differs by as much, and LU never fails.

    Attributes:
        schur: The Schur complement A_KK − A_KI A_II⁻¹ A_IK on the kept dofs K.
        raised: How many pivots were raised.
    """

    _tree: ctypes.c_void_p | None = None

    def __init__(
        self,
        matrix: BlockMatrix,
        centres: Floats,
        roles: npt.NDArray[np.int8],
        definite: bool = True,
        scales: Floats | None = None,
    ) -> None:
        """Factorize.

        Args:
            matrix: The blocks. Each dof that is not fixed must be in one.
            centres: Their positions, of shape (blocks, 3), by which they are dissected.
            roles: `ELIMINATED`, `KEPT` or `FIXED`, for each dof.
            definite: Whether to take Cholesky's factorization, or else LU.
            scales: For LU, the scale of each dof; by default `matrix.row_moduli` over the dofs
                that are not fixed. If the blocks are Schur complements, pass the scales of the
                matrix that they came from. One near a resonance has a part of low rank and
                of size up to 1e8, beside which sound pivots would count as small.

        Raises:
            NotDefiniteError: If there is no Cholesky factorization.
        """
        if definite and matrix.dtype == COMPLEX:
            raise TypeError("A complex matrix needs `definite=False`.")
        self._size = require_countable(len(roles), "dofs")
        if centres.shape != (matrix.count, 3) or self._size < matrix.size:
            raise ValueError("Each block needs a centre, and each dof a role.")
        centres = np.ascontiguousarray(centres, np.float64)
        roles = np.ascontiguousarray(roles, np.int8)
        scales = None if definite else _pivot_scales(matrix, roles, scales)

        kept = np.count_nonzero(roles == KEPT)
        self.schur: Numbers = np.empty((kept, kept), matrix.dtype)
        self._dtype = matrix.dtype
        self._kernel = kernel(matrix.dtype)
        self._tree = ctypes.c_void_p()
        raised = ctypes.c_int()
        status = self._kernel.factorize(
            matrix.header,
            address(centres),
            self._size,
            address(roles),
            None if scales is None else address(scales),
            address(self.schur),
            ctypes.byref(raised),
            ctypes.byref(self._tree),
        )
        _check(status)
        self.raised = raised.value

    def forward(self, x: Numbers, transposed: bool = False) -> None:
        """Turn loads b into L⁻¹ b_I on the eliminated rows, and condensed loads on the kept ones.

        With `transposed`, do so for Aᵀ = Uᵀ Lᵀ, which is not conjugated. If that turns c into y,
        and the plain step turns b into x, then y_Iᵀ x_I = c_Iᵀ A_II⁻¹ b_I.
        """
        width = columns_of(x, self._dtype, self._size, written=True)
        _check(self._kernel.forward(self._tree, bool(transposed), address(x), width))

    def backward(self, x: Numbers) -> None:
        """After `forward`, and with values on the kept rows, solve for the eliminated rows."""
        width = columns_of(x, self._dtype, self._size, written=True)
        _check(self._kernel.backward(self._tree, address(x), width))

    def __del__(self) -> None:
        """Free the factors."""
        if self._tree:
            self._kernel.release(self._tree)


def _bound_of(dofs: Ints) -> int:
    """One more than the highest dof."""
    if dofs.min(initial=0) < 0:
        raise ValueError("A block has a negative dof.")
    return int(dofs.max()) + 1 if dofs.size else 0


def _pivot_scales(matrix: BlockMatrix, roles: npt.NDArray[np.int8], given: Floats | None) -> Floats:
    """A positive scale for each dof. Fixed columns are left out, as they may have other units."""
    scales = matrix.row_moduli(roles != FIXED) if given is None else np.asarray(given, np.float64)
    if scales.shape != roles.shape:
        raise ValueError("Each dof needs a scale.")
    for_empty_rows = scales.max(initial=0) or 1.0
    return np.where(scales > 0, scales, for_empty_rows)


def _check(status: int) -> None:
    if status == _NOT_DEFINITE:
        raise NotDefiniteError
    if status == _NO_MEMORY:
        raise SLODError("A patch does not fit in memory. Use fewer layers or more coarse cells.")
    if status == _LOOSE_DOF:
        raise ValueError("A dof that is not fixed lies in no block.")
