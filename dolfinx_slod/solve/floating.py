"""Parts of the domain that no boundary condition holds, as in pure Neumann problems.

A weak spring on one element of each such part makes the form definite, so that nothing
downstream has a singular case. For a load in balance the spring carries no force, and the
solution solves the original problem exactly.

A reaction or Robin term may be too weak to show beside the rounding errors of the stiffness. The
part then floats too, and that term alone sets how far it moves.
"""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.fem.checks import diagonal_sizes
from dolfinx_slod.fem.rigid import rigid_modes
from dolfinx_slod.linalg.elimination import BlockMatrix
from dolfinx_slod.partition.broken import BrokenLayout
from dolfinx_slod.partition.exchange import reduce_by_label
from dolfinx_slod.partition.graphs import components
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.solve.coarse_system import singular_problem

#: Stiffness of a spring, as a share of the stiffest element's. The space holds the constants
#: the better the weaker it is, and a patch that covers the domain loses this many digits.
_SPRING = 1e-4
#: A mode has no energy if the forces that it causes are below this share of the stiffness.
_NO_FORCE = 1e-12
#: The forces of a rotation may be this many times the rounding error of the coordinates.
_ROUNDINGS = 30
#: An eigenvalue below this share of the largest is zero.
_ZERO = 1e-14
#: A load may be out of balance by this share of its size, which allows for quadrature error.
_IMBALANCE = 1e-5


class Parts:
    """The connected parts of the region where the form is not zero, and their rigid motions.

    Attributes:
        count: Their number on all ranks.
        elements: This rank's elements in that region.
        of_elements: The part of each of those.
        of_dofs: The part of each broken dof, or `count` if it has none.
        motions: The constants and rotations of the whole domain, at the broken dofs.
    """

    def __init__(self, layout: BrokenLayout) -> None:
        """Find them. Collective."""
        self._comm = comm = layout.comm
        self.elements = np.flatnonzero(layout.solid)
        nodes = layout.element_nodes[self.elements]
        pieces, count = components(comm, nodes, layout.nodes, layout.node_count)
        filled = reduce_by_label(comm, pieces, np.ones(len(pieces)), count) > 0
        self.count = int(filled.sum())
        self.of_elements = (filled.cumsum() - 1)[pieces]
        of_nodes = np.full(len(layout.nodes), self.count)
        of_nodes[nodes] = self.of_elements[:, None]
        self.of_dofs = of_nodes.repeat(layout.components)

        centres = layout.coarse.centres
        offsets = layout.points - centres.mean(axis=0)
        reach = comm.allreduce(np.abs(offsets).max(initial=0), op=MPI.MAX)
        self.motions = rigid_modes(offsets / reach, layout.components)

    def grams(self, parts: Ints, left: Scalars, right: Scalars) -> Scalars:
        """For each part, leftᵀ right over the rows that belong to it. Collective."""
        products = left[:, :, None] * right[:, None, :]
        return reduce_by_label(self._comm, parts, products, self.count + 1)[: self.count]


class Floating:
    """The kernel of the form: constants or rigid motions of the parts that nothing holds.

    Attributes:
        count: Its dimension.
        modes: An L²-orthonormal basis, as broken functions.
        loads: For each mode, a broken load whose net force is 1 on it and 0 on the others.
        anchored: The operator with its springs.
    """

    def __init__(
        self, operator: BrokenOperator, parts: Parts, underived: Callable[[], Scalars | None]
    ) -> None:
        """Find the kernel. Collective.

        Args:
            operator: The form.
            parts: The parts of its domain.
            underived: Assembles the element matrices of its terms without derivatives, if any.
        """
        self._layout = layout = operator.layout
        self._comm = layout.comm
        self.anchored = operator
        bases = _free_motions(operator, parts)
        self.count = sum(basis.shape[1] for basis in bases.values())
        self.modes = self.loads = sparse.csc_array((len(layout.dofs), 0))
        self._compliances = np.zeros(self.count, dtype=operator.dtype)
        if self.count:
            self._describe(parts, bases, underived())
            self._anchor(operator, parts, bases)

    def balanced(self, load: Scalars) -> tuple[Scalars, Scalars]:
        """A broken load less its net forces, and how far those move each mode."""
        net = self.net_forces(self.modes.T, load)
        return load - self.loads @ net, self.motion(net)

    def net_forces(self, tests: sparse.sparray, load: Scalars) -> Scalars:
        """Test a load with the modes, and refuse it if it pushes one that nothing resists."""
        net = self._comm.allreduce(tests @ load)
        size = self._comm.allreduce(abs(tests) @ np.abs(load))
        shares = np.abs(net) / np.where(size > 0, size, 1) * (self._compliances == 0)
        if np.any(shares > _IMBALANCE):
            raise SLODValueError(
                "The load is incompatible with the pure Neumann problem: on a part of the domain "
                f"that no Dirichlet condition holds, as at {self._describe_mode(shares.argmax())}, "
                f"sources and boundary fluxes must sum to zero, but {shares.max():.1e} of them is "
                "left over. Subtract the mean of the source, or add a Dirichlet condition."
            )
        return net

    def motion(self, net_forces: Scalars) -> Scalars:
        """How far these forces move each mode, against the weak terms that hold it."""
        return self._compliances * net_forces

    def placed(self, values: Scalars, motion: Scalars) -> Scalars:
        """A broken function, moved within the kernel until it has this `motion` there."""
        return values + self.modes @ (motion - self._comm.allreduce(self.loads.T @ values))

    def relaxed(self, values: Scalars) -> Scalars:
        """A broken function, moved within the kernel until the springs carry no force."""
        if not self.count:
            return values
        return values - self.modes @ self._comm.allreduce(self._stretches @ values)

    def _describe(self, parts: Parts, bases: dict[int, Floats], underived: Scalars | None) -> None:
        """Make the modes orthonormal, and orthogonal in the `underived` terms too."""
        layout = self._layout
        motions = parts.motions * (layout.sharing > 0)[:, None]
        masses = layout.masses.repeat(layout.components)[:, None]
        inertias = parts.grams(parts.of_dofs, motions, masses * motions)
        forces = np.zeros(motions.shape)
        if underived is not None:
            forces = BlockMatrix.of_elements(underived, layout.element_dofs) @ motions
        holds = parts.grams(parts.of_dofs, motions, forces)

        stiffnesses = []
        for part, basis in bases.items():
            basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ inertias[part] @ basis)).T
            hold = basis.T @ holds[part] @ basis
            bases[part] = basis @ np.linalg.eigh(hold.real + hold.imag)[1]
            values = np.diagonal(bases[part].T @ holds[part] @ bases[part])
            stiffnesses.append(values * (np.abs(values) > _NO_FORCE * np.abs(values).max()))
        stiffness = np.concatenate(stiffnesses)
        held = stiffness != 0
        self._compliances[held] = 1 / stiffness[held]

        self.modes = _by_part(parts, bases, motions)
        inertial = self.modes.multiply(masses) @ sparse.diags_array(1.0 * ~held)
        elastic = _by_part(parts, bases, forces) @ sparse.diags_array(self._compliances)
        self.loads = sparse.csc_array(inertial + elastic)

    def _anchor(self, operator: BrokenOperator, parts: Parts, bases: dict[int, Floats]) -> None:
        """Put a spring on the first element of each part that floats."""
        layout = self._layout
        comm = self._comm
        sizes = diagonal_sizes(operator.matrices)[parts.elements]
        stiffest = reduce_by_label(comm, parts.of_elements, sizes, parts.count, MPI.MAX)
        names = layout.element_names[parts.elements]
        first = reduce_by_label(comm, parts.of_elements, names, parts.count, MPI.MIN)
        chosen = (names == first[parts.of_elements]) & np.isin(parts.of_elements, list(bases))

        n = layout.element_dofs.shape[1]
        starts = dict(zip(bases, _column_starts(bases), strict=True))
        elements = parts.elements[chosen]
        springs = np.zeros((len(elements), n, n))
        stretches = sparse.dok_array((self.count, len(layout.dofs)))
        for spring, element, part in zip(springs, elements, parts.of_elements[chosen], strict=True):
            dofs = layout.element_dofs[element]
            modes = parts.motions[dofs] @ bases[part] * (layout.sharing[dofs] > 0)[:, None]
            fit = np.linalg.pinv(modes)
            spring[:] = _SPRING * stiffest[part] / n * (modes @ fit)
            stretches[np.ix_(starts[part] + np.arange(len(fit)), dofs)] = fit
        self._stretches = stretches.tocsr()
        self.anchored = operator.plus(elements, springs)

    def _describe_mode(self, mode: int) -> str:
        dofs = self.modes[:, [mode]].nonzero()[0]
        own = self._layout.describe_dof(dofs[0]) if len(dofs) else None
        return next(filter(None, self._comm.allgather(own)))


def _free_motions(operator: BrokenOperator, parts: Parts) -> dict[int, Floats]:
    """For each part that floats, the combinations of rigid motions that nothing resists."""
    layout = operator.layout
    fixed = (layout.sharing == 0) & ~layout.void
    holds = parts.grams(parts.of_dofs[fixed], parts.motions[fixed], parts.motions[fixed])
    values = np.linalg.eigvalsh(holds)
    loose = values[:, 0] <= _ZERO * values[:, -1]
    if not loose.any():
        return {}

    chosen = loose[parts.of_elements]
    elements = parts.elements[chosen]
    labels = parts.of_elements[chosen]
    matrices = operator.matrices[elements]
    motions = parts.motions[layout.element_dofs[elements]]
    motions /= diagonal_sizes(matrices)[:, None, None]
    rotating = parts.motions.shape[1] > layout.components
    no_force = max(_NO_FORCE, _ROUNDINGS * layout.rounding * rotating)
    noise = no_force**2 * reduce_by_label(layout.comm, labels, np.ones(len(labels)), parts.count)

    def unresisted(matrices: Scalars) -> dict[int, Floats]:
        forces = (matrices @ motions).reshape(-1, parts.motions.shape[1])
        squares = parts.grams(labels.repeat(matrices.shape[1]), forces.conj(), forces).real
        values, vectors = np.linalg.eigh(holds + squares)
        free = values <= noise[:, None] + _ZERO * values[:, -1:]
        floating = np.flatnonzero(loose & free.any(axis=1)).tolist()
        return {part: vectors[part][:, free[part]] for part in floating}

    bases = unresisted(matrices)
    # With convection, which loads are in balance would have to be solved for.
    if not operator.traits.symmetric and unresisted(matrices.swapaxes(1, 2)).keys() != bases.keys():
        raise singular_problem()
    return bases


def _column_starts(bases: dict[int, Floats]) -> Ints:
    widths = np.array([basis.shape[1] for basis in bases.values()])
    return widths.cumsum() - widths


def _by_part(parts: Parts, bases: dict[int, Floats], fields: Scalars) -> sparse.csc_array:
    """The columns `fields @ bases[part]` on the dofs of each part, side by side."""
    size, width = fields.shape
    columns = parts.of_dofs[:, None] * width + np.arange(width)
    arrays = fields.ravel(), columns.ravel(), np.arange(0, fields.size + 1, width)
    separated = sparse.csr_array(arrays, shape=(size, (parts.count + 1) * width))
    rows = (np.array(list(bases))[:, None] * width + np.arange(width)).ravel()
    combinations = sparse.block_diag(list(map(sparse.coo_array, bases.values())))
    return sparse.csc_array(separated[:, rows] @ combinations)
