"""What the study of one patch finds, with its tables and its plot."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_slod.analysis.fits import Fit, fit_modes, fit_sigma
from dolfinx_slod.analysis.plots import Panels
from dolfinx_slod.analysis.tables import Table, write_tables
from dolfinx_slod.arrays import Floats, Ints, describe_point
from dolfinx_slod.errors import warn
from dolfinx_slod.fem.types import Function

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class PatchStudy:
    """What `analyze_patch` finds. It is the same on all ranks, except for `cells`.

    The *interior* of the largest patch is its part within ⌊ℓ/2⌋ layers of the centre. Π_H is the
    projection onto the sources, so for constant ones it takes the coarse-cell averages.

    Attributes:
        dimension: The dimension d of the mesh.
        eigenvalues: The Steklov eigenvalues λ_k of the largest patch, ascending: all, or the
            first `count`.
        interior_norms: For each mode ψ_k, the L² norm of Π_H ψ_k on the interior (assumption
            7.1). The modes of a multiple eigenvalue share the root mean square, which no choice
            of basis changes.
        layers: The numbers of layers 1, ..., ℓ.
        sigma: For each, the paper's σ_T: the smallest singular value of Π_H from the patch's
            harmonic functions, in H¹, to L². It is 0 where it falls to rounding error, at 1e-14
            of the largest singular value.
        singular_values: Those of the restriction of the largest patch's harmonic functions to
            its interior, from energy to energy. They descend from below 1 to rounding error.
        modes: The ψ_k, orthonormal on the rim and zero at the dofs off the patch. The sequence
            makes a new Function at each access: index it on all ranks together.
        cells: The local indices of the largest patch's fine cells that this rank owns.
        centre: The centre of mass of the central coarse cell.
        resolved_modes: How many modes the fine mesh resolves, with six dofs along a wavelength.
        resolved_layers: Up to how many layers it resolves a mode for each source, and so σ.
    """

    dimension: int
    eigenvalues: Floats
    interior_norms: Floats
    layers: Ints
    sigma: Floats
    singular_values: Floats
    modes: Sequence[Function]
    cells: Ints
    centre: Floats
    resolved_modes: int
    resolved_layers: int
    _comm: MPI.Comm

    def __repr__(self) -> str:
        sigma = ", ".join(f"{value:.2e}" for value in self.sigma)
        return (
            f"<PatchStudy in {self.dimension}D around {describe_point(self.centre)}: "
            f"sigma [{sigma}], sigma_rate {self.sigma_fit}, mode_rate {self.mode_fit}>"
        )

    @property
    def mode_fit(self) -> Fit:
        """The fit of C exp(−c k^(1/(d−1))) to the largest interior norm from mode k on."""
        return fit_modes(self.interior_norms, self.dimension, self.resolved_modes)

    @property
    def sigma_fit(self) -> Fit:
        """The fit of C exp(−c ℓ^(d/(d−1))) to `sigma`."""
        return fit_sigma(self.layers, self.sigma, self.dimension, self.resolved_layers)

    @property
    def mode_rate(self) -> float:
        """The c of `mode_fit`, with a `SLODWarning` if the mesh does not resolve it."""
        fit = self.mode_fit
        if not fit.resolved:
            warn(
                f"mode_rate is fitted to {fit.points} modes, of which the mesh resolves "
                f"{self.resolved_modes}, so it changes with the mesh. Pass `count` to fit fewer, "
                "or refine the mesh."
            )
        return fit.rate

    @property
    def sigma_rate(self) -> float:
        """The c of `sigma_fit`, or NaN, with a `SLODWarning` if the mesh does not resolve it."""
        fit = self.sigma_fit
        if not fit.resolved:
            warn(
                f"The mesh does not resolve σ from layers={self.resolved_layers + 1} on, so "
                "sigma_rate changes with the mesh. Use more fine cells in a coarse cell, or fewer "
                "`layers`."
            )
        return fit.rate

    def write_csv(self, directory: str | os.PathLike[str]) -> None:
        """Write `modes.csv`, `sigma.csv`, `singular_values.csv` and `fits.csv`. Collective."""
        fits = {"modes": self.mode_fit, "sigma": self.sigma_fit}
        numbers = ("rate", "constant", "power", "r_squared", "points", "resolved")
        tables: dict[str, Table] = {
            "modes.csv": {
                "k": np.arange(len(self.eigenvalues)),
                "eigenvalue": self.eigenvalues,
                "interior_norm": self.interior_norms,
            },
            "sigma.csv": {"layers": self.layers, "sigma": self.sigma},
            "singular_values.csv": {
                "k": np.arange(len(self.singular_values)),
                "singular_value": self.singular_values,
            },
            "fits.csv": {
                "fit": list(fits),
                **{name: [getattr(fit, name) for fit in fits.values()] for name in numbers},
            },
        }
        write_tables(self._comm, directory, tables)

    def plot(self, figure: "Figure | None" = None, *, label: str | None = None) -> "Figure":
        """Draw the eigenvalues, the decay inside, and σ side by side. Not collective.

        Args:
            figure: The result of an earlier call, to compare studies; or an empty figure. The
                default is a new one of pyplot's.
            label: This study's name in the legend.
        """
        panels = Panels(figure)
        panels.eigenvalues(self.eigenvalues)
        panels.interior_norms(self.interior_norms, self.resolved_modes)
        panels.singular_values(self.singular_values[: len(self.eigenvalues)])
        panels.sigma(self.layers, self.sigma, self.resolved_layers, label)
        panels.fits(self.mode_fit, self.sigma_fit, self.layers)
        return panels.figure
