"""Eigenpairs and ground states: in a coarse space where that pays, and else by factorization."""
