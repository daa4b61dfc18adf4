"""The times and amplitudes of a run, checked."""

from typing import Any

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODTypeError, SLODValueError
from dolfinx_slod.fem.callables import numbers


def checked_times(times: Any) -> Floats:
    """A copy of the times."""
    values = numbers(times, "`times`")
    if values.ndim != 1 or not len(values) or values.dtype.kind == "c":
        raise SLODValueError(
            "`times` must list real times, the initial one first, such as `np.linspace(0, 1, 101)`."
        )
    if not np.isfinite(values).all():
        raise SLODValueError("`times` has NaN or infinite entries. Correct them.")
    if np.any(falls := np.diff(values) <= 0):
        k = int(falls.argmax())
        raise SLODValueError(
            f"`times` must ascend, but {values[k + 1]:g} follows {values[k]:g} at index {k + 1}. "
            "Sort them, and drop repeats."
        )
    return values.copy()


def amplitudes_in_time(given: Any, times: Floats, inputs: int) -> Scalars:
    """A row for each time, with a last column of ones."""
    if given is None:
        return _completed(np.zeros((len(times), inputs)))
    values = numbers(list(map(given, times.tolist())) if callable(given) else given, "`amplitudes`")
    values = values[:, None] if values.ndim == 1 and inputs == 1 else values
    if values.shape != (len(times), inputs):
        raise SLODValueError(
            f"`amplitudes` has the shape {values.shape}, for {len(times)} times and {inputs} "
            f"inputs. Give an array of shape {len(times), inputs}, or a function of t with "
            f"{inputs} values."
        )
    return _completed(values)


def steady_amplitudes(given: Any, inputs: int) -> tuple[Scalars, bool]:
    """A row for each case, with a last column of ones, and whether several cases were asked for."""
    values = np.zeros(inputs) if given is None else np.atleast_1d(numbers(given, "`amplitudes`"))
    if values.ndim > 2 or values.shape[-1] != inputs or not len(np.atleast_2d(values)):
        raise SLODValueError(
            f"`amplitudes` has the shape {values.shape}, and the model has {inputs} inputs. Give "
            f"the shape ({inputs},), or (cases, {inputs}) for several cases."
        )
    return _completed(np.atleast_2d(values)), values.ndim == 2


def require_source(source: Any, arguments: str) -> None:
    """Refuse a source that is no Python function."""
    if source is not None and (not callable(source) or hasattr(source, "ufl_shape")):
        raise SLODTypeError(
            f"`source` must be a Python function of {arguments}, not a {type(source).__name__}. "
            "Make a form or a Function one of the `inputs`."
        )


def _completed(amplitudes: Scalars) -> Scalars:
    if not np.isfinite(amplitudes).all():
        row, column = np.argwhere(~np.isfinite(amplitudes))[0]
        raise SLODValueError(
            f"`amplitudes` is NaN or infinite in row {row}, for input {column}. Correct it."
        )
    return np.column_stack([amplitudes, np.ones(len(amplitudes))])
