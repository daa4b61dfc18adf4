"""The file formats behind `read_grid`, one a module."""
