"""A coarse cell with its fine elements, condensed, and the functions on it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dolfinx_slod.arrays import Bools, Floats, Ints
from dolfinx_slod.linalg.elimination import ELIMINATED, FIXED, KEPT, BlockMatrix, Elimination


@dataclass(frozen=True, slots=True)
class Facets:
    """Fine facets, with their mass matrices.

    Attributes:
        names: A global number for each facet.
        dofs: Global dofs of the element beside it, shape (facets, n).
        matrices: The mass matrix of the facet on those dofs, shape (facets, n, n).
    """

    names: Ints
    dofs: Ints
    matrices: Floats

    def unpaired(self) -> "Facets":
        """The facets that occur once: the boundary of the region that they were collected in."""
        _, first, counts = np.unique(self.names, return_index=True, return_counts=True)
        once = first[counts == 1]
        return Facets(self.names[once], self.dofs[once], self.matrices[once])


@dataclass(frozen=True, slots=True)
class CondensedCell:
    """A coarse cell as its neighbours see it.

    A function whose source is constant on the cell is given there by its *coordinates*: its
    values x on the free dofs that the cell shares, followed by the source g, one value per
    component. `matrix` takes (x, g) to the conormal derivative and to minus the integral of
    the function over the cell. It is symmetric, and a saddle.

    Attributes:
        matrix: As above.
        dofs: Global number of each coordinate. Sources have negative numbers.
        sharing: The number of coarse cells that hold each coordinate; 0 for sources.
        diagonal: The fine matrix's diagonal at each coordinate.
        heights: Position of each coordinate along a generic direction, for ordering.
        components: The number of sources.
        volume: Measure of the cell.
        centre: Its position, for nested dissection.
        norm: Gram matrix of the coordinates in H¹, where asked for.
        facets: The facets that it shares with other coarse cells, where asked for.
    """

    matrix: Floats
    dofs: Ints
    sharing: Ints
    diagonal: Floats
    heights: Floats
    components: int
    volume: float
    centre: Floats
    norm: Floats | None = None
    facets: Facets | None = None


@dataclass(frozen=True, slots=True)
class Cell:
    """A coarse cell and its fine elements.

    Attributes:
        label: Global number of the cell.
        matrices: Element matrices, shape (elements, n, n).
        elements: Their dofs in the cell's numbering, shape (elements, n).
        centres: Their positions, shape (elements, 3).
        dofs: Global number of each dof.
        sharing: The number of coarse cells that hold each dof; 0 for Dirichlet dofs.
        diagonal: The fine matrix's diagonal at each dof.
        heights: Position of each dof along a generic direction.
        loads: Load of the cell's indicator function, shape (dofs, components).
        volume: Measure of the cell.
    """

    label: int
    matrices: Floats
    elements: Ints
    centres: Floats
    dofs: Ints
    sharing: Ints
    diagonal: Floats
    heights: Floats
    loads: Floats
    volume: float

    @property
    def stiffness(self) -> BlockMatrix:
        """The form, integrated over this cell."""
        return BlockMatrix.of_elements(self.matrices, self.elements)


@dataclass(frozen=True, slots=True)
class Block:
    """The basis functions that reach one coarse cell, a column each.

    Attributes:
        keys: Their names.
        values: Their values at the cell's dofs.
        sources: Their g on the cell, a row per component.
    """

    keys: Ints
    values: Floats
    sources: Floats

    @classmethod
    def empty(cls, cell: Cell) -> Self:
        """No functions."""
        dofs, components = cell.loads.shape
        return cls(np.zeros(0, dtype=np.int64), np.zeros((dofs, 0)), np.zeros((components, 0)))

    def only(self, kept: Bools) -> "Block":
        """Some of the functions."""
        if kept.all():
            return self
        return Block(
            self.keys[kept], *(m.compress(kept, axis=1) for m in (self.values, self.sources))
        )

    def joined(self, other: "Block") -> "Block":
        """These functions and some more."""
        if not len(other.keys) or not len(self.keys):
            return self if len(self.keys) else other
        return Block(
            np.append(self.keys, other.keys),
            np.hstack([self.values, other.values]),
            np.hstack([self.sources, other.sources]),
        )


class Interior:
    """The factorized interior of a coarse cell: the map between coordinates and dofs."""

    def __init__(self, cell: Cell) -> None:
        """Eliminate the dofs that belong to this cell alone."""
        self._cell = cell
        self._shared = (cell.sharing > 1).nonzero()[0]
        self._inside = cell.sharing == 1
        roles = np.full(len(cell.dofs), FIXED, dtype=np.int8)
        roles[self._inside], roles[self._shared] = ELIMINATED, KEPT
        self._elimination = Elimination(cell.stiffness, cell.centres, roles)
        self._loads = self._forward(cell.loads)

    def condense(self) -> CondensedCell:
        """The cell in its coordinates. This hands over the Schur complement, so call it once."""
        cell, shared = self._cell, self._shared
        n, components = len(shared), cell.loads.shape[1]
        matrix = np.empty((n + components, n + components))
        matrix[:n, :n] = self._elimination.schur
        del self._elimination.schur
        matrix[:, n:] = -self._condense_forward(self._loads)
        matrix[n:, :n] = matrix[:n, n:].T
        padding = np.zeros(components, dtype=np.int32)
        sources = -1 - (cell.label * components + np.arange(components))
        return CondensedCell(
            matrix=matrix,
            dofs=np.concatenate([cell.dofs[shared], sources]),
            sharing=np.concatenate([cell.sharing[shared], padding]),
            diagonal=np.concatenate([cell.diagonal[shared], padding]),
            heights=np.concatenate([cell.heights[shared], padding]),
            components=components,
            volume=cell.volume,
            centre=np.add.reduce(cell.centres) / len(cell.centres),
        )

    def condense_load(self, loads: Floats) -> Floats:
        """Loads on the shared dofs, followed by the integrals of the interior responses."""
        return self._condense_forward(self._forward(loads))

    def extend(self, coordinates: Floats, load: Floats | None = None) -> Floats:
        """Values at all dofs of the functions with these columns of coordinates.

        A `load` acts on the interior in addition to the sources.
        """
        n = len(self._shared)
        values = np.dot(self._loads, coordinates[n:])
        if load is not None:
            values += self._forward(load)
        values[self._shared] = coordinates[:n]
        self._elimination.backward(values)
        return values

    def _forward(self, loads: Floats) -> Floats:
        loads = loads * (self._cell.sharing > 0)[:, None]
        self._elimination.forward(loads)
        return loads

    def _condense_forward(self, loads: Floats) -> Floats:
        integrals = self._loads[self._inside].T @ loads[self._inside]
        return np.concatenate([loads[self._shared], integrals])
