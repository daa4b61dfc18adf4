"""What NumPy's and MATLAB's files have in common: named arrays, of which some are grids."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.io.grid_formats.limits import require_value_count
from dolfinx_slod.io.grid_formats.request import Request, Shape


class Variable(NamedTuple):
    """An array as its header describes it, before any value is read."""

    name: str
    shape: Shape
    type_name: str
    is_real: bool


def choose_variable(variables: Sequence[Variable], request: Request) -> Variable:
    """Return the wanted array. Text and single numbers that are saved beside it are no fields."""
    if not variables:
        raise SLODValueError("The file holds no array. Save the grid in it.")
    grids = [
        variable
        for variable in variables
        if variable.name == request.field or (variable.is_real and math.prod(variable.shape) > 1)
    ]
    candidates = grids or variables
    chosen = candidates[request.choose([variable.name for variable in candidates])]
    require_grid(chosen)
    return chosen


def require_grid(variable: Variable) -> None:
    """Refuse an array that is no grid of real numbers, or is too large."""
    if not variable.is_real:
        raise SLODValueError(
            f"The array holds {variable.type_name}. Save a plain array of real numbers instead."
        )
    if not 1 <= len(variable.shape) <= 3 or min(variable.shape) < 1:
        raise SLODValueError(
            f"The array has shape {variable.shape}. Save one with 1 to 3 axes, none of them empty."
        )
    require_value_count(math.prod(variable.shape))
