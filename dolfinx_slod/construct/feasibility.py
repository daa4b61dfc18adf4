"""Refusals that need the coarse cells, made before the work on patches starts."""

import numpy as np

from dolfinx_slod.arrays import Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.elements import Traits
from dolfinx_slod.methods.harmonics import Harmonics, SteklovHarmonics
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.partition.labels import too_fine
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.patches.sources import Sources
from dolfinx_slod.resources import require_memory

#: With more coarse cells per free node than this, patches have fewer dofs than sources.
_DENSEST = 0.75
#: The patches that stand for all in the estimate of memory.
_SAMPLES = 16


def require_room_for(count: int, free_nodes: float) -> None:
    """Refuse more coarse cells than a fine space with so many free nodes can tell apart."""
    if count > 1 and count > _DENSEST * free_nodes:
        raise too_fine(f"{count} coarse cells stand against {free_nodes:.0f} free nodes")


def require_fit(operator: BrokenOperator, sources: Sources, centres: Ints, layers: Ints) -> None:
    """Refuse patches around these `centres` that would exhaust the memory. Collective."""
    layout = operator.layout
    entries = 0.0
    if len(centres):
        sample = np.random.default_rng(0).permutation(len(centres))[:_SAMPLES]
        sizes = np.diff(neighbourhoods(layout.graph, centres[sample], layers[sample]).indptr)
        dofs = len(layout.dofs) / len(layout)
        shared = np.sum(layout.sharing > 1) / len(layout)
        per_cell = len(sources) / len(layout)
        basis = len(centres) * per_cell * sizes.mean() * (dofs + shared)
        factor = 20 * dofs ** max(1, 2 - 2 / layout.dimension)
        condensed = min(len(layout), len(centres) * sizes.mean()) * (shared**2 + factor)
        coupled = min(2**layout.dimension * sizes.mean(), layout.coarse.count)
        coarse = 8 * len(centres) * per_cell**2 * coupled
        patch = patch_entries(layout.dimension, sizes.max(), shared, per_cell * sizes.max())
        entries = basis + condensed + coarse + patch
    require_memory(
        layout.comm,
        operator.dtype.itemsize * entries,
        "Use fewer `layers`, more coarse cells if they are large, or ranks on more machines.",
    )


def patch_entries(dimension: int, cells: float, shared: float, sources: float) -> float:
    """The numbers in memory to solve a patch of so many `cells`, with `shared` dofs each."""
    cut = shared / (2 * dimension) * cells ** (1 - 1 / dimension)  # About the widest front.
    return 15 * cut**2 + cells * shared * sources + 10 * sources**2


def require_modes(harmonics: Harmonics, traits: Traits, sources: int) -> None:
    """Refuse Steklov modes where there are none, or fewer than the `sources` of a patch."""
    if not isinstance(harmonics, SteklovHarmonics):
        return
    require_steklov_modes(traits, "harmonics='steklov'", "Use harmonics='exact' or 'random'.")
    if harmonics.modes is not None and harmonics.modes < sources:
        raise SLODValueError(
            f"modes={harmonics.modes} is too few for a patch with {sources} sources. Allowed "
            f"are {sources} or more, or None for five per source."
        )


def require_steklov_modes(traits: Traits, purpose: str, cure: str) -> None:
    """Refuse a form that has no Steklov eigenproblem."""
    if not (traits.symmetric and traits.real):
        raise SLODValueError(
            f"The form is not symmetric, or not real, and {purpose} needs both. {cure}"
        )
