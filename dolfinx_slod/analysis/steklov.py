"""Steklov eigenpairs of a form, on a patch of fine cells or on the whole mesh."""

from collections.abc import Iterable, Sequence
from typing import Self, overload

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy.linalg import cholesky, solve_triangular

from dolfinx_slod.arrays import GENERIC_DIRECTION, Bools, Floats, Ints, unroll
from dolfinx_slod.construct.feasibility import require_steklov_modes
from dolfinx_slod.errors import SLODTypeError, SLODValueError, collective, require_integer
from dolfinx_slod.fem.assembly import Assembler
from dolfinx_slod.fem.discretization import Discretization
from dolfinx_slod.fem.elements import assemble_operator
from dolfinx_slod.linalg.direct import negative_eigenvalues
from dolfinx_slod.linalg.eigensolver import steklov_modes
from dolfinx_slod.linalg.elimination import NotDefiniteError
from dolfinx_slod.linalg.petsc import fill
from dolfinx_slod.partition.exchange import Scatter, ownership
from dolfinx_slod.partition.facets import cells_beside
from dolfinx_slod.resources import blas_threads

#: A dof with less than this share of its cell's largest boundary mass is off the boundary.
_OFF_BOUNDARY = 1e-20
#: A negative eigenvalue below this share of the largest stiffness per mass is not rounding error.
_NEGATIVE = 1e-12


def steklov_eigenpairs(
    a: ufl.Form,
    count: int,
    *,
    bcs: Iterable[fem.DirichletBC] | None = (),
    cells: npt.ArrayLike | None = None,
) -> tuple[Floats, Sequence[fem.Function]]:
    """The first eigenpairs of a_ω(ψ, v) = λ (ψ, v)_Γ, with `a` restricted to a patch ω.

    The Steklov boundary Γ is the whole boundary of ω, less the Dirichlet dofs, where ψ = 0.
    It includes any part of the domain's boundary that has no Dirichlet condition, so listing
    every cell is the same as listing none. The patches of a `SLODSpace` differ in this: they
    keep the natural condition there. Under MPI, call this on all ranks.

    Args:
        a: A symmetric bilinear UFL form on a continuous Lagrange space, scalar or vector-valued.
        count: How many eigenpairs. There is one for each dof on Γ.
        bcs: Dirichlet conditions. Their values are not used.
        cells: Local indices of the fine cells of ω, which may be none on some ranks. Ghost
            cells are ignored: their owners decide. `None` is the whole mesh.

    Returns:
        The eigenvalues in ascending order, each as often as its multiplicity, and a sequence of
        the eigenfunctions. These are in the space of `a`, orthonormal in L²(Γ), and zero at all
        dofs off the patch. A Function can hold MPI communicators, of which there are few, so
        the sequence makes a new one at each access: index it on all ranks together.

    Raises:
        SLODError: For a form that is not symmetric and semidefinite on the patch, for a `count`
            beyond the number of modes, and if a mode does not converge.
    """
    fine = Discretization(a, bcs)
    with collective(fine.comm):
        count = require_integer("count", count)
        chosen = _chosen(fine, cells)
    if len(set(fine.comm.allgather(count))) > 1:
        raise SLODValueError("`count` must be the same on all ranks.")
    if not fine.comm.allreduce(int(chosen.sum())):
        raise SLODValueError("`cells` is empty on every rank. List some, or pass None for all.")

    unknowns = _Unknowns(fine, chosen)
    assembler = Assembler(fine)
    energies, semidefinite = _energies(fine, assembler, chosen, unknowns)
    masses = _boundary_masses(fine, assembler, chosen)
    weights = unknowns.diagonal(masses)
    _require_modes(count, fine.comm.allreduce(np.count_nonzero(weights)))

    stiffness, mass = unknowns.matrix(energies), unknowns.matrix(masses)
    try:
        rounding = _NEGATIVE * stiffness.norm(PETSc.NormType.INFINITY)
        with blas_threads():
            if not semidefinite:
                _require_semidefinite(stiffness, rounding)
            values, modes = steklov_modes(stiffness, mass, count)
            modes = _normalized(fine, unknowns.dofs, mass, modes)
        if not semidefinite and values[0] * mass.norm(PETSc.NormType.INFINITY) < -rounding:
            raise NotDefiniteError
    finally:
        stiffness.destroy()
        mass.destroy()
    return np.maximum(values, 0), _Eigenfunctions(fine, unknowns.dofs, modes)


class _Eigenfunctions(Sequence[fem.Function]):
    """Columns of values at some owned dofs, which become Functions on access."""

    def __init__(self, fine: Discretization, dofs: Ints, modes: Floats) -> None:
        self._fine, self._dofs, self._modes = fine, dofs, modes

    def __len__(self) -> int:
        return self._modes.shape[1]

    def __repr__(self) -> str:
        return f"<{len(self)} Steklov eigenfunctions>"

    @overload
    def __getitem__(self, k: int) -> fem.Function: ...

    @overload
    def __getitem__(self, k: slice) -> Self: ...

    def __getitem__(self, k: int | slice) -> fem.Function | Self:
        if isinstance(k, slice):
            return type(self)(self._fine, self._dofs, self._modes[:, k])
        k = range(len(self))[k]
        values = np.zeros(self._fine.dof_count)
        values[self._dofs] = self._modes[:, k]
        function = self._fine.function(values)
        function.name = "steklov_mode"
        return function


class _Unknowns:
    """The free dofs of a patch, numbered without gaps. Every method is collective.

    Attributes:
        dofs: Those that this rank owns, as its local dofs.
    """

    def __init__(self, fine: Discretization, chosen: Bools) -> None:
        self._comm = comm = fine.comm
        elements = unroll(fine.element_nodes()[chosen], fine.components)
        self._scatter = Scatter(comm, fine.dof_count, elements.ravel())
        free = self._scatter.add(np.ones(elements.size)) > 0
        free[fine.fixed] = False
        self.dofs = np.flatnonzero(free)
        numbers = np.full(fine.dof_count, -1, dtype=PETSc.IntType)  # PETSc skips negative ones.
        numbers[free] = ownership(comm, len(self.dofs))[comm.rank] + np.arange(len(self.dofs))
        self._elements = self._scatter.gather(numbers).reshape(elements.shape)

    def diagonal(self, matrices: Floats) -> Floats:
        """The owned part of the diagonal of a sum of element matrices."""
        return self._scatter.add(matrices.diagonal(axis1=1, axis2=2).ravel())[self.dofs]

    def matrix(self, matrices: Floats) -> PETSc.Mat:
        """The sum of element matrices."""
        used = matrices.any(axis=(1, 2))
        elements, n = self._elements[used], matrices.shape[1]
        sizes = (len(self.dofs), PETSc.DETERMINE)
        matrix = PETSc.Mat().create(self._comm)
        matrix.setSizes((sizes, sizes))
        matrix.setType(PETSc.Mat.Type.AIJ)
        rows, columns = np.repeat(elements, n), np.tile(elements, n).ravel()
        return fill(matrix, rows, columns, matrices[used].ravel())


def _chosen(fine: Discretization, cells: npt.ArrayLike | None) -> Bools:
    """The patch, as a mask over the owned cells."""
    owned, topology = fine.geometry.count, fine.space.mesh.topology
    if cells is None:
        return np.ones(owned, dtype=bool)
    indices = np.asarray(cells)
    if indices.ndim != 1 or (indices.dtype.kind not in "iu" and indices.size):
        raise SLODTypeError(
            "`cells` must be a flat array of integer cell indices, as from `locate_entities`, "
            "`tags.find(value)` or `np.flatnonzero(mask)`."
        )
    known = owned + topology.index_map(topology.dim).num_ghosts
    if np.any(unknown := (indices < 0) | (indices >= known)):
        raise SLODValueError(
            f"`cells` lists the cell {indices[unknown][0]}, but rank {fine.comm.rank} has "
            f"{known} cells. Give indices that are local to each rank, counted from 0."
        )
    return np.isin(np.arange(owned), indices)


def _energies(
    fine: Discretization, assembler: Assembler, chosen: Bools, unknowns: _Unknowns
) -> tuple[Floats, bool]:
    """The checked element matrices of the patch, and whether all are semidefinite."""
    elements = assemble_operator(fine, assembler, chosen)
    require_steklov_modes(elements.traits, "the Steklov problem", "Leave out those terms.")
    if elements.traits.sign < 0:
        raise SLODValueError("The coefficient is negative. Change the sign of the form.")
    matrices = elements.matrices[chosen]
    empty = unknowns.dofs[unknowns.diagonal(matrices) == 0]
    with collective(fine.comm):
        if len(empty):
            raise SLODValueError(
                f"The coefficient is zero on a region around {fine.describe_dof(empty[0])}, so "
                "the problem is singular. Leave the region out of `cells`."
            )
    return matrices, elements.traits.definite


def _boundary_masses(fine: Discretization, assembler: Assembler, chosen: Bools) -> Floats:
    """Each patch cell's matrix of the L² product on the patch's boundary, exactly zero off it."""
    boundary = chosen[:, None] & (cells_beside(fine.geometry, chosen) == 1)
    masses = assembler.facet_masses(boundary)[chosen]
    diagonals = masses.diagonal(axis1=1, axis2=2)
    on = diagonals > _OFF_BOUNDARY * diagonals.max(axis=1, keepdims=True)
    return masses * (on[:, :, None] & on[:, None, :])


def _require_semidefinite(stiffness: PETSc.Mat, rounding: float) -> None:
    """Refuse negative energy before SLEPc meets it, which a complex build would not survive."""
    shifted = stiffness.copy()
    try:
        shifted.shift(rounding)
        if negative_eigenvalues(shifted):
            raise NotDefiniteError
    finally:
        shifted.destroy()


def _require_modes(count: int, available: int) -> None:
    if not available:
        raise SLODValueError(
            "There are no Steklov modes: the boundary has no dof without a Dirichlet condition. "
            "Leave out some of `bcs`, or choose a patch with `cells`."
        )
    if count > available:
        raise SLODValueError(
            f"count={count} is more than the {available} Steklov modes that there are, one for "
            f"each free dof on the boundary. Allowed is 1 to {available}; a finer mesh has more."
        )


def _normalized(fine: Discretization, dofs: Ints, mass: PETSc.Mat, modes: Floats) -> Floats:
    """The modes, orthonormal in `mass`, with signs that depend on the geometry alone."""
    x, y = mass.createVecs()
    weighted = np.empty(modes.shape)
    for k, mode in enumerate(modes.T):
        x.array_w[:] = mode
        mass.mult(x, y)
        weighted[:, k] = y.array_r.real
    x.destroy()
    y.destroy()
    geometry, (nodes, components) = fine.geometry, np.divmod(dofs, fine.components)
    points = (fine.node_points()[nodes] - geometry.low) / geometry.extent
    generic = np.exp(points @ GENERIC_DIRECTION[: points.shape[1]] + components)
    signs = np.where(fine.comm.allreduce(generic @ weighted) < 0, -1, 1)
    factor = cholesky(fine.comm.allreduce(modes.T @ weighted), lower=True)
    return modes @ (solve_triangular(factor, np.eye(len(factor)), lower=True).T * signs)
