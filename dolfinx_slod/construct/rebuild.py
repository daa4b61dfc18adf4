"""Run a job on patches, and extend its functions to the fine dofs of each owned cell."""

import numpy as np

from dolfinx_slod.arrays import Ints
from dolfinx_slod.construct import feasibility
from dolfinx_slod.methods.harmonics import RandomHarmonics, SteklovHarmonics
from dolfinx_slod.options import Options
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.patches.condensation import Block
from dolfinx_slod.patches.condenser import Condenser
from dolfinx_slod.patches.loop import Job, Patches


def build_blocks(
    cells: OwnedCells, options: Options, job: Job, centres: Ints, layers: Ints
) -> list[Block]:
    """The functions that a job makes of some patches, on each owned cell. Collective."""
    harmonics = options.harmonics
    feasibility.require_fit(cells, centres, layers)
    reach = neighbourhoods(cells.graph, centres, layers)
    feasibility.require_modes(cells, np.diff(reach.indptr), harmonics)
    condenser = Condenser(
        cells,
        norms=isinstance(harmonics, RandomHarmonics) and harmonics.orthonormalize,
        facets=isinstance(harmonics, SteklovHarmonics),
    )
    blocks = Patches(cells, reach, condenser).run(job, options.progress)
    return [blocks.get(place) or Block.empty(cell) for place, cell in enumerate(cells)]
