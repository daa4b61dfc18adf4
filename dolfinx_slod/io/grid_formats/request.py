"""What the caller of `read_grid` has said about a file, and the choice among its fields."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dolfinx_slod.errors import SLODValueError, SLODWarning

type Shape = tuple[int, ...]

# A message lists at most this many fields: a table may have thousands of columns.
_MAX_LISTED = 40
_READERS = str(Path(__file__).parents[1])


@dataclass(frozen=True)
class Request:
    """The checked arguments of `read_grid`."""

    file: Path
    shape: Shape | None
    decimal: str | None
    field: str | int | None
    dtype: np.dtype | None

    @property
    def suffix(self) -> str:
        """The suffix that names the format, in lower case and without `.gz`."""
        return Path(self.file.name.lower().removesuffix(".gz")).suffix

    @property
    def cells(self) -> int | None:
        """The number of values that `shape` asks for."""
        return None if self.shape is None else math.prod(self.shape)

    def choose(self, names: Sequence[str], remark: str = "") -> int:
        """Return the position of the wanted field among `names`, or list them in a refusal."""
        if list(names) == [""]:
            self.require_no_field()
        if self.field is None:
            matches = list(range(len(names)))
        elif isinstance(self.field, int):
            matches = [self.field] if self.field < len(names) else []
        else:
            exact = [i for i, name in enumerate(names) if name == self.field]
            folded = [i for i, name in enumerate(names) if name.lower() == self.field.lower()]
            matches = exact or folded
        if len(matches) == 1:
            return matches[0]

        if self.field is None:
            cause = f"The file holds {len(names)} fields"
        else:
            cause = f"The file has {'more than one' if matches else 'no'} field {self.field!r}"
        listed = ", ".join(map(repr, names[:_MAX_LISTED]))
        if len(names) > _MAX_LISTED:
            listed += ", ..."
        raise SLODValueError(
            f"{cause}. Set `field` to one of {listed}, or to its position from 0. {remark}".strip()
        )

    def require_no_field(self) -> None:
        """Refuse a choice of field where there is nothing to choose from."""
        if self.field not in (None, 0):
            raise SLODValueError(
                f"The file holds one grid without a name, so it has no field {self.field!r}. "
                "Leave `field` out."
            )

    def warn(self, message: str) -> None:
        """Tell the caller that the file may mean something else than what is returned."""
        warnings.warn(f"{self.file}: {message}", SLODWarning, skip_file_prefixes=(_READERS,))


def grid_shape(nx: int, ny: int, nz: int) -> Shape:
    """Return the shape of the array for the cell counts in a file. One layer is a 2D grid."""
    return (ny, nx) if nz == 1 else (nz, ny, nx)


def same_grid(first: Shape, second: Shape) -> bool:
    """Tell whether two shapes are equal, but for further axes of length 1 in one of them."""
    if len(first) == len(second):
        return first == second
    return [size for size in first if size > 1] == [size for size in second if size > 1]
