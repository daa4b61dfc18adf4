"""The Steklov modes of one size of patch, as numbers."""

from dataclasses import dataclass

from dolfinx_slod.analysis.fits import Fit
from dolfinx_slod.arrays import Floats


@dataclass(frozen=True, eq=False)
class ModeDecay:
    """How the Steklov modes of one patch decay inside it. The arrays have an entry for each mode.

    Attributes:
        eigenvalues: As in `PatchStudy`.
        interior_norms: Likewise.
        interior_bounds: Likewise.
        mode_fit: Likewise.
        resolved_modes: Likewise.
    """

    eigenvalues: Floats
    interior_norms: Floats
    interior_bounds: Floats
    mode_fit: Fit
    resolved_modes: int
