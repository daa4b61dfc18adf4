"""The study of one patch for many coefficients, shared among the ranks."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np

from dolfinx_slod.analysis.fits import Fit
from dolfinx_slod.analysis.one_patch import Request, study_patch
from dolfinx_slod.analysis.patch_study import PatchStudy
from dolfinx_slod.analysis.plots import Panels
from dolfinx_slod.analysis.tables import Table, write_tables
from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import SLODValueError, collective, warn
from dolfinx_slod.fem.discretization import Discretization

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The lower edge of a band, its median and its upper edge, by their names in the tables.
_QUANTILES = {"q10": 0.1, "median": 0.5, "q90": 0.9}


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleStudy:
    """What `analyze_ensemble` finds. It is the same on all ranks.

    An array has a row for each sample, as in its `PatchStudy`, cut to the shortest.

    Attributes:
        eigenvalues: The Steklov eigenvalues.
        interior_norms: The interior norms of the modes.
        singular_values: Those of the restriction to the interior.
        sigma: σ_T for each of the `layers`.
        layers: The numbers of layers 1, ..., ℓ.
        mode_fits: The `mode_fit` of each sample.
        sigma_fits: Its `sigma_fit`.
    """

    eigenvalues: Floats
    interior_norms: Floats
    singular_values: Floats
    sigma: Floats
    layers: Ints
    mode_fits: tuple[Fit, ...]
    sigma_fits: tuple[Fit, ...]
    _resolved_modes: int
    _resolved_layers: int
    _comm: MPI.Comm

    def __repr__(self) -> str:
        medians = ", ".join(f"{value:.2e}" for value in np.median(self.sigma, axis=0))
        return f"<EnsembleStudy of {len(self.sigma)} samples: median sigma [{medians}]>"

    def write_csv(self, directory: str | os.PathLike[str]) -> None:
        """Write each array's quantiles of 10, 50 and 90%, and each sample's fits. Collective."""
        tables: dict[str, Table] = {}
        for name in ("eigenvalues", "interior_norms", "singular_values"):
            rows = getattr(self, name)
            tables[f"ensemble_{name}.csv"] = {"k": np.arange(rows.shape[1]), **_quantiles(rows)}
        tables["ensemble_sigma.csv"] = {"layers": self.layers, **_quantiles(self.sigma)}

        columns = {"sample": list(range(len(self.sigma)))}
        for kind, fits in (("mode", self.mode_fits), ("sigma", self.sigma_fits)):
            for number in ("rate", "r_squared", "resolved"):
                columns[f"{kind}_{number}"] = [getattr(fit, number) for fit in fits]
        tables["ensemble_fits.csv"] = columns
        write_tables(self._comm, directory, tables)

    def plot(self, figure: "Figure | None" = None, *, label: str | None = None) -> "Figure":
        """As `PatchStudy.plot`, with the medians, and bands from 10 to 90%. Not collective."""
        panels = Panels(figure)
        median, band = _median_and_band(self.eigenvalues)
        panels.eigenvalues(median, band)
        median, band = _median_and_band(self.interior_norms)
        panels.interior_norms(median, self._resolved_modes, band)
        median, band = _median_and_band(self.singular_values[:, : self.eigenvalues.shape[1]])
        panels.singular_values(median, band)
        median, band = _median_and_band(self.sigma)
        panels.sigma(self.layers, median, self._resolved_layers, label, band)
        return panels.figure


def study_ensemble(
    comm: MPI.Comm, fine: Discretization, draw: Callable[[int], object], size: int, request: Request
) -> EnsembleStudy:
    """Deal out the samples if each rank has a mesh of its own; else all take each. Collective."""

    def study(sample: int) -> tuple[int, PatchStudy]:
        with collective(fine.comm):
            draw(sample)
        fingerprint = hash(tuple(fine.comm.allgather(fine.digest())))
        result = study_patch(fine, request)
        return fingerprint, replace(result, modes=(), _comm=MPI.COMM_SELF)  # Only numbers travel.

    with collective(comm):
        if fine.comm.size not in (1, comm.size):
            raise SLODValueError(
                f"The mesh lies on {fine.comm.size} ranks, and `comm` has {comm.size}. Make the "
                "mesh on MPI.COMM_SELF, so that the ranks share the samples."
            )
    if fine.comm.size > 1:
        found = {sample: study(sample) for sample in range(size)}
    else:
        with collective(comm):
            own = {sample: study(sample) for sample in range(comm.rank, size, comm.size)}
        found = {sample: item for part in comm.allgather(own) for sample, item in part.items()}

    distinct = len({fingerprint for fingerprint, _ in found.values()})
    if distinct < size:
        warn(
            f"Only {distinct} of the {size} samples differ. `draw(i)` must change the coefficient "
            "of `a` in place, and depend on i alone, as with `np.random.default_rng(i)`."
        )
    return _joined(comm, [found[sample][1] for sample in range(size)])


def _joined(comm: MPI.Comm, studies: Sequence[PatchStudy]) -> EnsembleStudy:
    return EnsembleStudy(
        eigenvalues=_stacked([study.eigenvalues for study in studies]),
        interior_norms=_stacked([study.interior_norms for study in studies]),
        singular_values=_stacked([study.singular_values for study in studies]),
        sigma=_stacked([study.sigma for study in studies]),
        layers=studies[0].layers,
        mode_fits=tuple(study.mode_fit for study in studies),
        sigma_fits=tuple(study.sigma_fit for study in studies),
        _resolved_modes=min(study.resolved_modes for study in studies),
        _resolved_layers=min(study.resolved_layers for study in studies),
        _comm=comm,
    )


def _stacked(rows: Sequence[Floats]) -> Floats:
    shortest = min(map(len, rows))
    return np.array([row[:shortest] for row in rows])


def _quantiles(rows: Floats) -> dict[str, Floats]:
    return {name: np.quantile(rows, share, axis=0) for name, share in _QUANTILES.items()}


def _median_and_band(rows: Floats) -> tuple[Floats, Floats]:
    low, median, high = _quantiles(rows).values()
    return median, np.array([low, high])
