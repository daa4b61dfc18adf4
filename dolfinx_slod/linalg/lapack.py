"""SciPy's BLAS and LAPACK, as addresses that the C kernels can call."""

import ctypes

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
    """The table of routines for the kernels: real ones for the prefix "d", complex for "z"."""
    addresses = [_address_of(prefix + name) for name in _ROUTINES]
    return (ctypes.c_void_p * len(addresses))(*addresses)


def integer_bits() -> int:
    """The width of the routines' integers, 32 or 64, which is chosen when SciPy is built.

    LAPACK writes its version over 64 set bits. Narrow integers leave half of them standing.
    """
    version = [ctypes.c_uint64(2**64 - 1) for _ in range(3)]
    ilaver = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(_address_of("ilaver"))
    ilaver(*map(ctypes.byref, version))
    return 32 if b"\xff" in bytes(version[0]) else 64


def _address_of(routine: str) -> int:
    capsule = cython_blas.__pyx_capi__.get(routine) or cython_lapack.__pyx_capi__[routine]
    return int(_capsule_content(capsule, _capsule_name(capsule)))
