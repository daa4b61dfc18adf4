"""What a coarse space misses of the solution for a load.

Adding that part, and again that of the solution for its own mass, matches the first moments of the
transfer function, as in a Krylov method of model reduction (Freund, Acta Numerica 12, 2003).
"""

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars, noise, sum_at
from dolfinx_slod.fem.checks import diagonal_sizes
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.solve.system import MOST_STEPS, PreconditionedSystem

#: A function of which less than this share is new adds nothing but rounding errors.
_NEW = 1e-7
#: An eigenvalue of a Gram matrix below this share of the largest is one too.
_ROUNDING = 1e-12
#: The accuracy of a function that only has to point the right way.
ROUGHLY = 0.03


def split_solution(
    system: PreconditionedSystem, load: Scalars, accuracy: float = ROUGHLY
) -> tuple[Scalars, Scalars]:
    """The coarse solution for the balanced part of a load, and the rest to an `accuracy`.

    Both are on the owned dofs, with zero Dirichlet values. Collective.
    """
    dtype = system.problem.operator.dtype
    if np.iscomplexobj(load) and dtype.kind != "c":
        real, imaginary = (
            split_solution(system, part, accuracy) for part in (load.real, load.imag)
        )
        return real[0] + 1j * imaginary[0], real[1] + 1j * imaginary[1]
    layout = system.problem.layout
    broken = system.problem.null_space.balanced(layout.split_load(load.astype(dtype)))
    coarse = _coarse_solution(system, broken)
    residual = layout.from_dofs.add(broken) - system.product(coarse)
    z = system.precondition(residual)
    size = system.norms.of_error(z)[0]
    if size == 0:
        return coarse, z
    return coarse, system.reduce(
        residual, z, np.array([accuracy * size, np.inf]), MOST_STEPS
    ).solution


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
            missed.append(scatter.insert(placed) - _coarse_solution(self._system, load))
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
            squares, vectors = np.linalg.eigh(self._products(functions, functions))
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
        return np.array([self._system.norms.of_error(function)[0] for function in functions])

    def _products(self, left: Scalars, right: Scalars) -> Scalars:
        scatter = self._layout.from_dofs
        apply = self._system.problem.operator.apply_norm
        forces = np.reshape([scatter.add(apply(scatter.gather(f))) for f in right], right.shape)
        return self._layout.comm.allreduce((left @ forces.conj().T).conj())


def _coarse_solution(system: PreconditionedSystem, load: Scalars) -> Scalars:
    """The Galerkin solution for a balanced, broken load, on the owned dofs."""
    coarse = system.two_level.galerkin.project(load, exactly=True)
    return system.problem.layout.from_dofs.insert(system.problem.null_space.placed(coarse, 0.0))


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


def random_load(operator: BrokenOperator, seed: int) -> Scalars:
    """A load whose covariance is about the matrix of the norm, on any number of ranks alike."""
    layout = operator.layout
    squares = np.einsum("eij,eij->e", operator.norms, operator.norms)
    scales = np.sqrt(diagonal_sizes(operator.norms) / np.where(squares > 0, squares, np.inf))
    white = np.sqrt(3) * noise(layout.element_names ^ seed, layout.element_dofs.shape[1])
    forces = scales[:, None] * np.einsum("eij,ej->ei", operator.norms, white)
    return layout.from_dofs.add(
        sum_at(layout.element_dofs.ravel(), forces.ravel(), len(layout.dofs))
    )
