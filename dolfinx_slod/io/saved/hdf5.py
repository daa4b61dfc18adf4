"""h5py, loaded so that it uses its own HDF5 library.

The DOLFINx wheels make their HDF5 visible to the whole process. h5py's wheel brings another
version, and fails to import if the dynamic linker hands it DOLFINx's. Deep binding makes each
of h5py's modules look in its own dependencies first, which changes nothing where both share one.
"""

import os
import sys

_flags = sys.getdlopenflags()
sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py
finally:
    sys.setdlopenflags(_flags)

__all__ = ["h5py"]
