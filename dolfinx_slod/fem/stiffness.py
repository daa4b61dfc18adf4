"""How the stiffness of an operator varies with the direction and from place to place."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_slod.arrays import Floats
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import ElementOperator, cell_nodes

#: About so many cells stand for all. The sample does not depend on how they are distributed.
_SAMPLES = 4000
#: A stiffness counts as at least this share of the largest.
_LEAST_SHARE = 1e-14


@dataclass(frozen=True)
class Stiffness:
    """A summary of the energies per volume of the linear functions along the axes.

    Attributes:
        axes: The typical stiffness along each axis, up to a common factor.
        contrast: The largest ratio between the stiffnesses of two cells along one axis.
    """

    axes: Floats
    contrast: float

    @classmethod
    def of(cls, fine: Discretization, elements: ElementOperator, volumes: Floats) -> Self:
        """Measure it on a sample of the fine cells, which have these `volumes`. Collective."""
        geometry = fine.geometry
        sample = np.flatnonzero(geometry.names % max(1, geometry.total // _SAMPLES) == 0)
        x = cell_nodes(fine, sample)
        x -= x.mean(axis=1, keepdims=True)
        c = fine.components
        blocks = elements.norms[sample].reshape(len(x), x.shape[1], c, x.shape[1], c)
        energies = np.einsum("eia,eij,eja->ea", x, np.einsum("eicjc->eij", blocks), x)
        densities = np.concatenate(fine.comm.allgather(np.abs(energies) / volumes[sample, None]))
        if not densities.any():
            return cls(np.ones(x.shape[2]), np.inf)

        # A surface has no stiffness along its normal, which is no contrast.
        compared = densities if geometry.dimension == x.shape[2] else densities.sum(axis=1)[:, None]
        compared = np.maximum(compared, _LEAST_SHARE * compared.max())
        contrast = (compared.max(axis=0) / compared.min(axis=0)).max()
        return cls(_typical(densities[densities.any(axis=1)]), float(contrast))


def _typical(densities: Floats) -> Floats:
    """Each cell calls for sides in the ratios of the roots of its stiffnesses. Average those."""
    shares = np.maximum(densities / densities.max(axis=1, keepdims=True), _LEAST_SHARE)
    return np.sort(np.sqrt(shares), axis=0).mean(axis=0) ** 2
