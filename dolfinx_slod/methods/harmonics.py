"""Three ways to represent the harmonic functions Y of a patch.

Each takes the conormal derivatives of the responses and tests them with its functions, which
gives the `defects` that a source is selected by.
"""

from dataclasses import dataclass
from math import ceil
from numbers import Real

import numpy as np
from scipy.linalg import cholesky, orth, solve_triangular

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODValueError, require_integer
from dolfinx_slod.linalg.eigensolver import dense_steklov_modes
from dolfinx_slod.linalg.loops import number
from dolfinx_slod.patches.condensation import Facets
from dolfinx_slod.patches.responses import Patch, Responses

_MODES_PER_SOURCE = 5
#: Far fewer samples than this for each source already span all harmonic functions of a patch.
_MOST_SAMPLES = 1000
#: On a resonance of the patch, one harmonic function drowns the others in their Gram matrix. A
#: first pass, with this share of the trace added to the diagonal, brings it down to their size.
_RESONANCE_SHIFT = 1e-13


@dataclass(frozen=True)
class RandomHarmonics:
    """Sample the harmonic functions of a patch from random boundary values (appendix B).

    Attributes:
        samples_per_cell: Samples for each source of the patch: with constant sources, for each
            coarse cell and component.
        seed: With the patch's place, this seeds its samples, so a run repeats exactly on any
            number of ranks.
        orthonormalize: Make the samples orthonormal in H¹ before the SVD.

    Example:
        >>> slod.SLODSpace(a, bcs=bcs, coarse=(4, 4), harmonics=slod.RandomHarmonics(seed=1)).dim
        16
    """

    samples_per_cell: float = 5
    seed: int = 0
    orthonormalize: bool = False

    def __post_init__(self) -> None:
        """Refuse too few samples, and absurdly many."""
        require_integer("seed", self.seed, minimum=0)
        count = self.samples_per_cell
        if not isinstance(count, Real) or not 1 <= float(count) <= _MOST_SAMPLES:
            raise SLODValueError(
                f"samples_per_cell={count!r} is too few samples for a patch, or too many. Allowed "
                f"is any number of at least 1 and at most {_MOST_SAMPLES}; the default is 5."
            )


@dataclass(frozen=True)
class SteklovHarmonics:
    """Take the first Steklov eigenfunctions of a patch as its harmonic functions (section 7).

    Attributes:
        modes: How many. At least one for each source of a patch; `None` means five for each.
            A patch that has fewer modes uses all that it has.

    Example:
        >>> slod.SLODSpace(a, bcs=bcs, coarse=(4, 4), harmonics=slod.SteklovHarmonics(20)).dim
        16
    """

    modes: int | None = None

    def __post_init__(self) -> None:
        """Refuse a count that is none."""
        if self.modes is not None:
            require_integer("modes", self.modes)


#: `None` stands for all of Y.
type Harmonics = RandomHarmonics | SteklovHarmonics | None


def defects(harmonics: Harmonics, responses: Responses, name: int) -> Scalars:
    """Test the fluxes with harmonic functions. `name` seeds this patch's samples."""
    patch = responses.patch
    if harmonics is None or not len(patch.rim):
        return responses.defects
    if isinstance(harmonics, RandomHarmonics):
        return _samples(harmonics, patch, name).T @ responses.fluxes
    count = harmonics.modes or _MODES_PER_SOURCE * patch.source_count
    return _modes(patch, min(count, len(patch.rim))).T @ responses.fluxes


def orthonormalize(patch: Patch, traces: Floats) -> Scalars:
    """Combine independent rim values so that their harmonic extensions are orthonormal in H¹."""
    elimination = patch.eliminate(keep_rim=True)
    norm = patch.sum_of([cell.norm for cell in patch.cells if cell.norm is not None])

    def combined(traces: Scalars, shift: float) -> Scalars:
        values = np.zeros((patch.size, traces.shape[1]), dtype=patch.matrix.dtype)
        values[patch.rim] = traces
        elimination.backward(values)
        gram = values.T @ (norm @ values).conj()
        gram += shift * abs(np.trace(gram)) * np.eye(len(gram))
        return solve_triangular(cholesky(gram, lower=True), traces.T, lower=True).T

    if patch.definite:
        return combined(traces, 0.0)
    try:
        return combined(combined(traces, _RESONANCE_SHIFT), 0.0)
    except np.linalg.LinAlgError:
        raise SLODValueError(
            "A coarse cell sits on a resonance, so rounding errors hide the norms of its harmonic "
            "functions. Use smaller coarse cells."
        ) from None


def _samples(harmonics: RandomHarmonics, patch: Patch, name: int) -> Scalars:
    count = ceil(harmonics.samples_per_cell * patch.source_count)
    samples = np.empty((len(patch.rim), count))
    order = np.argsort(patch.collect("heights")[patch.rim], kind="stable")
    samples[order] = np.random.default_rng([harmonics.seed, name]).uniform(-1, 1, samples.shape)
    return orthonormalize(patch, orth(samples)) if harmonics.orthonormalize else samples


def _modes(patch: Patch, count: int) -> Floats:
    return dense_steklov_modes(patch.eliminate(keep_rim=True).schur, rim_mass(patch), count)[1]


def rim_mass(patch: Patch) -> Floats:
    """The L² inner product on the rim, for cells that carry their facets."""
    parts = [(f.names, f.dofs, f.matrices) for cell in patch.cells if (f := cell.facets)]
    facets = Facets(*map(np.concatenate, zip(*parts, strict=True))).unpaired()
    rim = patch.dofs[patch.rim]
    places = np.minimum(number(np.append(rim, facets.dofs))[1], len(rim))
    places = places[len(rim) :].reshape(facets.dofs.shape)
    mass = np.zeros((len(rim) + 1, len(rim) + 1))  # The last row takes the dofs off the rim.
    np.add.at(mass, (places[:, :, None], places[:, None, :]), facets.matrices)
    return mass[:-1, :-1]
