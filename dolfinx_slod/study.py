"""How fast one patch localizes: its Steklov modes, their decay, and σ against the layers."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from scipy.linalg import svdvals

from dolfinx_slod.arrays import GENERIC_DIRECTION, Floats, Ints
from dolfinx_slod.construct.feasibility import require_steklov_modes
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.pipeline import prepare
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.errors import SLODError, SLODValueError, collective, require_integer
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.geometry import Geometry
from dolfinx_slod.linalg.eigensolver import dense_steklov_modes
from dolfinx_slod.methods.harmonics import orthonormalize, rim_mass
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.partition.labels import Coarse
from dolfinx_slod.patches.loop import PatchLoop
from dolfinx_slod.patches.responses import Patch
from dolfinx_slod.resources import blas_threads, require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["PatchStudy", "analyze_patch"]

#: Eigenvalues that differ by less than this share are one multiple eigenvalue.
_MULTIPLE = 1e-8
#: Values below this share of the largest are rounding error.
_ROUNDING = 1e-14
#: Fits leave out values below this share of the largest, to stay clear of rounding error.
_FIT_FLOOR = 1e-12


@dataclass(frozen=True, eq=False)
class PatchStudy:
    """What `analyze_patch` finds. It is the same on all ranks.

    Attributes:
        dimension: The dimension d of the mesh.
        eigenvalues: All Steklov eigenvalues λ_k of the largest patch, ascending.
        interior_norms: For each mode ψ_k, normalized in L² on the rim, the L² norm of its
            coarse-cell averages within ⌊ℓ/2⌋ layers of the centre (assumption 7.1). The modes
            of a multiple eigenvalue share the root mean square, which no choice of basis changes.
        layers: The numbers of layers 1, ..., ℓ.
        sigma: For each, the paper's σ_T: the smallest singular value of the map from the
            patch's harmonic functions, in H¹, to their cell averages, in L². It is 0 where
            it falls to rounding error, at 1e-14 of the largest singular value.
    """

    dimension: int
    eigenvalues: Floats = field(repr=False)
    interior_norms: Floats = field(repr=False)
    layers: Ints
    sigma: Floats
    _comm: MPI.Comm = field(repr=False)

    @property
    def mode_rate(self) -> float:
        """The c of a fit C exp(-c k^(1/(d-1))) to the largest interior norm from mode k on."""
        bounds = np.maximum.accumulate(self.interior_norms[::-1])[::-1]
        return _rate(np.arange(len(bounds)) ** (1 / (self.dimension - 1)), bounds)

    @property
    def sigma_rate(self) -> float:
        """The c of a fit C exp(-c ℓ^(d/(d-1))) to `sigma`; NaN with fewer than two values."""
        return _rate(self.layers ** (self.dimension / (self.dimension - 1)), self.sigma)

    def write_csv(self, directory: str | os.PathLike[str]) -> None:
        """Write `modes.csv` and `sigma.csv` into a directory, from rank 0. Collective."""
        modes = np.arange(len(self.eigenvalues)), self.eigenvalues, self.interior_norms
        tables = [
            ("modes.csv", "k,eigenvalue,interior_norm", np.column_stack(modes)),
            ("sigma.csv", "layers,sigma", np.column_stack([self.layers, self.sigma])),
        ]
        with collective(self._comm):
            if self._comm.rank == 0:
                try:
                    Path(directory).mkdir(parents=True, exist_ok=True)
                    for name, header, rows in tables:
                        path = Path(directory, name)
                        np.savetxt(path, rows, "%.17g", ",", header=header, comments="")
                except OSError as error:
                    raise SLODError(
                        f"Cannot write to {directory}: {error.strerror}. Choose another directory."
                    ) from error

    def plot(self, figure: "Figure | None" = None, *, label: str | None = None) -> "Figure":
        """Draw the eigenvalues, the interior norms and σ side by side. Not collective.

        Args:
            figure: The result of an earlier call, to compare studies; or an empty figure.
            label: This study's name in the legend.
        """
        try:
            from matplotlib.figure import Figure
        except ImportError as error:
            raise SLODError("Plots need matplotlib. Install it, or use `write_csv`.") from error
        if figure is None:
            figure = Figure(figsize=(11, 3.4), layout="constrained")
        if not isinstance(figure, Figure) or len(figure.axes) not in (0, 3):
            raise SLODValueError("`figure` must be an empty Figure, or one that `plot` returned.")
        spectrum, decay, sigma = figure.axes or figure.subplots(1, 3)
        for axes, values in ((spectrum, self.eigenvalues), (decay, self.interior_norms)):
            shown = np.flatnonzero(values > _ROUNDING * values.max())
            axes.semilogy(shown, values[shown], ".", markersize=3)
            axes.set_xlabel("mode $k$")
        sigma.plot(self.layers, np.where(self.sigma > 0, self.sigma, np.nan), "o-", label=label)
        spectrum.set_title(r"Steklov eigenvalue $\lambda_k$")
        decay.set_title(r"Interior norm of $\Pi_H \psi_k$")
        sigma.set(title=r"$\sigma_T$", xlabel=r"layers $\ell$")
        sigma.locator_params(axis="x", integer=True)
        if self.sigma.any():
            sigma.set_yscale("log")
        if label is not None:
            sigma.legend()
        return figure


def analyze_patch(
    a: ufl.Form,
    *,
    bcs: Iterable[fem.DirichletBC] | None = (),
    coarse: Coarse,
    layers: int,
    point: npt.ArrayLike | None = None,
) -> PatchStudy:
    """Study the patches of 1 to `layers` layers around one coarse cell. Collective.

    They are the patches of a `SLODSpace`. Their Steklov boundary is the rim that they share with
    the rest of the mesh; on the domain's boundary they keep the conditions of the problem. One
    rank solves them, with dense matrices as large as the rim.

    Args:
        a: A bilinear form in 2D or 3D, as for `SLODSpace`.
        bcs: Dirichlet conditions.
        coarse: The coarse cells, as for `SLODSpace`.
        layers: The layers ℓ of the largest patch, which must not be the whole mesh.
        point: Selects the coarse cell with the nearest centre. The default is the middle of
            the bounding box.

    Raises:
        SLODError: For a problem that `SLODSpace` refuses, or a patch without a rim.
    """
    fine = Discretization(a, bcs)
    comm, dimension = fine.comm, fine.space.mesh.topology.dim
    with collective(comm):
        layers, target = require_integer("layers", layers), _checked_point(fine.geometry, point)
    if dimension == 1:
        raise SLODValueError("In 1D σ is zero from one layer on. Study a mesh in 2D or 3D.")
    with blas_threads():
        setting, _ = prepare(fine, coarse, Options())
        require_steklov_modes(setting.operator.traits, "a study", "Leave out those terms.")
        cells = setting.layout.coarse
        centre = int(np.argmin(np.linalg.norm(cells.centres - comm.bcast(target), axis=1)))
        patches = _patches(setting, centre, layers)
        with collective(comm):
            found = (_spectrum(patches[-1]), list(map(_sigma, patches))) if patches else None
    (values, norms), sigma = comm.bcast(found, root=cells.owners[centre])
    return PatchStudy(dimension, values, norms, np.arange(1, layers + 1), np.array(sigma), comm)


def _checked_point(geometry: Geometry, point: npt.ArrayLike | None) -> Floats:
    """The point, moved a little so that rounding does not choose between two cells."""
    low, high, slack = geometry.low, geometry.high, 1e-9 * geometry.extent
    x = (low + high) / 2 if point is None else np.asarray(point)
    usable = x.shape == low.shape and x.dtype.kind in "iuf"
    if not (usable and np.all((low - slack <= x) & (x <= high + slack))):
        raise SLODValueError(
            f"`point` must be {len(low)} coordinates between {low} and {high}, not {point!r}."
        )
    return x + slack * GENERIC_DIRECTION[: len(low)]


def _patches(setting: Setting, centre: int, layers: int) -> list[Patch]:
    """The patches of 1 to `layers` layers on the centre's owner, and none elsewhere."""
    cells = setting.layout
    everything = neighbourhoods(cells.graph, np.array([centre]), np.array([cells.coarse.count]))
    if layers > (most := int(everything.data.max()) - 2):
        allowed = f"Allowed here is at most {most}; smaller" if most > 0 else "Smaller"
        raise SLODValueError(
            f"With layers={layers} the patch is the whole mesh, and has no rim. {allowed} "
            "coarse cells leave room for more."
        )
    sizes = np.arange(1, layers + 1 if cells.coarse.owners[centre] == cells.comm.rank else 1)
    reach = neighbourhoods(cells.graph, np.full(len(sizes), centre), sizes)
    patches = list(PatchLoop(setting.condenser(norms=True, facets=True, springs=False), reach))
    needed = max((8 * len(p.rim) * (3 * len(p.dofs) + 8 * len(p.rim)) for p in patches), default=0)
    require_memory(cells.comm, needed, "Use fewer `layers`, or fewer fine cells per coarse cell.")
    with collective(cells.comm):
        if not all(len(patch.rim) for patch in patches):
            raise SLODValueError(
                "Dirichlet conditions hold the whole rim of a patch, so it has no Steklov modes. "
                "Choose another `point`, or fewer `layers`."
            )
    return patches


def _averages(patch: Patch, traces: Floats) -> Floats:
    """Cell averages of the harmonic extensions of rim values, in an L²-orthonormal basis."""
    return patch.respond().fluxes.T @ traces / np.sqrt(patch.volumes)[:, None]


def _spectrum(patch: Patch) -> tuple[Floats, Floats]:
    """The eigenvalues, and the interior norms of the averaged modes."""
    mass = rim_mass(patch)
    count = np.count_nonzero(mass.diagonal() > _ROUNDING * mass.max())
    values, modes = dense_steklov_modes(patch.eliminate(keep_rim=True).schur, mass, int(count))
    inner = _averages(patch, modes)[patch.distances <= patch.distances.max() // 2]
    squares = (inner**2).sum(axis=0) / np.einsum("ik,ik->k", modes, mass @ modes)
    values[values < _ROUNDING * values[-1]] = 0
    groups = np.cumsum(np.diff(values, prepend=values[0]) > _MULTIPLE * values)
    return values, np.sqrt(np.bincount(groups, squares) / np.bincount(groups))[groups]


def _sigma(patch: Patch) -> float:
    """The smallest singular value of the cell averages of the harmonic functions."""
    if len(patch.rim) < patch.source_count:
        return 0.0  # Some source is orthogonal to all the harmonic functions.
    values = svdvals(_averages(patch, orthonormalize(patch, np.eye(len(patch.rim)))))
    return float(values[-1]) if values[-1] > _ROUNDING * values[0] else 0.0


def _rate(x: np.ndarray, values: Floats) -> float:
    """Minus the slope of the least-squares line through the logarithms."""
    kept = values > _FIT_FLOOR * values.max()
    return -float(np.polyfit(x[kept], np.log(values[kept]), 1)[0]) if kept.sum() > 1 else np.nan
