"""Coarse cells: their labels, neighbours and owners, and the layout of fine data on them."""
