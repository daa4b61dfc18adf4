"""σ on the patch of every coarse cell."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dolfinx_slod.analysis import subject
from dolfinx_slod.analysis.harmonic import HarmonicSpace
from dolfinx_slod.analysis.plots import draw_map
from dolfinx_slod.analysis.tables import write_tables
from dolfinx_slod.arrays import Floats, Ints, describe_point
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.construct.feasibility import Sizes, require_fit
from dolfinx_slod.errors import collective
from dolfinx_slod.fem.coefficient import cellwise_function
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.types import Function
from dolfinx_slod.partition.graphs import neighbourhoods
from dolfinx_slod.patches.loop import PatchLoop, with_progress
from dolfinx_slod.patches.responses import Patch
from dolfinx_slod.resources import require_memory

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Matrices of the size of a rim that are in memory at once.
_RIM_MATRICES = 4


@dataclass(frozen=True, eq=False, repr=False)
class SigmaMap:
    """What `map_sigma` finds. It is the same on all ranks.

    Attributes:
        layers: The layers of each patch.
        sigma: The σ_T of each coarse cell, numbered as in `Partition.labels`. It is 0 where it
            falls to rounding error, and for a patch without a rim.
        centres: The cells' centres of mass, shape (cells, dimension).
    """

    layers: int
    sigma: Floats
    centres: Floats
    _fine: Discretization
    _labels: Ints

    def __repr__(self) -> str:
        worst = self.sigma.argmax()
        return (
            f"<SigmaMap of {len(self.sigma)} patches, layers {self.layers}: median "
            f"{np.median(self.sigma):.2e}, largest {self.sigma[worst]:.2e} at "
            f"{describe_point(self.centres[worst])}>"
        )

    def function(self) -> Function:
        """σ as a DG0 Function on the fine mesh, to write for ParaView, say. Collective."""
        return cellwise_function(self._fine.space.mesh, self.sigma[self._labels], "sigma")

    def write_csv(self, directory: str | os.PathLike[str]) -> None:
        """Write `sigma_map.csv`, with the centre and the σ of each cell. Collective."""
        table = dict(zip("xyz", self.centres.T, strict=False))
        table["sigma"] = self.sigma
        write_tables(self._fine.comm, directory, {"sigma_map.csv": table})

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Give each point of the bounding box the colour of the nearest centre. Not collective.

        In 3D this is the slice through the largest σ. Where σ is 0 the map is blank.

        Args:
            figure: An empty figure. The default is a new one of pyplot's.
        """
        geometry = self._fine.geometry
        box = np.array([geometry.low, geometry.high])
        title = rf"$\sigma_T$ for $\ell = {self.layers}$"
        return draw_map(figure, self.centres, self.sigma, box, title)


def measure_all(problem: PartitionedProblem, layers: int) -> SigmaMap:
    """Let each rank measure the patches around its own cells. Collective."""
    layout = problem.layout
    comm = layout.comm
    owned = layout.coarse.owned
    all_layers = np.full(len(owned), min(layers, layout.coarse.count))
    everywhere = np.ones(len(owned), dtype=bool)
    require_fit(problem.operator, Sizes.of(problem.sources, layout, everywhere, all_layers))
    reach = neighbourhoods(layout.graph, owned, all_layers)
    patches = PatchLoop(subject.study_condenser(problem), reach)
    rim = max((len(patch.rim) for patch in patches), default=0)
    require_memory(comm, 8 * _RIM_MATRICES * rim**2, "Use fewer `layers`, or smaller coarse cells.")

    sigma = np.zeros(layout.coarse.count)
    with collective(comm):
        shown = None if comm.rank == 0 else False
        sigma[owned] = list(with_progress(map(_sigma, patches), len(owned), shown))
    labels = layout.coarse.labelling.labels
    return SigmaMap(layers, comm.allreduce(sigma), layout.coarse.centres, problem.fine, labels)


def _sigma(patch: Patch) -> float:
    return HarmonicSpace(patch).sigma() if len(patch.rim) else 0.0
