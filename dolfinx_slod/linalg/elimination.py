"""Nested elimination of a sum of dense blocks: the one solver behind cells and patches.

For a coarse cell the blocks are element matrices; for a patch they are condensed cells.
"""

import ctypes
from collections.abc import Sequence
from typing import Self

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.errors import SLODError, SLODValueError
from dolfinx_slod.linalg.compiler import address, kernel, pointer

#: What happens to a dof: solved for, left in the Schur complement, or held at zero.
ELIMINATED, KEPT, FIXED = 0, 1, 2
_NOT_DEFINITE, _NO_MEMORY = 1, 2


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


class _Header(ctypes.Structure):
    _fields_ = (
        ("count", ctypes.c_int),
        ("offsets", ctypes.c_void_p),
        ("dofs", ctypes.c_void_p),
        ("matrices", ctypes.c_void_p),
    )


class BlockMatrix:
    """A sum of small dense matrices, each acting on its own list of dofs."""

    def __init__(self, matrices: Floats | Sequence[Floats], dofs: Ints, offsets: Ints) -> None:
        """Refer to C-contiguous matrices; the i-th acts on `dofs[offsets[i]:offsets[i + 1]]`."""
        if isinstance(matrices, np.ndarray):
            first, step = pointer(matrices), matrices.strides[0] or 1
            addresses = np.arange(first, first + step * len(matrices), step, dtype=np.int64)
        else:
            addresses = np.array(list(map(address, matrices)), dtype=np.int64)
        arrays: list[Ints] = [np.asarray(offsets, np.int64), np.asarray(dofs, np.int32), addresses]
        self._alive = (matrices, arrays)
        self.header = ctypes.byref(_Header(len(matrices), *map(address, arrays)))

    @classmethod
    def of_elements(cls, matrices: Floats, dofs: Ints) -> Self:
        """Blocks of one size, with a row of `dofs` for each."""
        return cls(matrices, dofs, np.arange(0, dofs.size + 1, dofs.shape[1]))

    def subtract(self, x: Floats, y: Floats, rows: Bools, columns: Bools) -> None:
        """Do `y[rows] -= A[rows, columns] @ x[columns]`; x may be y if the masks are disjoint."""
        masks = address(rows), address(columns)
        _check(kernel().subtract_product(self.header, *masks, pointer(x), pointer(y), _width(x)))

    def __matmul__(self, x: Floats) -> Floats:
        """The product with a vector, or with each column of a matrix."""
        y, everything = np.zeros(x.shape), np.ones(len(x), dtype=bool)
        self.subtract(np.ascontiguousarray(x), y, everything, everything)
        return np.negative(y, out=y)


class Elimination:
    """Cholesky factorization of the eliminated dofs of a symmetric `BlockMatrix`.

    Attributes:
        schur: The Schur complement on the kept dofs.
    """

    def __init__(self, matrix: BlockMatrix, centres: Floats, roles: npt.NDArray[np.int8]) -> None:
        """Factorize, dissecting by the blocks' `centres`, of shape (blocks, 3)."""
        self._tree = ctypes.c_void_p()
        self._kernel = kernel()
        kept = roles.tobytes().count(KEPT)
        self.schur = np.empty((kept, kept))
        arrays = pointer(centres), len(roles), address(roles), pointer(self.schur)
        _check(self._kernel.factorize(matrix.header, *arrays, ctypes.byref(self._tree)))

    def forward(self, x: Floats) -> None:
        """Turn loads into L⁻¹ b on the eliminated rows and condensed loads on the kept ones."""
        _check(self._kernel.substitute(self._tree, 0, pointer(x), _width(x)))

    def backward(self, x: Floats) -> None:
        """After `forward`, and with values on the kept rows, solve for the eliminated rows."""
        _check(self._kernel.substitute(self._tree, 1, pointer(x), _width(x)))

    def __del__(self) -> None:
        """Free the factors."""
        if self._tree:
            self._kernel.release(self._tree)


def _width(x: Floats) -> int:
    return 1 if x.ndim == 1 else x.shape[1]


def _check(status: int) -> None:
    if status == _NOT_DEFINITE:
        raise NotDefiniteError
    if status == _NO_MEMORY:
        raise SLODError("A patch does not fit in memory. Use fewer layers or more coarse cells.")
