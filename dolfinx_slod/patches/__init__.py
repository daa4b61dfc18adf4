"""Local problems: a cell's sources, its condensation, and the responses of patches."""
