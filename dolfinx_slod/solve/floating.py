"""Parts of the domain that no boundary condition holds, as in pure Neumann problems.

A weak spring on one element of each such part makes the form definite, so that nothing
downstream has a singular case. For a compatible load the spring carries no force, and the
solution solves the original problem exactly.
"""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Ints, unroll
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.fem.rigid import rigid_modes
from dolfinx_slod.partition.broken import OwnedCells, singular_region
from dolfinx_slod.partition.exchange import reduce_by_label
from dolfinx_slod.partition.graphs import components

#: Stiffness of a spring, as a share of the stiffest element's. The space holds the constants
#: the better the weaker it is, and a patch that covers the domain loses this many digits.
_SPRING = 1e-4
#: A mode has no energy if the forces that it causes are below this share of the stiffness.
_NO_FORCE = 1e-12
#: A load may be out of balance by this share of its size, which allows for quadrature error.
_IMBALANCE = 1e-5


@dataclass(frozen=True)
class Spring:
    """A `matrix` that was added at the broken dofs `rows` of the owned cell at `place`."""

    place: int
    rows: Ints
    matrix: Floats


class Floating:
    """The kernel of the form: constants or rigid motions of the parts that nothing holds.

    Attributes:
        count: Its dimension.
        modes: An L²-orthonormal basis, as broken functions.
        loads: The broken load that each mode is as a source.
        springs: This rank's springs.
    """

    def __init__(self, cells: OwnedCells) -> None:
        """Find the kernel, and add the springs to the element matrices. Collective."""
        self._comm = comm = cells.comm
        self.springs: list[Spring] = []
        c, geometry = cells.components, cells.fine.geometry
        stiffness = np.abs(np.einsum("eii->e", cells.matrices))
        solid = np.flatnonzero(stiffness > 0)
        parts, count = components(comm, cells.elements[solid], cells.nodes, cells.fine.node_count)
        part_at = np.full(len(cells.nodes), count)
        part_at[cells.elements[solid]] = parts[:, None]
        part_at = np.repeat(part_at, c)
        rigid = rigid_modes(
            (cells.points - (geometry.low + geometry.high) / 2) / geometry.extent, c
        )

        def grams(labels: Ints, left: Floats, right: Floats) -> Floats:
            products = left[:, :, None] * right[:, None, :]
            return reduce_by_label(comm, labels, products, count + 1)[:count]

        fixed = cells.sharing == 0
        holds = grams(part_at[fixed], rigid[fixed], rigid[fixed])
        loose = np.array([_null_space(hold, 0).size > 0 for hold in holds], dtype=bool)
        solid, parts = solid[loose[parts]], parts[loose[parts]]
        dofs = unroll(cells.elements[solid], c)
        forces = cells.matrices[solid] @ rigid[dofs] / stiffness[solid, None, None]
        forces = forces.reshape(-1, rigid.shape[1])
        holds += grams(np.repeat(parts, dofs.shape[1]), forces, forces)
        sizes = reduce_by_label(comm, parts, np.ones(len(parts)), count)
        stiffest = reduce_by_label(comm, parts, stiffness[solid], count, MPI.MAX)
        first = reduce_by_label(comm, parts, cells.names[solid], count, MPI.MIN)

        masses = np.repeat(cells.masses, c)[:, None]
        inertia = grams(part_at, rigid, masses * rigid) if loose.any() else holds
        columns = [sparse.csc_array((len(part_at), 0))]
        for part in np.flatnonzero(loose):
            null = _null_space(holds[part], sizes[part] * _NO_FORCE**2)
            if not null.size:
                continue
            null = null @ np.linalg.inv(np.linalg.cholesky(null.T @ inertia[part] @ null)).T
            modes = (rigid @ null) * ((part_at == part) & ~fixed)[:, None]
            _refuse_if_cut_off(cells, modes, stiffness == 0)
            columns.append(sparse.csc_array(modes))
            for element in solid[cells.names[solid] == first[part]]:
                self._add_spring(cells, element, modes, stiffest[part] / dofs.shape[1])
        self.modes = sparse.hstack(columns, format="csc")
        self.loads = sparse.csc_array(self.modes.multiply(masses))
        self.count = self.modes.shape[1]

    def balanced(self, load: Floats) -> Floats:
        """A broken load less its small net force, or a refusal if that is not small."""
        if not self.count:
            return load
        return load - self.loads @ self.net_forces(self.modes.T, load)

    def net_forces(self, tests: sparse.sparray, load: Floats) -> Floats:
        """Test loads with the modes, and refuse those that are out of balance."""
        net, size = self._comm.allreduce(np.array([tests @ load, abs(tests) @ np.abs(load)]))
        if np.any(np.abs(net) > _IMBALANCE * size):
            raise SLODValueError(
                "The load is incompatible with the pure Neumann problem: on a part of the domain "
                "that no Dirichlet condition holds, sources and boundary fluxes must sum to zero, "
                f"but {np.max(np.abs(net) / np.where(size > 0, size, 1)):.1e} of them is left "
                "over. Subtract the mean of the source, or add a Dirichlet condition."
            )
        return net

    def centred(self, values: Floats) -> Floats:
        """A broken function less its part in the kernel, which gives it zero mean."""
        if not self.count:
            return values
        return values - self.modes @ self._comm.allreduce(self.loads.T @ values)

    def relaxed(self, values: Floats) -> Floats:
        """A broken function, moved within the kernel until the springs carry no force."""
        if not self.count:
            return values
        stretch = np.zeros(self.count)
        for spring in self.springs:
            modes = self.modes[spring.rows].toarray()
            stretch += np.linalg.lstsq(modes, values[spring.rows])[0]
        return values - self.modes @ self._comm.allreduce(stretch)

    def _add_spring(self, cells: OwnedCells, element: int, modes: Floats, scale: float) -> None:
        rows = unroll(cells.elements[element], cells.components)
        directions = np.linalg.qr(modes[rows])[0]
        matrix = _SPRING * scale * directions @ directions.T
        cells.matrices[element] += matrix
        place = int(np.searchsorted(cells.element_starts, element, side="right")) - 1
        self.springs.append(Spring(place, rows, matrix))


def _null_space(gram: Floats, noise: float) -> Floats:
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values <= noise + 1e-14 * values[-1]]


def _refuse_if_cut_off(cells: OwnedCells, modes: Floats, void: np.ndarray) -> None:
    """A part that floats only because the coefficient around it is zero is a mistake."""
    moving = cells.from_dofs.gather(cells.from_dofs.add(np.abs(modes).sum(axis=1))) > 0
    nodes = cells.elements[void]
    moving = moving.reshape(-1, cells.components).any(axis=1)[nodes]
    with collective(cells.comm):
        if np.any(cuts := moving.any(axis=1) & ~moving.all(axis=1)):
            raise singular_region(cells.points[nodes[np.argmax(cuts)]].mean(axis=0))
