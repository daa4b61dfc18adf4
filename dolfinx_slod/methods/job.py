"""The job that each method does on a patch."""

import numpy as np

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.methods import slod as methods
from dolfinx_slod.methods.harmonics import defects
from dolfinx_slod.options import Options
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.patches.loop import Batch, Functions
from dolfinx_slod.patches.responses import Responses
from dolfinx_slod.solve.basis import function_keys


class SourceJob:
    """Choose sources on a patch, and return their responses: all methods but stabilized LOD."""

    def __init__(self, cells: OwnedCells, options: Options, leaders: Ints | None = None) -> None:
        """For grouped SLOD, `leaders` names the cell on whose patch each cell's source is."""
        self._options, self._leaders = options, leaders
        self._names = cells.layout.names
        self._on_line = is_line(cells)

    def __call__(self, batch: Batch) -> list[Functions]:
        """The basis functions from each patch."""
        solved = [(labels, patch.respond()) for labels, patch in batch]
        return [self.functions(labels, responses) for labels, responses in solved]

    def functions(self, labels: Ints, responses: Responses) -> Functions:
        """The basis functions from one patch."""
        chosen, sources = self.choose(labels, responses)
        cells, components = np.divmod(chosen, responses.patch.components)
        coordinates = responses.combine(methods.unit_energy(responses, sources))
        return function_keys(labels[cells], components), coordinates

    def choose(
        self, labels: Ints, responses: Responses, loose: bool = False
    ) -> tuple[Ints, Floats]:
        """Which indicator each source stands for, and the sources; `loose` ones if asked."""
        if self._options.method == "lod":
            return methods.lod_sources(responses)
        patch = responses.patch
        centre = labels[patch.centre]
        tested = defects(self._options.harmonics, patch, responses.fluxes, self._names[centre])
        if self._leaders is not None:
            group = np.repeat(self._leaders[labels] == centre, patch.components)
            return methods.grouped_sources(responses, tested, group)
        if self._on_line:
            chosen, sources = methods.interval_sources(responses, tested)
            return np.tile(chosen, 1 + loose), np.tile(sources, 1 + loose)
        return methods.stable_sources(responses, tested, loose)


def uniform_layers(cells: OwnedCells, options: Options, layers: int) -> Ints:
    """The layers of each owned cell's patch. On a line, SLOD has no use for a second."""
    exact = options.method.startswith("slod") and is_line(cells)
    return np.full(len(cells), 1 if exact else min(layers, cells.layout.count))


def is_line(cells: OwnedCells) -> bool:
    """Whether the coarse cells are intervals in a row, for which one layer is exact."""
    graph = cells.graph
    neighbours = graph.nnz - np.count_nonzero(graph.diagonal())
    return (
        len(cells.fine.geometry.low) == 1
        and neighbours <= 2 * (cells.layout.count - 1)
        and bool(np.diff(graph.indptr).max() <= 3)
    )


def group_leaders(positions: Ints, layers: int) -> Ints:
    """Appendix B's groups: a cell near the boundary joins the nearest one with a full patch.

    That patch holds the patches of all its group. Where a patch can span an axis, the cells
    along that axis form one group.
    """
    shape = positions.max(axis=0) + 1
    spanning = shape <= 2 * layers + 1
    leading = np.where(spanning, shape // 2, np.clip(positions, layers, shape - 1 - layers))
    labels = np.empty(shape, dtype=np.int64)
    labels[tuple(positions.T)] = np.arange(len(positions))
    return labels[tuple(leading.T)]
