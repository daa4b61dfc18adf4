"""What a coarse space misses of the solution for a load.

Adding that part, and again that of the solution for its own mass, matches the first moments of the
transfer function, as in a Krylov method of model reduction (Freund, Acta Numerica 12, 2003).
"""

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.communicator import decided
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.solve.sketch import ROUGHLY, coarse_solution, split_solution
from dolfinx_slod.solve.system import PreconditionedSystem

#: A function of which less than this share is new adds nothing but rounding errors.
_NEW = 1e-7
#: An eigenvalue of a Gram matrix below this share of the largest is one too.
_ROUNDING = 1e-12


class Enrichment:
    """Collects functions that a space misses. Every method is collective.

    Attributes:
        functions: A row for each so far. They are orthonormal in the form's norm.
    """

    def __init__(self, system: PreconditionedSystem) -> None:
        """Start with what the space misses of the null space."""
        self._system = system
        self._layout = system.problem.layout
        self.functions: Scalars = np.zeros((0, self._layout.dof_count))
        if system.problem.null_space.count:
            self.add(*_missed_of_modes(system))

    def respond(
        self, load: Scalars, accuracy: float, mass: Term | None = None, moments: int = 0
    ) -> None:
        """Add what is missed of the solution for a load, and of so many further `moments`."""
        coarse, missed = split_solution(self._system, load, accuracy)
        if self.add(missed[None], self._norms((coarse + missed)[None])) and mass and moments:
            self.respond(mass(self.functions[-1]), ROUGHLY, mass, moments - 1)

    def include(self, functions: Scalars) -> None:
        """Add what is missed of some rows."""
        problem = self._system.problem
        scatter = self._layout.from_dofs
        missed = []
        for function in functions:
            placed = problem.null_space.placed(scatter.gather(function), 0.0)
            load = problem.null_space.balanced(problem.operator.apply(placed))
            missed.append(scatter.insert(placed) - coarse_solution(self._system, load))
        self.add(np.array(missed), self._norms(functions))

    def add(self, functions: Scalars, sizes: Floats | None = None) -> int:
        """Add the new parts of some rows, unless those are nothing beside their norms or `sizes`.

        Returns:
            How many functions that makes.
        """
        sizes = self._norms(functions) if sizes is None else sizes
        functions = functions[sizes > 0] / sizes[sizes > 0, None]
        for _ in range(2):  # One pass of Gram and Schmidt's method is too little.
            functions = self.new_parts(functions)
            gram = self._products(functions, functions)
            squares, vectors = decided(self._layout.comm, np.linalg.eigh, gram)
            new = squares > max(_NEW**2, _ROUNDING * squares.max(initial=0))
            functions = (vectors[:, new] / np.sqrt(squares[new])).T @ functions
        self.functions = np.vstack([self.functions, functions])
        return len(functions)

    def new_parts(self, functions: Scalars) -> Scalars:
        """Some rows, less their projections on the functions so far."""
        if not len(self.functions):
            return functions
        return functions - self._products(self.functions, functions).T @ self.functions

    def _norms(self, functions: Scalars) -> Floats:
        return np.array(list(map(self._system.norms.total, functions)))

    def _products(self, left: Scalars, right: Scalars) -> Scalars:
        scatter = self._layout.from_dofs
        apply = self._system.problem.operator.apply_norm
        forces = np.reshape([scatter.add(apply(scatter.gather(f))) for f in right], right.shape)
        return self._layout.comm.allreduce((left @ forces.conj().T).conj())


def _missed_of_modes(system: PreconditionedSystem) -> tuple[Scalars, Floats]:
    """A row for each mode of the null space, and the mode's norm with its spring.

    A `TrialSpace` gives up a basis function for each mode. These rows make up for that, so that
    the coarse part of every `split_solution` lies in it.
    """
    layout = system.problem.layout
    null_space = system.problem.null_space
    springs = null_space.regularized
    missed = null_space.modes.toarray().astype(springs.dtype)
    squares = layout.comm.allreduce(np.sum(missed * (springs @ missed), axis=0))
    for _ in range(2):  # The second pass removes the rounding errors of the first.
        missed = missed - system.two_level.galerkin.project(springs @ missed, exactly=True)
    return layout.from_dofs.insert(null_space.placed(missed, 0.0)).T, np.sqrt(np.abs(squares))
