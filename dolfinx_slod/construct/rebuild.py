"""Building the functions of some cells, and putting them in place of the old ones."""

import numpy as np

from dolfinx_slod.arrays import Bools, Ints
from dolfinx_slod.construct import feasibility
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.methods.harmonics import SteklovHarmonics
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.patches.block import Block, split_keys
from dolfinx_slod.patches.loop import Job, PatchLoop
from dolfinx_slod.threads import threads_allowed


def no_functions(setting: Setting) -> list[Block]:
    """An empty block for each owned cell."""
    dtype = setting.operator.dtype
    return [Block.empty(len(loads), loads.shape[1], dtype) for loads in setting.sources.loads]


def rebuild(
    setting: Setting, options: Options, job: Job, layers: Ints, chosen: Bools, old: list[Block]
) -> list[Block]:
    """New blocks, in which the functions of the `chosen` owned cells are made anew. Collective.

    Args:
        setting: The problem.
        options: The harmonics, and whether to show progress.
        job: What to make of each chosen cell's patch.
        layers: The layers of each owned cell's patch.
        chosen: A mask over the owned cells.
        old: The blocks so far. They are not changed.
    """
    layout = setting.layout
    centres = layout.coarse.owned[chosen]
    sizes = feasibility.Sizes.of(setting.sources, layout, chosen, layers)
    feasibility.require_fit(setting.operator, sizes)
    reach = neighbourhoods(layout.graph, centres, layers[chosen])
    largest = max(layout.comm.allgather(np.diff(reach.indptr).max(initial=0)))
    richest = max(layout.comm.allgather(np.diff(setting.sources.starts).max(initial=0)))
    sources = largest * richest
    feasibility.require_modes(options.harmonics, setting.operator.traits, sources)

    with threads_allowed(not isinstance(options.harmonics, SteklovHarmonics)):
        loop = PatchLoop(setting.condenser_for(options.harmonics), reach)
        fresh = loop.run(job, options.progress)

    renewed = np.zeros(layout.coarse.count, dtype=bool)
    renewed[np.concatenate(layout.comm.allgather(centres))] = True
    blocks = list(old)
    for place, block in fresh.items():
        kept = ~renewed[split_keys(old[place].keys)[0]]
        blocks[place] = old[place].only(kept).joined(block)
    return blocks
