"""Responses at higher rates, for a space that misses slow modes.

The static response to an input makes up for the modes that the space misses only while the input
varies more slowly than they decay. Tight rock has thousands of slow modes. So the model also gets
the solutions of (A + sM) u = b for a ladder of *poles* s, as in a rational Krylov method (Grimme,
Krylov Projection Methods for Model Reduction, 1997).
"""

from dataclasses import replace

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.coarse.galerkin import Galerkin
from dolfinx_slod.coarse.matrices import fine_matrix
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
#: The accuracy of an iterated response.
_ACCURACY = 1e-2


def ladder(stiffness: Term, mass: Term, missed: Scalars) -> Floats:
    """The poles, from the slowest rate among rows that are orthonormal in energy. Collective."""
    if not (len(missed) and stiffness.operator.traits.definite):
        return np.zeros(0)
    comm = mass.operator.layout.comm
    slowest = 1 / np.linalg.eigvalsh(comm.allreduce(missed.conj() @ mass(missed.T)))[-1]
    energies, masses = (term.projected(conjugate=True).diagonal() for term in (stiffness, mass))
    poles = slowest * _RUNG ** np.arange(_MOST_POLES)
    return poles[poles < np.quantile(np.abs(energies / masses), _QUANTILE)]


def responses(system: PreconditionedSystem, mass: Term, pole: float, loads: Scalars) -> Scalars:
    """The solutions with A + sM for rows of real loads, with zero Dirichlet values. Collective."""
    problem = system.problem
    layout = problem.layout
    matrices = problem.operator.matrices + pole * mass.operator.matrices
    diagonal = problem.operator.diagonal + pole * mass.operator.diagonal
    shifted = replace(problem.operator, matrices=matrices, norms=matrices, diagonal=diagonal)
    loads = loads.copy()
    loads[:, layout.held] = 0
    if not is_affordable(problem):
        return _iterated(system, shifted, loads)
    condenser = Condenser(shifted, Sources(problem.fine, layout, 0), keep=True)
    broken = np.transpose([layout.split_load(load) for load in loads])
    return layout.from_dofs.insert(Substructuring(shifted, condenser)(broken)).T


def _iterated(system: PreconditionedSystem, shifted: BrokenOperator, loads: Scalars) -> Scalars:
    """By CG, with the space's own kind of preconditioner."""
    comm = shifted.layout.comm
    matrix = petsc.Operator(fine_matrix(shifted), shifted.dtype)
    galerkin = Galerkin.of(system.two_level.galerkin.basis, shifted)
    two_level = TwoLevel(matrix, galerkin, system.two_level.smoother)

    def solution(load: Scalars) -> Scalars:
        target = _ACCURACY * np.sqrt(comm.allreduce(load @ two_level(load)))
        return run_krylov(comm, matrix, two_level, load, target=target, most=MOST_STEPS).solution

    return np.array(list(map(solution, loads)))
