"""SciPy's BLAS and LAPACK, as addresses that the C kernels can call, and as calls from Python."""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

#: In the order of `Routines` in c/lapack.c.
_ROUTINES = ("gemm", "syrk", "potrf", "getrf")

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_content = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def routines(prefix: str) -> ctypes.Array[ctypes.c_void_p]:
    """The table of routines for the kernels, with LAPACK's prefix for their type of numbers."""
    addresses = [_address_of(prefix + name) for name in _ROUTINES]
    return (ctypes.c_void_p * len(addresses))(*addresses)


def call(routine: str, dtype: np.dtype[Any], *arguments: str | int | np.ndarray) -> None:
    """Call LAPACK, with all arguments but the last, `info`. Matrices must be in Fortran's order.

    SciPy wraps only some routines, and holds Python's lock while they run.
    """
    integer = ctypes.c_int32 if integer_bits() == 32 else ctypes.c_int64

    def pointer(argument: str | int | np.ndarray) -> Any:
        if isinstance(argument, np.ndarray):
            return argument.ctypes.data
        return argument.encode() if isinstance(argument, str) else ctypes.byref(integer(argument))

    name = ("z" if dtype.kind == "c" else "d") + routine
    info = integer()
    _function(name, len(arguments) + 1)(*map(pointer, arguments), ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} has failed with {info.value}.")


@cache
def integer_bits() -> int:
    """The width of the routines' integers, 32 or 64, which is chosen when SciPy is built.

    LAPACK writes its version over 64 set bits. Narrow integers leave half of them standing.
    """
    version = [ctypes.c_uint64(2**64 - 1) for _ in range(3)]
    _function("ilaver", 3)(*map(ctypes.byref, version))
    return 32 if b"\xff" in bytes(version[0]) else 64


@cache
def _function(routine: str, arguments: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(_address_of(routine))


def _address_of(routine: str) -> int:
    capsule = cython_blas.__pyx_capi__.get(routine) or cython_lapack.__pyx_capi__[routine]
    return int(_capsule_content(capsule, _capsule_name(capsule)))
