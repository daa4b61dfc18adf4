"""The basis of a periodic medium: one function for each way a patch can meet the boundary."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import product

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Ints, offsets_of
from dolfinx_slod.errors import collective
from dolfinx_slod.methods import slod
from dolfinx_slod.methods.harmonics import defects
from dolfinx_slod.patches.loop import with_progress
from dolfinx_slod.patches.responses import Responses
from dolfinx_slod.periodic.tiling import Tiling, grid
from dolfinx_slod.resources import blas_threads, cores_per_rank

#: Cells whose coordinates are computed in one product.
_BATCH = 4096
#: Patches with more unknowns than this have fronts that are worth several BLAS threads.
_THREADED = 30_000


class TranslatedBasis:
    """Basis functions on a grid of equal coarse cells, with zero values on its boundary.

    A cell's *kind* is its distance from each side of the domain, counted up to layers + 1.
    Patches of one shape have the same responses whatever their kind, since these vanish on rim
    and boundary alike. So there are about ℓ^d factorizations, and (2ℓ + 3)^d choices of source.
    """

    def __init__(
        self, comm: MPI.Comm, tiling: Tiling, shape: Ints, layers: int, progress: bool | None
    ) -> None:
        """Solve the distinct patches, shared out among the ranks. Collective."""
        self.shape, self._layers = shape, layers
        axes = [self._margins(count, layers + 1) for count in shape]
        self._kind_at = _combine([kinds for _, kinds in axes])
        margins = np.array(list(product(*(margins for margins, _ in axes)))).transpose(0, 2, 1)
        reach = np.minimum(margins, layers)
        self._before, self._extents = reach[:, 0], reach.sum(axis=1) + 1
        self._starts = offsets_of(self._extents.prod(axis=1))

        # A row for each kind and each cell of its patch: the function's coordinates there.
        self._table = np.zeros((self._starts[-1], len(tiling.condensed.matrix)))
        extents = np.unique(self._extents, axis=0)
        own = extents[np.argsort(-extents.prod(axis=1), kind="stable")][comm.rank :: comm.size]
        with collective(comm):
            for extent in with_progress(own, len(own), progress if comm.rank == 0 else False):
                patch = tiling.patch(extent)
                with blas_threads(cores_per_rank() if len(patch.dofs) > _THREADED else 1):
                    responses = patch.respond()
                faces = tiling.faces(patch.dofs[patch.rim], extent)
                for kind in np.flatnonzero((self._extents == extent).all(axis=1)):
                    on_boundary = (faces & (margins[kind, :, None] <= layers)).any(axis=(0, 2))
                    distances = np.abs(grid(extent) - self._before[kind]).max(axis=1)
                    rows = self._table[self._starts[kind] : self._starts[kind + 1]]
                    rows[:] = _function(responses, distances, ~on_boundary, len(shape)).reshape(
                        rows.shape
                    )
                del responses
        comm.Allreduce(MPI.IN_PLACE, self._table)

    def source_matrix(self) -> sparse.csc_array:
        """The source of each function, as a column over the cells."""
        kinds = self._kind_at.ravel()
        starts = offsets_of(np.diff(self._starts)[kinds])
        index = np.int32 if starts[-1] < 2**31 else np.int64
        rows, values = np.empty(starts[-1], dtype=index), np.empty(starts[-1])
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        for kind, (before, extent) in enumerate(zip(self._before, self._extents, strict=True)):
            for cells in _batches(np.flatnonzero(kinds == kind)):
                places = starts[cells, None] + np.arange(extent.prod())
                rows[places] = cells[:, None] + (grid(extent) - before) @ strides
                values[places] = self._table[self._starts[kind] : self._starts[kind + 1], -1]
        return sparse.csc_array((values, rows, starts.astype(index)), (len(kinds), len(kinds)))

    def coordinates(self, coefficients: Floats) -> Floats:
        """The coordinates on each cell of a combination of the functions."""
        layers, result = self._layers, np.empty((len(coefficients), self._table.shape[1]))
        strides = np.cumprod([1, *self.shape[:0:-1]])[::-1]
        steps = grid(np.full(len(self.shape), 2 * layers + 1)) - layers
        # Cells see the same functions if their neighbours are of the same kinds.
        views = _combine([self._margins(count, 2 * layers + 1)[1] for count in self.shape]).ravel()
        order = np.argsort(views, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(views[order])) + 1):
            around = np.unravel_index(group[0], tuple(self.shape)) + steps
            inside = ((around >= 0) & (around < self.shape)).all(axis=1)
            kinds = self._kind_at[tuple(around[inside].T)]
            rows = np.zeros(len(kinds), dtype=np.int64)
            for place, extent in zip(
                (self._before[kinds] - steps[inside]).T, self._extents[kinds].T, strict=True
            ):
                rows = rows * extent + place
            block = self._table[self._starts[kinds] + rows]
            for cells in _batches(group):
                result[cells] = coefficients[cells[:, None] + steps[inside] @ strides] @ block
        return result

    @staticmethod
    def _margins(count: int, most: int) -> tuple[Ints, Ints]:
        """The distinct pairs of distances to both ends of an axis, and which each cell has."""
        cells = np.arange(count)
        pairs = np.minimum(np.column_stack([cells, cells[::-1]]), most)
        distinct, which = np.unique(pairs, axis=0, return_inverse=True)
        return distinct, which.ravel()


def _function(responses: Responses, distances: Ints, rim: np.ndarray, dimension: int) -> Floats:
    """The stable function for a patch with this centre, and this part of its rim left open."""
    patch = copy(responses.patch)
    patch.distances, patch.rim = distances, patch.rim[rim]
    responses = replace(responses, patch=patch, fluxes=responses.fluxes[rim])
    tested = defects(None, patch, responses.fluxes)
    return responses.combine(slod.choose(responses, tested, 0, on_line=dimension == 1)[1])


def _combine(indices: list[Ints]) -> Ints:
    """A number for each combination of one index per axis, on the grid that they span."""
    sizes = [index.max() + 1 for index in indices]
    return np.ravel_multi_index(np.meshgrid(*indices, indexing="ij"), sizes)


def _batches(cells: Ints) -> Iterator[Ints]:
    return (cells[start : start + _BATCH] for start in range(0, len(cells), _BATCH))
