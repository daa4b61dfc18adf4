"""The public face of periodic media."""

from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.construct.feasibility import patch_entries
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.pipeline import prepare
from dolfinx_slod.errors import SLODValueError, collective, require_integer
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.periodic.collocation import collocate
from dolfinx_slod.periodic.kinds import TranslatedBasis
from dolfinx_slod.periodic.tiling import Tiling
from dolfinx_slod.resources import blas_threads, require_memory

#: Cells whose energies are computed in one product.
_BATCH = 4096


class PeriodicSpace:
    """SLOD on a box that repeats one period cell, without a mesh of the whole (remark B.1).

    It solves scalar problems with zero values on the box's boundary, by collocation, for
    sources that are constant on the coarse cells. Under MPI the ranks share the patches, and
    each then holds the whole coarse problem.

    Args:
        a: The form on a mesh of one period, with dx terms alone. The mesh's bounding box is
            the period, and the nodes on its opposite faces must match.
        repeats: Periods along x, y and z, or one number for all axes.
        coarse: Coarse cells along each axis, likewise. It must divide `repeats`.
        layers: The oversampling ℓ.
        progress: Show a progress bar; `None` shows it on terminals and in notebooks.
    """

    def __init__(
        self,
        a: ufl.Form,
        repeats: int | Sequence[int],
        *,
        coarse: int | Sequence[int],
        layers: int = 2,
        progress: bool | None = None,
    ) -> None:
        """Solve the distinct patches."""
        fine, layers = Discretization(a, ()), require_integer("layers", layers)
        dimension = len(fine.geometry.low)
        self._repeats = _per_axis("repeats", repeats, dimension)
        shape = _per_axis("coarse", coarse, dimension)
        if np.any(self._repeats % shape):
            raise SLODValueError(
                f"`coarse` must divide `repeats`, and {coarse} does not divide {repeats}."
            )
        cell_terms = all(integral.integral_type() == "cell" for integral in a.integrals())
        if fine.components > 1 or not cell_terms or fine.space.mesh.topology.dim < dimension:
            raise SLODValueError(
                "PeriodicSpace takes scalar forms with dx terms alone, on a mesh of full "
                "dimension. For others, mesh the whole domain and use SLODSpace(periodic=True)."
            )
        self._period, _ = prepare(fine, np.zeros(fine.geometry.count, dtype=int), Options())
        traits = self._period.operator.traits
        if not traits.definite or traits.sign < 0:
            raise SLODValueError(
                "PeriodicSpace takes symmetric positive definite forms, and this one may be "
                "indefinite. Mesh the whole domain and use SLODSpace(periodic=True)."
            )
        periods, layers = self._repeats // shape, 1 if dimension == 1 else layers
        _require_fit(fine, periods, shape, layers)
        with blas_threads():
            self._tiling = Tiling(self._period, periods, layers)
            self._basis = TranslatedBasis(fine.comm, self._tiling, shape, layers, progress)

    @property
    def dim(self) -> int:
        """The number of basis functions, one for each coarse cell."""
        return int(self._basis.shape.prod())

    def solve(self, source: npt.ArrayLike = 1.0) -> "PeriodicSolution":
        """Solve for a number, or for an array over the coarse cells indexed `[z, y, x]`."""
        shape, values = self._basis.shape, np.asarray(source)
        if values.shape not in ((), tuple(shape[::-1])) or values.dtype.kind not in "biuf":
            raise SLODValueError(
                f"`source` must be a real number, or an array of shape {shape[::-1].tolist()}."
            )
        if not np.isfinite(values).all():
            raise SLODValueError("`source` is NaN or infinite. Correct its values.")
        values = np.broadcast_to(values.T, shape).astype(float).ravel()
        with blas_threads(), collective(self._period.fine.comm):
            coefficients = collocate(self._basis.source_matrix(), shape, values)
            return PeriodicSolution(self, self._basis.coordinates(coefficients))


class PeriodicSolution:
    """A solution from `PeriodicSpace.solve`, held on the faces of the coarse cells.

    Attributes:
        averages: Its average on each coarse cell, indexed `[z, y, x]`.
        energies: a(u, u) over each coarse cell, likewise.
    """

    def __init__(self, space: PeriodicSpace, coordinates: Floats) -> None:
        """Not for users: call `PeriodicSpace.solve`."""
        self._period, self._tiling, self._shape = space._period, space._tiling, space._basis.shape
        self._coordinates = coordinates
        cell = self._tiling.condensed
        self.averages = (coordinates @ -cell.matrix[-1] / cell.volume).reshape(self._shape).T
        self.energies = (
            self._energies(np.broadcast_to(0.0, coordinates.shape)).reshape(self._shape).T
        )

    def distance(self, other: "PeriodicSolution") -> float:
        """The energy norm of the difference from a solution on the same medium and cells."""
        mine, theirs = self._tiling.condensed.matrix, other._tiling.condensed.matrix
        same = mine.shape == theirs.shape and np.array_equal(self._shape, other._shape)
        if not same or np.abs(mine - theirs).max() > 1e-10 * np.abs(mine).max():
            raise SLODValueError("The solutions must have the same form, `repeats` and `coarse`.")
        return float(np.sqrt(abs(self._energies(other._coordinates).sum())))

    def function(self, period: Sequence[int]) -> fem.Function:
        """The fine solution in the period at this (x, y, z) index, on the period's mesh."""
        repeats, index = self._shape * self._tiling.periods, np.atleast_1d(period)
        valid = index.shape == repeats.shape and index.dtype.kind in "iu"
        if not valid or np.any(index < 0) or np.any(index >= repeats):
            raise SLODValueError(f"There is no period {period}: the box has {repeats.tolist()}.")
        cell, within = np.divmod(index, self._tiling.periods)
        coordinates = self._coordinates[np.ravel_multi_index(tuple(cell), tuple(self._shape))]
        values = self._tiling.period_values(coordinates, within)[: len(self._period.layout.dofs)]
        return self._period.fine.function(self._period.layout.from_dofs.insert(values))

    def _energies(self, subtracted: Floats) -> Floats:
        energies = np.empty(len(self._coordinates))
        for start in range(0, len(energies), _BATCH):
            rows = slice(start, start + _BATCH)
            coordinates = self._coordinates[rows] - subtracted[rows]
            products = coordinates * (coordinates @ self._tiling.condensed.matrix)
            energies[rows] = products[:, :-1].sum(axis=1) - products[:, -1]
        return energies


def _per_axis(name: str, value: int | Sequence[int], dimension: int) -> Ints:
    counts = list(value) if isinstance(value, Sequence | np.ndarray) else [value] * dimension
    if len(counts) != dimension:
        raise SLODValueError(
            f"`{name}` has the wrong dimension: {value} for a mesh in {dimension}D."
        )
    return np.array([require_integer(name, count) for count in counts])


def _require_fit(fine: Discretization, periods: Ints, shape: Ints, layers: int) -> None:
    dimension = len(shape)
    nodes = fine.space.dofmap.index_map.size_global
    width = nodes ** (1 / dimension) - 1
    dofs = float(periods.prod(dtype=float)) * width**dimension
    shared = 2 * dimension * dofs ** (1 - 1 / dimension)
    cells = float(np.minimum(shape, 2 * layers + 1).prod(dtype=float))
    kinds = np.minimum(shape, 2 * layers + 3).prod(dtype=float)
    entries = (
        300 * dofs + kinds * cells * shared + shape.prod(dtype=float) * (2 * cells + shared + 300)
    )
    needed = 8 * (entries + patch_entries(dimension, cells, shared, cells))
    require_memory(fine.comm, needed, "Use fewer `layers`, or change the size of the coarse cells.")
