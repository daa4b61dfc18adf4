"""The user's Python functions of x, called as `Function.interpolate` calls them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars, describe_point
from dolfinx_slod.errors import SLODValueError


def padded(points: Floats) -> Floats:
    """Points of shape (count, axes) as an array (3, count) that nobody can change."""
    x = np.zeros((3, len(points)))
    x[: points.shape[1]] = points.T
    x.flags.writeable = False
    return x


def numbers(given: Any, name: str, complex_numbers: bool) -> Scalars:
    """An array of real numbers, or of complex ones if those are allowed, or a refusal."""
    if np.ma.is_masked(given):
        raise SLODValueError(f"{name} has masked entries. Fill them in, as by interpolation.")
    try:
        values = np.asarray(given)
    except ValueError as error:
        raise SLODValueError(f"{name} must give an array, with rows of one length.") from error
    if values.dtype.kind not in "biufc"[: 4 + complex_numbers]:
        raise SLODValueError(
            f"{name} must give numbers, and real ones unless PETSc is complex, not {values.dtype}."
        )
    return values.astype(np.result_type(values, float), copy=False)


def evaluated(
    function: Callable[[Floats], Any], x: Floats, components: int, name: str, complex_numbers: bool
) -> Scalars:
    """Its checked values at some points, component after component within each point."""
    values = numbers(function(x), name, complex_numbers)
    shape = components, x.shape[1]
    if values.shape not in (shape, shape[1:] if components == 1 else shape, ()):
        raise SLODValueError(
            f"{name} gave the shape {values.shape} for x of shape {x.shape}. As for "
            f"`Function.interpolate`, it must give {shape[1:] if components == 1 else shape}."
        )
    values = values.T.ravel() if values.ndim else np.full(components * x.shape[1], values)
    if not np.isfinite(values.sum()):
        point = x[:, np.argmin(np.isfinite(values)) // components]
        raise SLODValueError(f"{name} is NaN or infinite at {describe_point(point)}. Correct it.")
    return values
