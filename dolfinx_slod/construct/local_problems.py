"""Solving the patch problems of some cells, and putting their functions in place of the old."""

import numpy as np

from dolfinx_slod.arrays import Bools, Ints
from dolfinx_slod.coarse.options import Options
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.construct import feasibility
from dolfinx_slod.methods.harmonics import SteklovHarmonics
from dolfinx_slod.methods.job import PatchSpec
from dolfinx_slod.methods.slod import stable_bounds
from dolfinx_slod.methods.table import METHODS
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.patches.block import Block, split_keys
from dolfinx_slod.patches.loop import Job, PatchLoop
from dolfinx_slod.threads import threads_allowed


def specs(problem: PartitionedProblem, options: Options, layers: int) -> list[PatchSpec]:
    """What to build on, and then what to try if the basis turns out to be dependent."""
    sources = problem.sources
    layers = min(layers, problem.layout.coarse.count)
    bounds = stable_bounds(channels=sources.channels is not None)
    bounds = bounds if METHODS[options.method].controlled else bounds[:1]
    return [PatchSpec(problem.layout, sources.degree, options.harmonics, layers, b) for b in bounds]


def no_functions(problem: PartitionedProblem) -> list[Block]:
    """An empty block for each owned cell."""
    dtype = problem.operator.dtype
    return [Block.empty(len(loads), loads.shape[1], dtype) for loads in problem.sources.loads]


def solve_patches(
    problem: PartitionedProblem,
    options: Options,
    job: Job,
    layers: Ints,
    chosen: Bools,
    old: list[Block],
) -> list[Block]:
    """New blocks, in which the functions of the `chosen` owned cells are made anew. Collective.

    Args:
        problem: The problem.
        options: The harmonics, and whether to show progress.
        job: What to make of each chosen cell's patch.
        layers: The layers of each owned cell's patch.
        chosen: A mask over the owned cells.
        old: The blocks so far. They are not changed.
    """
    layout = problem.layout
    centres = layout.coarse.owned[chosen]
    sizes = feasibility.Sizes.of(problem.sources, layout, chosen, layers)
    feasibility.require_fit(problem.operator, sizes)
    reach = neighbourhoods(layout.graph, centres, layers[chosen])
    largest = max(layout.comm.allgather(np.diff(reach.indptr).max(initial=0)))
    richest = max(layout.comm.allgather(np.diff(problem.sources.starts).max(initial=0)))
    sources = largest * richest
    feasibility.require_modes(options.harmonics, problem.operator.traits, sources)

    with threads_allowed(not isinstance(options.harmonics, SteklovHarmonics)):
        loop = PatchLoop(problem.condenser_for(options.harmonics), reach)
        fresh = loop.run(job, options.progress)

    renewed = np.zeros(layout.coarse.count, dtype=bool)
    renewed[np.concatenate(layout.comm.allgather(centres))] = True
    blocks = list(old)
    for place, block in fresh.items():
        kept = ~renewed[split_keys(old[place].keys)[0]]
        blocks[place] = old[place].only(kept).joined(block)
    return blocks
