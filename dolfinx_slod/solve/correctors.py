"""Local solutions for what the space does not resolve: boundary data and rough loads."""

from dataclasses import dataclass
from functools import cached_property
from itertools import starmap

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.methods.slod import load_corrector
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.patches.condensation import Interior
from dolfinx_slod.patches.loop import Functions, Patches
from dolfinx_slod.patches.responses import Patch

#: The form does not see a constant if the forces are below this share of the diagonal.
_NO_FORCE = 1e-12


@dataclass(frozen=True)
class Correction:
    """A function that takes the Dirichlet values, and leaves a load that the space resolves.

    Attributes:
        values: The broken function.
        load: The form applied to it, as a broken load.
        sources: What it adds to the piecewise constant source, per owned cell and component.
    """

    values: Floats
    load: Floats
    sources: Floats


class Correctors:
    """Makes corrections. The last one is kept, since data often stays while sources change."""

    def __init__(self, cells: OwnedCells, layers: Ints) -> None:
        """Use patches of these `layers` around the owned cells."""
        self._cells, self._layers = cells, layers
        self._last: tuple[Floats, Floats, Correction] | None = None

    def __call__(self, rough: Floats, boundary_values: Floats) -> Correction:
        """Correct a broken `rough` load and the values at the owned Dirichlet dofs. Collective."""
        last = self._last
        same = last and np.array_equal(last[0], rough) and np.array_equal(last[1], boundary_values)
        if not self._cells.comm.allreduce(bool(same), op=MPI.LAND) or last is None:
            lifting, lifted = self._lifting(boundary_values)
            values, sources = self._solve(rough - lifted)
            load = lifted + self._cells.multiply(values)
            self._last = last = rough, boundary_values, Correction(lifting + values, load, sources)
        return last[2]

    def _lifting(self, boundary_values: Floats) -> tuple[Floats, Floats]:
        """A broken function with the Dirichlet values, and its load on the free dofs.

        Inside it is their mean, so that the error scales with their variation: a pressure of
        1e5 ± 1 is solved as accurately as one of ± 1.
        """
        cells, fixed, c = self._cells, self._cells.fine.fixed, self._cells.components
        totals = [np.bincount(fixed % c, weights, c) for weights in (boundary_values, None)]
        sums, counts = cells.comm.allreduce(np.array(totals, dtype=float))
        means = sums / np.maximum(counts, 1)
        if not means.any() or self._constant_loads is None:
            means[:] = 0
        variation = np.zeros(cells.fine.dof_count)
        variation[fixed] = boundary_values - means[fixed % c]
        variation = cells.from_dofs.gather(variation)
        load = cells.multiply(variation)
        if means.any():
            load += self._constant_loads @ means
        return variation + np.tile(means, len(cells.nodes)), load * (cells.sharing > 0)

    @cached_property
    def _constant_loads(self) -> Floats | None:
        """The load of each constant; `None` if a reaction term makes it nonzero all over."""
        cells = self._cells
        loads = cells.multiply(np.tile(np.eye(cells.components), (len(cells.nodes), 1)))
        loads[np.abs(loads) <= _NO_FORCE * cells.diagonal[:, None]] = 0
        felt, size = cells.comm.allreduce(np.array([loads.any(axis=1).sum(), len(loads)]))
        return loads if 2 * felt < size else None

    def _solve(self, load: Floats) -> tuple[Floats, Floats]:
        """The sum of the correctors of each cell's part of a broken load, and of their sources."""
        cells, owned = self._cells, self._cells.layout.owned
        loaded = np.logical_or.reduceat(load != 0, cells.starts[:-1])

        def corrector(labels: Ints, patch: Patch) -> Functions:
            place = int(np.searchsorted(owned, labels[patch.centre]))
            condensed = Interior(cells[place]).condense_load(load[cells.rows(place), None])
            return np.zeros(1, dtype=np.int64), load_corrector(patch, condensed)

        values, sources = np.zeros(len(load)), np.zeros((len(cells), cells.components))
        reach = neighbourhoods(cells.graph, owned[loaded], self._layers[loaded])
        blocks = Patches(cells, reach).run(lambda batch: [*starmap(corrector, batch)], load=load)
        for place, block in blocks.items():
            values[cells.rows(place)], sources[place] = block.values[:, 0], block.sources[:, 0]
        return values, sources.ravel()
