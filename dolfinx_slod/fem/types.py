"""The types of DOLFINx and UFL that signatures outside this package name."""

from dolfinx.fem import DirichletBC, Function
from ufl import Form

__all__ = ["DirichletBC", "Form", "Function"]
