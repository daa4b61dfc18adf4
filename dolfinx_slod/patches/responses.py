"""A patch of condensed cells, and its responses to piecewise constant sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, offsets_of
from dolfinx_slod.linalg.elimination import ELIMINATED, FIXED, KEPT, BlockMatrix, Elimination
from dolfinx_slod.linalg.loops import number
from dolfinx_slod.patches.condensation import CondensedCell


class Patch:
    """The paper's ω: condensed cells, with one number for each coordinate that they share.

    The unknowns are the sources, the *rim* (the paper's Γ₁: dofs shared with cells outside)
    and the *skeleton* (dofs shared only among the patch's cells).

    Attributes:
        cells: The condensed cells.
        centre: Place of the centre cell among them.
        components: Sources per cell.
        distances: Layer of each source; 0 in the centre cell.
        volumes: Volume of each source's cell.
        dofs: Global number of each unknown.
        index: The unknown behind each coordinate of each cell, cell after cell.
        offsets: Where each cell begins in `index`.
        sources: The unknowns that are sources, cell after cell.
        rim: The unknowns on the rim.
        skeleton: Mask of the unknowns on the skeleton.
    """

    def __init__(self, cells: Sequence[CondensedCell], distances: Ints) -> None:
        """Join cells, given the layer of each."""
        self.cells = cells
        self.components = components = cells[0].components
        self.centre = int(distances.argmin())
        self.distances = distances.repeat(components)
        self.volumes = np.array([cell.volume for cell in cells]).repeat(components)
        self._sizes = np.array([len(cell.dofs) for cell in cells])
        self.offsets = offsets_of(self._sizes)
        dofs = np.concatenate([cell.dofs for cell in cells])
        self._first, self.index = number(dofs)
        self.dofs, held = dofs[self._first], np.bincount(self.index)
        sharing = self.collect("sharing")
        self.sources = self.index[(self.offsets[1:, None] + np.arange(-components, 0)).ravel()]
        self.rim = (held < sharing).nonzero()[0]
        self.skeleton = held == sharing
        self.matrix = BlockMatrix([cell.matrix for cell in cells], self.index, self.offsets)

    def collect(self, field: str) -> np.ndarray:
        """A per-coordinate field of the cells, per unknown."""
        return np.concatenate([getattr(cell, field) for cell in self.cells])[self._first]

    @property
    def centre_rows(self) -> slice:
        """The centre cell's part of `index`."""
        return slice(self.offsets[self.centre], self.offsets[self.centre + 1])

    def eliminate(self, *, keep_rim: bool) -> Elimination:
        """Factorize the skeleton, with the rim held at zero or kept as a Schur complement."""
        roles = np.where(self.skeleton, np.int8(ELIMINATED), np.int8(FIXED))
        if keep_rim:
            roles[self.rim] = KEPT
        return Elimination(self.matrix, np.array([cell.centre for cell in self.cells]), roles)

    def respond(self, extra: Floats | None = None) -> "Responses":
        """Solve for each indicator function, and for `extra` condensed loads on the centre."""
        components, count = self.components, len(self.sources)
        x = np.zeros((len(self.dofs), count + (0 if extra is None else extra.shape[1])))
        loads = np.concatenate([cell.matrix[-components:] for cell in self.cells], axis=1)
        first = np.arange(0, count, components).repeat(self._sizes)
        x[self.index, first + np.arange(components)[:, None]] = -loads
        if extra is not None:
            x[self.index[self.centre_rows], count:] = extra

        elimination = self.eliminate(keep_rim=False)
        elimination.forward(x)
        elimination.backward(x)
        self.matrix.subtract(x, x, ~self.skeleton, self.skeleton)
        fluxes, integrals = x.take(self.rim, axis=0), x.take(self.sources, axis=0)
        return Responses(self, x, fluxes, integrals)


@dataclass(frozen=True, slots=True)
class Responses:
    """Patch solutions that vanish on the rim, a column for each load.

    Attributes:
        patch: Where they live.
        values: Their values on the skeleton. The other rows mean nothing.
        fluxes: Minus their conormal derivatives on the rim. Testing a column with rim values
            gives the inner product of its source with their harmonic extension.
        integrals: Their integral over each cell; for indicator loads, the Gram matrix in energy.
    """

    patch: Patch
    values: Floats
    fluxes: Floats
    integrals: Floats

    def combine(self, weights: Floats) -> Floats:
        """Coordinates of combinations of the responses, cell after cell."""
        patch, values = self.patch, self.values @ weights
        values[~patch.skeleton] = 0
        values[patch.sources] = weights[: len(patch.sources)]
        return values.take(patch.index, axis=0)
