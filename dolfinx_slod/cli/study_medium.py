"""The coefficient of `dolfinx-slod study`: a file's grid, or a random one."""

import argparse
import hashlib
from pathlib import Path

import numpy as np

import dolfinx_slod as slod
from dolfinx_slod.analysis.grid import checked_grid, value_range, with_contrast
from dolfinx_slod.analysis.random_media import random_medium
from dolfinx_slod.arrays import Floats
from dolfinx_slod.io.grid_formats.limits import require_value_count

#: Formats that hold grey levels, which are no values of a coefficient.
_PICTURES = (".bmp", ".gif", ".jpeg", ".jpg", ".png")
#: The contrast of grey levels and of random values, and the shape of those: as in the paper.
_CONTRAST = 100.0
_SHAPE = (128, 128)


class FileMedium:
    """A grid from a file.

    Attributes:
        contrast: The contrast that it gets by default, if its values are no coefficient.
        record: What it is, for the record of the study.
    """

    def __init__(self, args: argparse.Namespace) -> None:
        """Read it."""
        file = Path(args.files[0])
        options = {name: getattr(args, name) for name in ("shape", "decimal", "field", "dtype")}
        self._grid = grid = checked_grid(slod.read_grid(file, **options))
        low, high = value_range(grid)
        is_mask = low == 0 and np.all((grid == low) | (grid == high) | np.isnan(grid))
        self.contrast = _CONTRAST if is_mask or file.suffix.lower() in _PICTURES else None
        digest = hashlib.sha256(file.read_bytes()).hexdigest()
        self.record: dict[str, object] = {"file": str(file), "sha256": digest, **options}

    def __call__(self, contrast: float | None, _sample: int = 0) -> Floats:
        """Its values at a contrast, or as they are."""
        if contrast is None:
            return self._grid
        low, high = value_range(self._grid)
        print(
            f"The values {low:g} to {high:g} stand for A = {1 / contrast:g} to 1; see --contrast."
        )
        return with_contrast(self._grid, contrast)


class RandomMedium:
    """Seeded random grids, with the attributes of a `FileMedium`."""

    def __init__(self, args: argparse.Namespace) -> None:
        """Refuse a shape that is too large."""
        self._kind = args.random
        self._shape = tuple(args.shape or _SHAPE)
        self._seed = args.seed or 0
        require_value_count(int(np.prod(self._shape, dtype=object)))
        self.contrast: float | None = _CONTRAST
        self.record = {"random": self._kind, "shape": self._shape, "seed": self._seed}

    def __call__(self, contrast: float | None, sample: int = 0) -> Floats:
        """One sample."""
        seed = self._seed + sample
        return checked_grid(random_medium(self._kind, self._shape, contrast or _CONTRAST, seed))


type Medium = FileMedium | RandomMedium
