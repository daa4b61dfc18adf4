"""Refusals that need the coarse cells, made before the work on patches starts."""

import numpy as np

from dolfinx_slod.arrays import Ints
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.methods.harmonics import Harmonics, SteklovHarmonics
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.partition.labels import too_fine
from dolfinx_slod.resources import require_memory

#: With more basis functions per free dof than this, patches have fewer dofs than sources.
_DENSEST = 0.75
#: The patches that stand for all in the estimate of memory.
_SAMPLES = 16


def require_room_for(count: int, components: int, free: int) -> None:
    """Refuse more coarse cells than a fine space with so many `free` dofs can tell apart."""
    if not free:
        raise SLODValueError("Every dof has a Dirichlet condition, so there is nothing to solve.")
    if count > 1 and count * components > _DENSEST * free:
        raise too_fine(f"{count} coarse cells stand against {free} unknowns")


def require_fit(cells: OwnedCells, centres: Ints, layers: Ints) -> None:
    """Refuse patches around these `centres` that would exhaust the memory. Collective."""
    needed = 0.0
    if len(centres):
        sample = np.random.default_rng(0).permutation(len(centres))[:_SAMPLES]
        sizes = np.diff(neighbourhoods(cells.graph, centres[sample], layers[sample]).indptr)
        dofs, shared = len(cells.dofs) / len(cells), np.sum(cells.sharing > 1) / len(cells)
        sources, most = cells.components * sizes.mean(), cells.components * float(sizes.max())
        dimension = cells.fine.space.mesh.topology.dim
        basis = len(centres) * sources * (dofs + shared)
        condensed = min(len(cells), len(centres) * sizes.mean()) * (
            shared**2 + 20 * dofs ** max(1, 2 - 2 / dimension)  # With the interior's factor.
        )
        coupled = min(2**dimension * sizes.mean(), cells.layout.count)
        coarse = 8 * len(centres) * cells.components**2 * coupled
        needed = 8 * (basis + condensed + coarse) + patch_bytes(
            dimension, sizes.max(), shared, most
        )
    require_memory(
        cells.comm,
        needed,
        "Use fewer `layers`, more coarse cells if they are large, or ranks on more machines.",
    )


def patch_bytes(dimension: int, cells: float, shared: float, sources: float) -> float:
    """The memory to solve a patch of so many `cells`, each with so many `shared` dofs."""
    cut = shared / (2 * dimension) * cells ** (1 - 1 / dimension)  # About the widest front.
    return 8 * (15 * cut**2 + cells * shared * sources + 10 * sources**2)


def require_modes(cells: OwnedCells, sizes: Ints, harmonics: Harmonics) -> None:
    """Refuse fewer Steklov modes than sources on patches with `sizes` cells. Collective."""
    if isinstance(harmonics, SteklovHarmonics) and harmonics.modes is not None:
        least = cells.components * max(cells.comm.allgather(sizes.max(initial=0)))
        if harmonics.modes < least:
            raise SLODValueError(
                f"modes={harmonics.modes} is too few for a patch with {least} sources. Allowed "
                f"are {least} or more, or None for five per source."
            )
