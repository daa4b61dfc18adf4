"""The product with element matrices, in a form that keeps small terms beside large ones.

An element matrix K has rounding errors of the size of its stiffness. A constant or a rotation
should feel no stiffness, but it feels those errors, and they can drown a true reaction term. So
each element's values u are split into a rigid motion R α and a rest, and

    K u = K (u − R α) + (K R) α,

where the loads K R of the rigid motions are assembled on their own, without the stiffness.
"""

import ctypes
from typing import NamedTuple, Self

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.linalg.kernels import Numbers, address, kernel, number_type

#: Where a constant feels this share of the diagonal, the plain product has less rounding error.
_HELD = 0.1
#: A rotation that feels this share of the diagonal is no rigid motion of the form.
_RESISTED = 1e-3


class Rotations(NamedTuple):
    """The rotations of each element about its first node, in the shape (elements, planes, n).

    Attributes:
        values: Their values at the element's dofs.
        fits: Their pseudo-inverse, which takes values to angles. It need not be exact.
    """

    values: Floats
    fits: Floats

    @classmethod
    def of(cls, values: Floats) -> Self:
        """Fit by least squares."""
        values = np.ascontiguousarray(values)
        inertias = values @ values.swapaxes(1, 2)
        # An interval in space has no inertia about its own axis.
        shifts = 1e-14 * np.einsum("eii->e", inertias)[:, None, None] * np.eye(values.shape[1])
        return cls(values, np.linalg.inv(inertias + shifts) @ values)

    def unless_resisted(self, loads: Numbers, diagonals: Floats) -> Self:
        """Fit no angle where the `loads` of a rotation are as large as the matrix's `diagonals`.

        The components are then no displacement. A rotation would carry the rounding errors of one
        into another, which may be in a far smaller unit.
        """
        felt = np.einsum("eip->ep", np.abs(loads))
        resisted = felt > _RESISTED * np.einsum("epi,ei->ep", np.abs(self.values), diagonals)
        return self._replace(fits=self.fits * ~resisted[:, :, None])


class _Elements(ctypes.Structure):
    """`Elements` in c/relative.c."""

    _fields_ = (
        ("count", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in ("dofs", "matrices", "loads", "plain", "R", "F")),
    )


class RelativeProduct:
    """A sum of element matrices, applied as above."""

    def __init__(
        self,
        matrices: Numbers,
        dofs: Ints,
        components: int,
        rotations: Rotations,
        loads: Numbers | None,
    ) -> None:
        """`loads` is K R, of shape (elements, n, components + planes), or `None` if it is zero."""
        self._dtype = number_type([matrices])
        self._size = int(dofs.max(initial=-1)) + 1
        self._shape = dofs.shape[1], components, rotations.values.shape[1]
        plain = None
        if loads is not None:
            loads = np.ascontiguousarray(loads, self._dtype)
            felt = np.einsum("eim->e", np.abs(loads[:, :, :components]))
            diagonals = np.abs(matrices.diagonal(axis1=1, axis2=2))
            plain = felt > _HELD * np.einsum("ei->e", diagonals)
            rotations = rotations.unless_resisted(loads[:, :, components:], diagonals)
        dofs = np.ascontiguousarray(dofs, np.int32)
        matrices = np.ascontiguousarray(matrices, self._dtype)
        self._alive = dofs, matrices, loads, plain, *rotations
        addresses = (None if array is None else address(array) for array in self._alive)
        self._header = ctypes.byref(_Elements(len(dofs), *addresses))

    def __call__(self, x: Numbers) -> Numbers:
        """The product with a vector."""
        if x.dtype.kind == "c" and self._dtype.kind != "c":
            return self(x.real) + 1j * self(x.imag)
        if x.ndim != 1 or len(x) < self._size:
            raise ValueError(f"An array of shape {x.shape} does not fit {self._size} dofs.")
        x = np.ascontiguousarray(x, self._dtype)
        y = np.zeros(len(x), self._dtype)
        kernel(self._dtype).add_relative_products(*self._shape, self._header, *map(address, (x, y)))
        return y
