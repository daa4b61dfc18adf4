"""Compile the C kernels, with the compiler that DOLFINx needs for its forms, and cache them."""

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from dolfinx_slod.errors import SLODError

_SOURCES = Path(__file__).with_name("c")
_FLAGS = (
    "-std=gnu11",
    "-O3",
    "-fopenmp-simd",
    "-fno-math-errno",
    "-fvisibility=hidden",
    "-fPIC",
    "-shared",
)
_X86_FLAGS = ("-march=native", "-mprefer-vector-width=512")


def load(options: Sequence[str]) -> ctypes.CDLL:
    """The kernels, compiled with these further options, once per machine."""
    features = _processor_features()
    flags = [*_FLAGS, *(_X86_FLAGS if features else ()), *options]
    # Machines that share a cache may differ in all of these.
    recipe = repr((_compiler(), flags, features, platform.machine(), platform.libc_ver())).encode()
    sources = b"".join(path.read_bytes() for path in sorted(_SOURCES.glob("*.[ch]")))
    stem = f"kernels-{_checksum(recipe + sources)}"
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dolfinx_slod"
        folder.mkdir(parents=True, exist_ok=True)
        return ctypes.CDLL(str(_find(folder, stem) or _compile(folder, stem, flags)))
    except (OSError, RuntimeError):  # No usable cache: compile for this process alone.
        with tempfile.TemporaryDirectory() as scratch:
            return ctypes.CDLL(str(_compile(Path(scratch), stem, flags)))


def _compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or "cc")


def _find(folder: Path, stem: str) -> Path | None:
    """A library that is as it was written. Loading one that is cut short kills the process."""
    for path in folder.glob(f"{stem}-*.so"):
        if path.name == _name_for(path, stem):
            return path
    return None


def _compile(folder: Path, stem: str, flags: Sequence[str]) -> Path:
    """Add a library to a folder. Ranks may race here, and the rename shows none half a file."""
    sources = map(str, sorted(_SOURCES.glob("*.c")))
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        fresh = Path(scratch) / "kernels.so"
        command = [*_compiler(), *flags, *sources, "-lm", "-o", str(fresh)]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise SLODError(
                "The patch solver could not be compiled. Install gcc, or name a C compiler "
                f"in the environment variable CC.\n{getattr(error, 'stderr', error)}"
            ) from error
        return fresh.replace(folder / _name_for(fresh, stem))


def _name_for(library: Path, stem: str) -> str:
    """A library's name in the cache, which ends in the checksum of its content."""
    return f"{stem}-{_checksum(library.read_bytes())}.so"


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _processor_features() -> str:
    """The instruction sets of an x86 processor under Linux; empty elsewhere."""
    try:
        with open("/proc/cpuinfo") as lines:
            return next((line for line in lines if line.startswith("flags")), "")
    except OSError:
        return ""
