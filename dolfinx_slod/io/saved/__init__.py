"""Saved spaces: one HDF5 file, whose format docs/api.md describes."""

from dolfinx_slod.io.saved.reading import load
from dolfinx_slod.io.saved.writing import save

__all__ = ["load", "save"]
