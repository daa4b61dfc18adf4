"""The terms of a bilinear form, by the derivatives that they take."""

import ufl
from ufl.algorithms import expand_derivatives


def diffusion_terms(a: ufl.Form) -> ufl.Form:
    """The cell terms with the gradient of both the trial and the test function."""
    return _terms(_over_cells(a), order=1)


def reaction_terms(a: ufl.Form) -> ufl.Form:
    """The cell terms with no derivative of the trial or the test function."""
    return _terms(_over_cells(a), order=0)


def with_positive_weights(a: ufl.Form) -> ufl.Form:
    """The form with Gauss's quadrature. Some default rules have a negative weight."""
    integrals = [
        integral.reconstruct(metadata={**integral.metadata(), "quadrature_rule": "Gauss-Jacobi"})
        for integral in a.integrals()
    ]
    return ufl.Form(integrals)


def _over_cells(a: ufl.Form) -> ufl.Form:
    return ufl.Form(a.integrals_by_type("cell"))


def _terms(a: ufl.Form, order: int) -> ufl.Form:
    """Set the derivatives of both arguments to zero, except those of one order."""
    if a.empty():
        return a
    mapping = {}
    for argument in a.arguments():
        derivatives = [argument, ufl.grad(argument), ufl.grad(ufl.grad(argument))]
        for k, derivative in enumerate(derivatives):
            mapping[derivative] = derivative if k == order else ufl.zero(derivative.ufl_shape)
    return ufl.replace(expand_derivatives(a), mapping)
