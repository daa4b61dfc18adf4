"""Accuracy on request: rebuild, prune, probe and mark, until the space meets `tol`.

docs/method.md states the algorithm in full.
"""

import logging
from dataclasses import dataclass

import numpy as np

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.construct.mark import Candidates, mark
from dolfinx_slod.construct.options import Options
from dolfinx_slod.construct.probe import Probes
from dolfinx_slod.construct.prune import pruned
from dolfinx_slod.construct.rebuild import no_functions, rebuild
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.errors import warn
from dolfinx_slod.linalg.communicator import collect_garbage
from dolfinx_slod.methods.job import Ground
from dolfinx_slod.patches.block import Block
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.coarse_system import CoarseSystem

logger = logging.getLogger("dolfinx_slod")

#: Give up after this many rounds in a row that do not halve the error.
_PATIENCE = 8


@dataclass(frozen=True)
class Adapted:
    """A space, and how it did on the probes.

    Attributes:
        system: Its coarse system.
        layers: The layers of each owned cell's patch.
        error: The error to hold against `tol`.
        usage: How much the probes use each owned function.
        gains: The largest ratio of an error to its hint.
    """

    system: CoarseSystem
    layers: Ints
    error: float
    usage: Floats
    gains: Floats


class _Rounds:
    """The state of the search: all functions so far, and the probes."""

    def __init__(self, setting: Setting, options: Options, blocks: list[Block]) -> None:
        assert options.tol is not None
        self.tol = options.tol
        self._setting = setting
        self._options = options
        self._blocks = blocks
        ground = Ground(setting.layout, setting.sources.degree, options.harmonics, 0)
        self.candidates = Candidates(ground, setting.sources)
        self.probes: Probes | None = None

    def run(self, layers: Ints, chosen: Bools) -> Adapted:
        """Solve the patches of the chosen cells again, and measure the space. Collective."""
        setting = self._setting
        comm = setting.layout.comm
        operator = setting.floating.anchored
        collect_garbage(comm)
        self._blocks = rebuild(
            setting, self._options, self.candidates, layers, chosen, self._blocks
        )
        basis = Basis(setting.layout, self._blocks, operator.dtype)
        basis = pruned(basis, operator, comm.allreduce(int(self.candidates.enriched.sum())))
        system = CoarseSystem(basis, operator, self._options.solver)
        self.probes = self.probes or Probes(setting, system, self.tol)
        found = self.probes.measure(system)
        solved = comm.allreduce(int(chosen.sum()))
        if comm.rank == 0:
            logger.info("%d patches solved: dim %d, error %.1e", solved, basis.dim, found.error)
        return Adapted(system, layers, found.error, found.usage, found.gains)


def build_to_tolerance(setting: Setting, options: Options, layers: Ints) -> Adapted:
    """A space with the localization error `tol`, starting from these layers. Collective."""
    layout = setting.layout
    comm = layout.comm
    places = setting.sources.places
    cap = options.layers or layout.coarse.count
    rounds = _Rounds(setting, options, no_functions(setting))
    candidates = rounds.candidates
    chosen = np.ones(len(layout), dtype=bool)
    best = space = rounds.run(layers, chosen)
    milestone = space.error
    stalled = 0
    while space.error > rounds.tol and stalled <= _PATIENCE:
        assert rounds.probes is not None
        can_grow, can_add = candidates.remedies(layers < cap)
        indicators = candidates.indicators(space.system.basis, space.usage, rounds.probes.moments)
        # If the indicators have misled, cast a wider net.
        least = 2 * comm.allreduce(int(chosen.sum())) * setting.sources.capacity if stalled else 0
        least //= layout.components
        share = (rounds.tol / space.error) ** 2 / 2
        marked = mark(comm, indicators * (can_grow | can_add), share, least)
        if not comm.allreduce(int(marked.sum())):
            break

        candidates.enriched |= marked & can_add
        chosen = np.isin(np.arange(len(layout)), places[marked])
        layers = layers + np.isin(np.arange(len(layout)), places[marked & ~can_add])
        space = rounds.run(layers, chosen)
        best = space if space.error < best.error else best
        stalled = 0 if 2 * space.error < milestone else stalled + 1
        milestone = milestone if stalled else space.error

    if best.error > rounds.tol:
        cure = "Raise or leave out `layers`" if options.layers else "Rounding errors set this limit"
        warn(
            f"tol={rounds.tol:g} was not reached: the localization error is {best.error:.2e}. "
            f"{cure}."
        )
    return best


def renew_to_tolerance(
    setting: Setting, options: Options, basis: Basis, layers: Ints, chosen: Bools
) -> Adapted | None:
    """The space with the chosen cells' functions made anew, if that meets `tol`. Collective."""
    rounds = _Rounds(setting, options, basis.blocks)
    kinds, sources = rounds.candidates.locate(basis)
    rounds.candidates.enriched[sources[kinds == 1]] = True
    space = rounds.run(layers, chosen)
    return space if space.error <= rounds.tol else None
