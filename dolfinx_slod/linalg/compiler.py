"""Compile and load the C kernels, with the compiler that DOLFINx needs for its forms."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

from dolfinx_slod.errors import SLODError

_SOURCES = [Path(__file__).with_name(name) for name in ("elimination.c", "loops.c")]
_NOTHING = ctypes.c_char * 0
_FLAGS = ("-std=gnu11", "-O3", "-fopenmp-simd", "-fPIC", "-shared")


@cache
def kernel() -> ctypes.CDLL:
    """The loaded kernel. It is compiled once per machine and kept in the user's cache."""
    features = _processor_features()  # Machines that share a cache may differ in these.
    flags = (*_FLAGS, "-march=native", "-mprefer-vector-width=512") if features else _FLAGS
    digest = hashlib.sha256(
        b"".join(map(Path.read_bytes, _SOURCES)) + repr((flags, features)).encode()
    ).hexdigest()[:16]
    name = f"kernels-{platform.machine()}-{digest}.so"
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_slod"
        folder.mkdir(parents=True, exist_ok=True)
        library = _load(folder / name, flags)
    except (OSError, RuntimeError):  # No usable cache: compile for this process alone.
        with tempfile.TemporaryDirectory() as scratch:
            library = _load(Path(scratch) / name, flags)

    array, integer = ctypes.c_void_p, ctypes.c_int
    library.bind_lapack.argtypes = [array] * 4
    library.release.argtypes = [array]
    library.factorize.argtypes = [array, array, integer, array, array, array]
    library.substitute.argtypes = [array, integer, array, integer]
    library.subtract_product.argtypes = [array] * 5 + [integer]
    library.number.argtypes = [array, ctypes.c_int64, array, array]
    library.number.restype = ctypes.c_int64
    library.digest.argtypes, library.digest.restype = [array, ctypes.c_int64], ctypes.c_uint64
    library.multiply_diagonal.argtypes = [integer, array, array, array, integer, array, array]
    blas = (_routine(cython_blas, routine) for routine in ("dtrsm", "dsyrk", "dgemm"))
    library.bind_lapack(_routine(cython_lapack, "dpotrf"), *blas)
    return library


def address(array: np.ndarray) -> int:
    """Quicker than `array.ctypes.data`, and refuses an array that is not C-contiguous."""
    return ctypes.addressof(_NOTHING.from_buffer(array))


def pointer(array: np.ndarray) -> int:
    """The address of an array that the kernels read as doubles."""
    if array.dtype != np.float64:
        raise TypeError("The kernels take arrays of float64.")
    return address(array)


def _processor_features() -> str:
    """The instruction sets of an x86 processor under Linux; empty elsewhere."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return ""


def _load(target: Path, flags: tuple[str, ...]) -> ctypes.CDLL:
    if not target.exists():
        # Ranks may race here; the rename makes sure that none sees half a file.
        with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
            fresh = Path(scratch) / target.name
            compiler = shlex.split(os.environ.get("CC") or "cc")
            command = [*compiler, *flags, *map(str, _SOURCES), "-o", str(fresh)]
            try:
                subprocess.run(command, check=True, capture_output=True, text=True)
            except (OSError, subprocess.CalledProcessError) as error:
                raise SLODError(
                    "The patch solver could not be compiled. Install gcc, or name a C compiler "
                    f"in the environment variable CC.\n{getattr(error, 'stderr', error)}"
                ) from error
            fresh.replace(target)
    return ctypes.CDLL(str(target))


def _routine(module: ModuleType, routine: str) -> int:
    """Address of a routine in SciPy's Cython interface to BLAS and LAPACK."""
    capsule, api = module.__pyx_capi__[routine], ctypes.pythonapi
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    content = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    return int(content(("PyCapsule_GetPointer", api))(capsule, name(capsule)))
