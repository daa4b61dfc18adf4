"""Local solutions for what the space does not resolve: boundary data and rough loads."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Ints, Scalars
from dolfinx_slod.methods.corrector import load_corrector
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.patches.condenser import Condenser
from dolfinx_slod.patches.loop import Functions, PatchLoop
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.patches.responses import Patch
from dolfinx_slod.patches.sources import Sources


@dataclass(frozen=True)
class Correction:
    """A function that trades a rough load for one that the sources resolve.

    Attributes:
        values: The broken function.
        load: The form applied to it, as a broken load.
        strengths: How much of each source that load holds, besides the rough one.
    """

    values: Scalars
    load: Scalars
    strengths: Scalars


class Correctors:
    """Makes corrections. The last one is kept, since data often stays while sources change."""

    def __init__(self, operator: BrokenOperator, sources: Sources, layers: Ints) -> None:
        """Use patches of these `layers` around the owned cells."""
        self._operator = operator
        self._sources = sources
        self._layers = layers
        self._last: tuple[Scalars, Correction] | None = None

    def __call__(self, rough: Scalars) -> Correction:
        """The sum of the correctors of each cell's part of a broken load. Collective."""
        same = self._last is not None and np.array_equal(self._last[0], rough)
        if not self._operator.layout.comm.allreduce(same, op=MPI.LAND) or self._last is None:
            self._last = rough, self._solve(rough)
        return self._last[1]

    def _solve(self, load: Scalars) -> Correction:
        layout = self._operator.layout
        condenser = Condenser(self._operator, self._sources)

        def corrector(patch: Patch) -> Functions:
            place = layout.coarse.place_of(patch.labels[patch.centre])
            condensed = condenser.interior(place).condense_load(load[layout.spans[place], None])
            return np.zeros(1, np.int64), load_corrector(patch, condensed, self._sources.degree)

        loaded = layout.any_by_cell(load != 0)
        reach = neighbourhoods(layout.graph, layout.coarse.owned[loaded], self._layers[loaded])
        values = np.zeros(len(load), dtype=load.dtype)
        strengths = np.zeros(len(self._sources), dtype=load.dtype)
        for place, block in PatchLoop(condenser, reach).run(corrector, load=load).items():
            values[layout.spans[place]] = block.values[:, 0]
            strengths[self._sources.spans[place]] = block.strengths[:, 0]
        return Correction(values, self._operator @ values, strengths)
