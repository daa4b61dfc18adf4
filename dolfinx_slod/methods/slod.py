"""What each method takes from a patch, as weights of the patch's responses.

The rules for basis functions also return which of the patch's sources each function is for.
"""

import numpy as np

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.methods.harmonics import defects
from dolfinx_slod.methods.selection import (
    Averages,
    FluxFit,
    smallest_singular_sources,
)
from dolfinx_slod.patches.responses import Patch, Responses

#: The bound on Σ (w_K m_K)². At 1 the basis starts to collapse on triangles, and at 0.5 the
#: functions on channels are needlessly poor.
_DOMINANCE = 0.8
#: The bound for the functions that `tol` adds.
_LOOSE = 100.0


def lod_sources(responses: Responses) -> tuple[Ints, Floats]:
    """Section 6: the functions with average 1 in the centre and 0 in the other cells."""
    averages = Averages(responses)
    return averages.centre, averages.sources[:, averages.centre]


def stable_sources(responses: Responses, defects: Floats, loose: bool) -> tuple[Ints, Floats]:
    """The best localized functions whose average in the centre outweighs all the others.

    If asked, they are followed by `loose` ones, for which it need not.
    """
    averages = Averages(responses)
    fit = _around_centre(defects, averages, responses.patch)
    bounds = (_DOMINANCE, _LOOSE) if loose else (_DOMINANCE,)
    sources = [fit.bounded(averages.sources[:, averages.centre], bound) for bound in bounds]
    return np.concatenate([averages.centre] * len(bounds)), np.concatenate(sources, axis=1)


def interval_sources(responses: Responses, defects: Floats) -> tuple[Ints, Floats]:
    """Remark 4.1: on a line, each cell at the rim cancels the flux through its end exactly."""
    patch, averages = responses.patch, Averages(responses)
    on_rim = np.isin(patch.index, patch.rim)
    at_rim = np.repeat(np.logical_or.reduceat(on_rim, patch.offsets[:-1]), patch.components)
    fit = FluxFit(
        defects, averages, np.where(at_rim & (patch.distances > 0), averages.prices(), np.inf)
    )
    return averages.centre, fit.penalized(averages.sources[:, averages.centre], 0.0)


def grouped_sources(responses: Responses, defects: Floats, group: Bools) -> tuple[Ints, Floats]:
    """Appendix B: the last singular vectors, one for each source in the `group`."""
    usable = Averages(responses).usable
    members = np.flatnonzero(group & usable)
    sources = np.zeros((len(usable), len(members)))
    if len(members):
        volumes = responses.patch.volumes[usable]
        sources[usable] = smallest_singular_sources(defects[:, usable], volumes, len(members))
    return members, sources


def unit_energy(responses: Responses, sources: Floats) -> Floats:
    """The sources, scaled so that their responses have energy 1."""
    return sources / np.sqrt((sources.T @ responses.integrals @ sources).diagonal())


def load_corrector(patch: Patch, load: Floats) -> Floats:
    """Coordinates of a function that trades a rough load on the centre for a piecewise constant.

    It is the response to the condensed `load`, plus the response to the source that cancels its
    conormal derivative. The coarse solve must undo its cell averages, with basis functions that
    have a defect of their own, so that defect is the price of an average.
    """
    responses = patch.respond(load)
    averages, scaled = Averages(responses), defects(None, patch, responses.fluxes)
    fit = _around_centre(scaled, averages, patch)
    price = fit.defect(fit.bounded(averages.sources[:, averages.centre], _DOMINANCE))
    fit = FluxFit(scaled, averages, averages.prices())
    return responses.combine(fit.penalized(averages.without_averages(responses), price))


def stabilized_parts(patch: Patch, traces: Floats, means: Floats) -> Floats:
    """The centre cell's share of the stabilized LOD functions that reach it.

    On the centre, each function starts from given `traces` on the shared dofs and given cell
    `means`. From it is subtracted its element corrector: the function on the patch with no
    averages that has the same energy products, over the centre alone, with all such functions.
    """
    cell, n = patch.cells[patch.centre], len(traces)
    integrals = cell.volume * means + cell.matrix[n:, :n] @ traces
    start = np.concatenate([traces, np.linalg.solve(-cell.matrix[n:, n:], integrals)])
    load = cell.matrix @ start
    load[n:] = 0
    responses = patch.respond(load)
    parts = -responses.combine(Averages(responses).without_averages(responses))
    parts[patch.centre_rows] += start
    return parts


def _around_centre(defects: Floats, averages: Averages, patch: Patch) -> FluxFit:
    return FluxFit(defects, averages, np.where(patch.distances == 0, np.inf, averages.prices()))
