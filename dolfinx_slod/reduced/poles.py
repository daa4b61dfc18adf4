"""Responses at higher rates, for a space that misses slow modes.

The static response to an input makes up for the modes that the space misses only while the input
varies more slowly than they decay. Tight rock has thousands of slow modes. So the model also gets
the solutions of (A + sM) u = b for a ladder of *poles* s, as in a rational Krylov method (Grimme,
Krylov Projection Methods for Model Reduction, 1997).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import batched, chain

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.coarse.galerkin import Galerkin
from dolfinx_slod.coarse.matrices import fine_matrix
from dolfinx_slod.coarse.problem import PartitionedProblem
from dolfinx_slod.linalg import petsc
from dolfinx_slod.linalg.krylov import run_krylov
from dolfinx_slod.patches.condenser import Condenser
from dolfinx_slod.patches.operator import BrokenOperator
from dolfinx_slod.patches.sources import Sources
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.solve.preconditioner import TwoLevel
from dolfinx_slod.solve.substructuring import Substructuring, is_affordable
from dolfinx_slod.solve.system import MOST_STEPS, PreconditionedSystem

#: Each pole is this many times the last. With 4, outputs on SPE10 were six times as far off.
_RUNG = 3.0
#: The ladder ends at the rate that this share of the basis functions stay below. A space that
#: misses no slow modes then has no poles.
_QUANTILE = 0.75
_MOST_POLES = 12
#: An iterated response is off by this share of what the space misses of it.
_ACCURACY = 0.1
#: Setting a smoother up costs more than a pole's solves, and it serves the next poles too.
_POLES_PER_SMOOTHER = 3


def ladder(stiffness: Term, mass: Term, missed: Scalars) -> Floats:
    """The poles, from the slowest rate among rows that are orthonormal in energy. Collective."""
    if not (len(missed) and stiffness.operator.traits.definite):
        return np.zeros(0)
    comm = mass.operator.layout.comm
    slowest = 1 / np.linalg.eigvalsh(comm.allreduce(missed.conj() @ mass(missed.T)))[-1]
    energies, masses = (term.projected(conjugate=True).diagonal() for term in (stiffness, mass))
    poles = slowest * _RUNG ** np.arange(_MOST_POLES)
    return poles[poles < np.quantile(np.abs(energies / masses), _QUANTILE)]


def responses(
    system: PreconditionedSystem, mass: Term, poles: Floats, loads: Scalars
) -> Iterator[Scalars]:
    """For each pole, the solutions for rows of real loads, with zero Dirichlet values.

    Collective.
    """
    loads = loads.copy()
    loads[:, system.problem.layout.held] = 0
    if is_affordable(system.problem):
        return _factorized(system.problem, mass, poles, loads)
    groups = batched(poles, _POLES_PER_SMOOTHER)
    return chain.from_iterable(_iterated(system, mass, group, loads) for group in groups)


def _factorized(
    problem: PartitionedProblem, mass: Term, poles: Floats, loads: Scalars
) -> Iterator[Scalars]:
    layout = problem.layout
    sources = Sources(problem.fine, layout, 0)
    broken = (layout.from_dofs.gather(loads.T).T * layout.shares).T
    for pole in poles:
        shifted = _shifted(problem.operator, mass, pole)
        condenser = Condenser(shifted, sources, keep=True)
        yield layout.from_dofs.insert(Substructuring(shifted, condenser)(broken)).T


def _iterated(
    system: PreconditionedSystem, mass: Term, poles: Sequence[float], loads: Scalars
) -> Iterator[Scalars]:
    """By CG with the space's own kind of preconditioner.

    All poles take the smoother of the lowest. A higher one's would make errors look too small.
    """

    def levels(pole: float) -> tuple[petsc.Operator, Galerkin]:
        shifted = _shifted(system.problem.operator, mass, pole)
        matrix = petsc.Operator(fine_matrix(shifted), shifted.dtype)
        return matrix, Galerkin.of(system.two_level.galerkin.basis, shifted)

    shared = TwoLevel(*levels(poles[0]), system.two_level.smoother)
    for pole in poles:
        two_level = shared if pole == poles[0] else shared.for_similar(*levels(pole))
        yield np.array([_solution(two_level, load) for load in loads])


def _solution(two_level: TwoLevel, load: Scalars) -> Scalars:
    """The coarse solution, and then CG for the rest."""
    comm = two_level.galerkin.basis.layout.comm
    precondition = partial(two_level, deflated=True)
    coarse = two_level.coarse(load)
    residual = load - two_level.matrix(coarse)
    target = _ACCURACY * np.sqrt(abs(comm.allreduce(residual @ precondition(residual))))
    run = run_krylov(comm, two_level.matrix, precondition, residual, target=target, most=MOST_STEPS)
    return coarse + run.solution


def _shifted(operator: BrokenOperator, mass: Term, pole: float) -> BrokenOperator:
    """A + sM."""
    matrices = operator.matrices + pole * mass.operator.matrices
    diagonal = operator.diagonal + pole * mass.operator.diagonal
    return replace(operator, matrices=matrices, norms=matrices, diagonal=diagonal)
