"""Condensing the owned cells, with the extras that only some jobs need."""

from dataclasses import replace

import numpy as np
import ufl

from dolfinx_slod.arrays import Floats
from dolfinx_slod.fem.facets import facet_masses, interior_facets
from dolfinx_slod.linalg.elimination import BlockMatrix
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.patches.condensation import CondensedCell, Facets, Interior


class Condenser:
    """Condenses owned cells on request, and later extends functions into them."""

    def __init__(self, cells: OwnedCells, *, norms: bool = False, facets: bool = False) -> None:
        """Assemble H¹ `norms` and masses of `facets` if the cells are to carry them. Collective."""
        self._cells, fine = cells, cells.fine
        self._norms = self._facets = None
        self._interiors: dict[int, Interior] = {}
        if norms:
            u, v = ufl.TrialFunction(fine.space), ufl.TestFunction(fine.space)
            form = (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(u, v)) * ufl.dx
            self._norms = cells.from_elements.gather(fine.element_matrices(form))
        if facets:
            inside = interior_facets(fine.geometry)
            arrays = fine.geometry.facets()[0], inside, facet_masses(fine, inside)
            self._facets = [cells.from_elements.gather(array) for array in arrays]

    def __call__(self, place: int) -> CondensedCell:
        """Condense the owned cell at `place`."""
        cell, interior = self._cells[place], Interior(self._cells[place])
        self._interiors[place], condensed = interior, interior.condense()
        elements = slice(*self._cells.element_starts[place : place + 2])
        if self._norms is not None:
            functions = interior.extend(np.eye(len(condensed.dofs)))
            norm = BlockMatrix.of_elements(self._norms[elements], cell.elements)
            condensed = replace(condensed, norm=functions.T @ (norm @ functions))
        if self._facets is not None:
            names, inside, masses = (array[elements] for array in self._facets)
            dofs = cell.dofs[cell.elements[np.nonzero(inside)[0]]]
            facets = Facets(names[inside], dofs, masses[inside]).unpaired()
            condensed = replace(condensed, facets=facets)
        return condensed

    def extend(self, place: int, coordinates: Floats, load: Floats | None = None) -> Floats:
        """`Interior.extend` on a condensed cell, whose factors then make room for the result."""
        return self._interiors.pop(place).extend(coordinates, load)
