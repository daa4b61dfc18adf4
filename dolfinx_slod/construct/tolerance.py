"""Accuracy on request: rebuild, prune, probe and mark, until the space meets `tol`.

docs/method.md states the algorithm in full.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.construct.effort import Effort
from dolfinx_slod.construct.enrich import with_more_sources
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
from dolfinx_slod.resources import TooLargeError, release_freed_memory
from dolfinx_slod.solve.basis import Basis
from dolfinx_slod.solve.coarse_system import CoarseSystem

#: Give up after this many rounds in a row that do not halve the error.
_PATIENCE = 8
#: Where more than this share of the patches would grow, more sources are the cheaper remedy.
_WIDESPREAD = 0.25

_NO_CURE = "Rounding errors set this limit"
_CAP_CURE = "Raise or leave out `layers`"
_RTOL_CURE = "Ask for a larger `tol`, and pass `rtol` to iterate from there"


@dataclass(frozen=True)
class Adapted:
    """A space, and how it did on the probes.

    Attributes:
        setting: The problem, with the sources that the space has.
        system: Its coarse system.
        layers: The layers of each owned cell's patch.
        error: The error to hold against `tol`.
        usage: How much the probes use each owned function.
        gains: The largest ratio of an error to its hint.
    """

    setting: Setting
    system: CoarseSystem
    layers: Ints
    error: float
    usage: Floats
    gains: Floats


@dataclass(frozen=True)
class _Round:
    """The patches to solve: those of the `chosen` owned cells, with the sources of a setting."""

    setting: Setting
    layers: Ints
    chosen: Bools


class _Search:
    """The state of the search: all functions so far, and the probes. All is collective."""

    candidates: Candidates
    _blocks: list[Block]

    def __init__(self, setting: Setting, options: Options, blocks: list[Block]) -> None:
        assert options.tol is not None
        self.tol = options.tol
        self._options = options
        self._probes: Probes | None = None
        self._start(setting, blocks)

    def run(self, round_: _Round) -> Adapted:
        """Solve the patches, and measure the space."""
        setting = round_.setting
        if setting is not self._setting:
            self._start(setting, no_functions(setting))
        comm = setting.layout.comm
        operator = setting.floating.anchored
        collect_garbage(comm)
        self._blocks = rebuild(
            setting, self._options, self.candidates, round_.layers, round_.chosen, self._blocks
        )
        release_freed_memory()
        basis = Basis(setting.layout, self._blocks, operator.dtype)
        basis = pruned(basis, operator, comm.allreduce(int(self.candidates.enriched.sum())))
        system = CoarseSystem(basis, operator, self._options.solver)
        self._probes = self._probes or Probes(setting, system, self.tol)
        found = self._probes.measure(system)
        return Adapted(setting, system, round_.layers, found.error, found.usage, found.gains)

    def next_round(self, space: Adapted, least: int) -> _Round | None:
        """What would help the last space, on `least` sources or more; `None` if nothing would."""
        assert self._probes is not None
        setting = space.setting
        layout = setting.layout
        comm = layout.comm
        candidates = self.candidates
        cap = self._options.layers or layout.coarse.count
        can_grow, can_add = candidates.remedies(space.layers < cap)
        moments = self._probes.moments(setting.sources)
        indicators = candidates.indicators(space.system.basis, space.usage, moments)
        share = (self.tol / space.error) ** 2 / 2

        def cells_of(sources: Bools) -> Bools:
            return np.isin(np.arange(len(layout)), setting.sources.places[sources])

        if self._options.auto:
            poor = cells_of(mark(comm, indicators, share, least) & ~can_add)
            widespread = comm.allreduce(int(poor.sum())) > _WIDESPREAD * layout.coarse.count
            if widespread and (richer := with_more_sources(setting)):
                return _Round(richer, space.layers, np.ones(len(layout), dtype=bool))

        marked = mark(comm, indicators * (can_grow | can_add), share, least)
        if not comm.allreduce(int(marked.sum())):
            return None
        candidates.enriched |= marked & can_add
        return _Round(setting, space.layers + cells_of(marked & ~can_add), cells_of(marked))

    def _start(self, setting: Setting, blocks: list[Block]) -> None:
        self._setting = setting
        self._blocks = blocks
        ground = Ground.of(setting.sources, setting.layout, self._options.harmonics, 0)
        self.candidates = Candidates(ground, setting.sources)


def build_to_tolerance(setting: Setting, options: Options, layers: Ints) -> Adapted:
    """A space with the localization error `tol`, starting from these layers. Collective."""
    search = _Search(setting, options, no_functions(setting))
    best, cure = _best_space(search, _Round(setting, layers, np.ones(len(layers), bool)), options)
    if best.error > search.tol:
        warn(
            f"tol={search.tol:g} was not reached: the localization error is {best.error:.2e}. "
            f"{cure}."
        )
    return best


def renew_to_tolerance(
    setting: Setting, options: Options, basis: Basis, layers: Ints, chosen: Bools
) -> Adapted | None:
    """The space with the chosen cells' functions made anew, if that meets `tol`. Collective."""
    search = _Search(setting, options, basis.blocks)
    search.candidates.enrich_like(basis)
    space = search.run(_Round(setting, layers, chosen))
    return space if space.error <= search.tol else None


def _best_space(search: _Search, first: _Round, options: Options) -> tuple[Adapted, str]:
    """Run rounds until `tol` is met. Returns the best space, and the cure if it falls short."""
    comm = first.setting.layout.comm
    effort = Effort(search.tol, options.progress)
    round_: _Round | None = first
    best: Adapted | None = None
    cure = _CAP_CURE if options.layers else _NO_CURE
    milestone = np.inf
    stalled = 0
    while round_ is not None:
        if not effort.affords(round_.setting, round_.layers, round_.chosen):
            cure = f"Larger patches would take too long. {_RTOL_CURE}"
            break
        try:
            space = search.run(round_)
        except TooLargeError:
            if best is None:
                raise
            cure = f"Larger patches would not fit in memory. {_RTOL_CURE}"
            break
        effort.report(space.setting, round_.chosen, space.system.basis.dim, space.error)
        best = space if best is None or space.error < best.error else best
        stalled = 0 if 2 * space.error < milestone else stalled + 1
        milestone = milestone if stalled else space.error
        if space.error <= search.tol or stalled > _PATIENCE:
            break

        # If the indicators have misled, cast a wider net.
        treated = comm.allreduce(int(round_.chosen[space.setting.sources.places].sum()))
        least = 2 * treated // space.setting.layout.components if stalled else 0
        round_ = search.next_round(space, least)
    assert best is not None
    return best, cure
