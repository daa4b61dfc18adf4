"""Accuracy on request: grow patches and add functions where the space falls short.

docs/method.md states the algorithm in full.
"""

import logging
import warnings
from dataclasses import dataclass

import numpy as np

from dolfinx_slod.arrays import Bools, Floats, Ints, noise
from dolfinx_slod.construct.prune import pruned
from dolfinx_slod.construct.rebuild import build_blocks
from dolfinx_slod.construct.reference import fine_solutions
from dolfinx_slod.errors import SLODWarning
from dolfinx_slod.linalg.communicator import collect_garbage
from dolfinx_slod.methods import slod as methods
from dolfinx_slod.methods.harmonics import defects
from dolfinx_slod.methods.job import SourceJob, uniform_layers
from dolfinx_slod.options import Options
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.patches.condensation import Block
from dolfinx_slod.patches.loop import Functions
from dolfinx_slod.patches.responses import Responses
from dolfinx_slod.solve.basis import Basis, function_keys, split_keys
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.galerkin import GalerkinSystem

logger = logging.getLogger("dolfinx_slod")

#: Where to start: the tolerance that 1, 2 and 3 layers meet on a benign coefficient.
_REACH_OF_LAYERS = (0.3, 3e-3, 3e-5)
#: The random sources that the error is measured on, besides f = 1.
_PROBES = 8
#: Their root mean square error must be this far below `tol`, for the sake of unseen sources.
_MARGIN = 4.0
#: A second function is added where its defect is this many times smaller than the first's.
_WORTH_ADDING = 30.0
#: A round treats the cells that hold all of the squared indicators but a share in this range.
_LEFT_ALONE = (1e-4, 0.25)
#: A defect this small, for a function of energy 1, is rounding error.
_ROUNDING = 1e-14
#: Give up after this many rounds in a row that do not halve the error.
_PATIENCE = 8


def build_to_tolerance(
    cells: OwnedCells, floating: Floating, options: Options, tol: float
) -> tuple[Basis, Ints]:
    """A basis with localization error `tol`, and the layers that it took. Collective."""
    comm, owned = cells.comm, cells.layout.owned
    cap = options.layers or cells.layout.count
    first = 1 + sum(tol < reach for reach in _REACH_OF_LAYERS)
    layers = uniform_layers(cells, options, min(first, cap))
    job, blocks = _Candidates(cells, options), [Block.empty(cell) for cell in cells]
    todo, probes = np.ones(len(cells), dtype=bool), None
    best: tuple[float, Basis, Ints] | None = None
    milestone, stalled = np.inf, 0
    while True:
        collect_garbage(comm)
        renewed = np.concatenate(comm.allgather(owned[todo]))
        fresh = build_blocks(cells, options, job, owned[todo], layers[todo])
        blocks = [
            old.only(~np.isin(split_keys(old.keys)[0], renewed)).joined(new)
            for old, new in zip(blocks, fresh, strict=True)
        ]
        basis = pruned(Basis(cells, blocks), comm.allreduce(int(job.enriched.sum())))
        probes = probes or _Probes.of(cells, floating)
        error, usage = probes.measure(GalerkinSystem(basis, floating, None))
        if comm.rank == 0:
            logger.info("%d patches solved: dim %d, error %.1e", len(renewed), basis.dim, error)
        if best is None or error < best[0]:
            best = error, basis, layers.copy()
        milestone, stalled = (error, 0) if 2 * error < milestone else (milestone, stalled + 1)
        if error <= tol or stalled > _PATIENCE:
            break

        gains = job.gains()
        can_grow = (layers < cap)[:, None] & (job.defects[0] > _ROUNDING)
        can_add = ~job.enriched & (gains > np.where(can_grow, _WORTH_ADDING, 2))
        indicators = job.indicators(basis, usage, probes.averages) * (can_grow | can_add)
        least = stalled and 2 * len(renewed)  # If the indicators mislead, cast a wider net.
        marked = _mark(cells, indicators, (tol / error) ** 2 / 2, least)
        job.enriched |= marked & can_add
        layers = layers + (marked & ~can_add).any(axis=1)
        todo = marked.any(axis=1)
        if not comm.allreduce(int(todo.sum())):
            break

    if best[0] > tol:
        cure = "Raise or leave out `layers`" if options.layers else "Rounding errors set this limit"
        message = f"tol={tol:g} was not reached: the localization error is {best[0]:.2e}. {cure}."
        warnings.warn(message, SLODWarning, 5)
    return best[1:]


def _mark(cells: OwnedCells, indicators: Floats, share: float, least: int) -> Bools:
    """The largest indicators: `least` or more, and enough to leave only `share` of the squares."""
    squares = np.sort(np.concatenate(cells.comm.allgather(indicators.ravel()))) ** 2
    left = np.searchsorted(np.cumsum(squares), np.clip(share, *_LEFT_ALONE) * squares.sum())
    threshold = squares[max(0, min(left, len(squares) - least))]
    return (indicators**2 >= 0.999 * threshold) & (indicators > 0)  # Ties go together.


class _Candidates(SourceJob):
    """Gives the stable function of each source, and where `enriched` a loosely bound one too.

    Attributes:
        enriched: By owned cell and component.
        defects: Size of the conormal derivative at energy 1, for the stable and the loose
            function, by owned cell and component.
        averages: Their averages in their own cell.
    """

    def __init__(self, cells: OwnedCells, options: Options) -> None:
        super().__init__(cells, options)
        self._owned = cells.layout.owned
        self.enriched = np.zeros((len(cells), cells.components), dtype=bool)
        self.defects = np.zeros((2, *self.enriched.shape))
        self.averages = np.ones(self.defects.shape)

    def functions(self, labels: Ints, responses: Responses) -> Functions:
        patch, label = responses.patch, labels[responses.patch.centre]
        chosen, sources = self.choose(labels, responses, loose=True)
        sources = methods.unit_energy(responses, sources)
        kinds, components = np.arange(len(chosen)) * 2 // len(chosen), chosen % patch.components
        place = np.searchsorted(self._owned, label)
        fluxes = defects(None, patch, responses.fluxes @ sources)
        self.defects[kinds, place, components] = np.linalg.norm(fluxes, axis=0)
        integrals = np.einsum("ki,ik->k", responses.integrals[chosen], sources)
        self.averages[kinds, place, components] = integrals / patch.volumes[chosen]
        kept = (kinds == 0) | self.enriched[place, components]
        keys = function_keys(label, kinds * patch.components + components)
        return keys[kept], responses.combine(sources[:, kept])

    def gains(self) -> Floats:
        """How many times smaller the loose function's defect is, at equal averages."""
        stable, loose = np.maximum(self.defects, _ROUNDING) / self.averages
        return stable / loose

    def indicators(self, basis: Basis, usage: Floats, averages: Floats) -> Floats:
        """Each source's share in the error: a defect, times how much of its function is needed.

        The need is what the Galerkin solutions use, or what the fine solutions' cell averages
        call for. The second shows where a function is so poor that it goes unused.
        """
        kinds, components = np.divmod(split_keys(basis.keys)[1], self.enriched.shape[1])
        used = np.zeros(self.defects.shape)
        used[kinds, basis.owning_cells(), components] = usage
        stable, loose = self.defects / self.averages
        called_for = averages.reshape(stable.shape) * np.where(self.enriched, loose, stable)
        return np.maximum(np.linalg.norm(used * self.defects, axis=0), called_for)


@dataclass(frozen=True)
class _Probes:
    """Test problems: f = 1, then random piecewise constant sources.

    Attributes:
        loads: A broken load for each.
        solutions: Its fine solution. The first has energy 1; the others `_MARGIN`² together.
        averages: The length of their row of cell averages, by owned cell and component.
    """

    cells: OwnedCells
    loads: Floats
    solutions: Floats
    averages: Floats

    @classmethod
    def of(cls, cells: OwnedCells, floating: Floating) -> "_Probes":
        layout, c = cells.layout, cells.components
        names = layout.names[layout.owned, None] ^ np.arange(c)
        sources = noise(names.ravel(), 1 + _PROBES)
        # Where nothing holds the domain f = 1 has no solution, so a smooth source stands in.
        along = (layout.centres - layout.centres.min(axis=0)).sum(axis=1)
        sources[:, 0] = np.repeat(along[layout.owned], c) if floating.count else 1
        volumes = cells.source_volumes[:, None]
        integrals = cells.integration @ floating.modes
        if floating.count:
            gram = cells.comm.allreduce((integrals.T @ integrals.multiply(1 / volumes)).toarray())
            net = np.linalg.lstsq(gram, cells.comm.allreduce(integrals.T @ sources))[0]
            sources -= integrals @ net / volumes
        loads = cells.integration.T @ sources * (cells.sharing > 0)[:, None]
        solutions = fine_solutions(cells, sources)
        energies = cells.comm.allreduce(np.einsum("ik,ik->k", loads, solutions))
        energies[1:] = energies[1:].sum() / _MARGIN**2
        scale = 1 / np.sqrt(np.where(energies > 0, energies, np.inf))
        solutions *= scale
        averages = np.linalg.norm(cells.integration @ solutions / volumes, axis=1)
        return cls(cells, loads * scale, solutions, averages)

    def measure(self, system: GalerkinSystem) -> tuple[float, Floats]:
        """The error to hold against `tol`, and how much each owned function is used."""
        basis = system.basis
        coefficients = [system.solve(basis.restrict(load)) for load in self.loads.T]
        errors = self.solutions - np.column_stack([basis.prolong(x) for x in coefficients])
        squares = np.einsum("ik,ik->k", errors, self.cells.multiply(errors))
        squares = np.abs(self.cells.comm.allreduce(squares))
        return float(np.sqrt(max(squares[0], squares[1:].sum()))), np.linalg.norm(
            coefficients, axis=0
        )
