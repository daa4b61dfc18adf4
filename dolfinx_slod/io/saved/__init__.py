"""Saved spaces: one HDF5 file, whose format docs/parallel.md describes."""
