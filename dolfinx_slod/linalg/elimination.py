"""Nested elimination of a sum of dense blocks: the one solver behind cells and patches.

For a coarse cell the blocks are element matrices; for a patch they are condensed cells.
Everything here may be called from several threads at once.
"""

import ctypes
from collections.abc import Callable
from functools import partial
from operator import attrgetter

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Floats
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.blocks import BlockMatrix
from dolfinx_slod.linalg.kernels import (
    COMPLEX,
    NOT_DEFINITE,
    Numbers,
    address,
    check,
    columns_of,
    kernel,
    require_countable,
)

#: What happens to a dof: solved for, left in the Schur complement, or held at zero.
ELIMINATED, KEPT, FIXED = range(3)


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


class Elimination:
    """The factorization A_II = L U of the eliminated dofs I of a `BlockMatrix`.

    A real, symmetric and positive definite matrix takes Cholesky's, where U = Lᵀ. Any other takes
    LU, with partial pivoting among the dofs that are eliminated together. Those may sit on a
    resonance, so a pivot below 1.5e-8 times its dof's scale is raised to that size. The result
    is then exact for a matrix that differs by as much, and LU never fails. A pivot that is small
    only by contrast, as in a stiff, floating inclusion, is left as it is.

    Attributes:
        schur: The Schur complement A_KK − A_KI A_II⁻¹ A_IK on the kept dofs K.
        raised: How many pivots were raised.
    """

    # Python code in a finalizer would swallow a Ctrl-C that arrives there, so this one has none.
    __del__ = property(attrgetter("_release"))
    _release: Callable[[], object] = int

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
        self._release = partial(self._kernel.release, self._tree)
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
        if status == NOT_DEFINITE:
            raise NotDefiniteError
        check(status)
        self.raised = raised.value

    @property
    def nbytes(self) -> int:
        """The memory of the factors."""
        return int(self._kernel.footprint(self._tree))

    def forward(self, x: Numbers, transposed: bool = False) -> None:
        """Turn loads b into L⁻¹ b_I on the eliminated rows, and condensed loads on the kept ones.

        With `transposed`, do so for Aᵀ = Uᵀ Lᵀ, which is not conjugated. If that turns c into y,
        and the plain step turns b into x, then y_Iᵀ x_I = c_Iᵀ A_II⁻¹ b_I.
        """
        width = columns_of(x, self._dtype, self._size, written=True)
        check(self._kernel.forward(self._tree, bool(transposed), address(x), width))

    def backward(self, x: Numbers) -> None:
        """After `forward`, and with values on the kept rows, solve for the eliminated rows."""
        width = columns_of(x, self._dtype, self._size, written=True)
        check(self._kernel.backward(self._tree, address(x), width))


def _pivot_scales(matrix: BlockMatrix, roles: npt.NDArray[np.int8], given: Floats | None) -> Floats:
    """A positive scale for each dof. Fixed columns are left out, as they may have other units."""
    scales = matrix.row_moduli(roles != FIXED) if given is None else np.asarray(given, np.float64)
    if scales.shape != roles.shape:
        raise ValueError("Each dof needs a scale.")
    for_empty_rows = scales.max(initial=0) or 1.0
    return np.where(scales > 0, scales, for_empty_rows)
