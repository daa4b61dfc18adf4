"""From the fine problem to the reduced one, M x′ + A x = B g or M x″ + C x′ + A x = B g.

The state is u = V x + G g. The unknown part V is the coarse space, with what that misses of the
responses to the inputs and outputs. The lifting G has the Dirichlet values of the inputs g. It is
made orthogonal to V in mass, so that no derivative of an input is needed.

A few more test functions give a sketch of the error, as `solve/sketch.py` explains. They too are
orthogonal to V in mass, and so need no x′.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.direct import factorized
from dolfinx_slod.partition.exchange import anywhere
from dolfinx_slod.reduced import poles
from dolfinx_slod.reduced.enrichment import Enrichment
from dolfinx_slod.reduced.ports import Ports
from dolfinx_slod.reduced.sampling import Sampling
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.reduced.trial import TrialSpace
from dolfinx_slod.solve.right_hand_side import Data
from dolfinx_slod.solve.sketch import ROUGHLY, SKETCHES, sketches
from dolfinx_slod.solve.solver import Solver

#: The accuracy of the static response to an input.
_STATIC = 1e-5
#: The further moments that are matched for an input. For an output they were seen to gain nothing.
_MOMENTS = 2


@dataclass(frozen=True)
class StateSpace:
    """What goes into the equations and comes out, in some coordinates of the unknowns.

    The loads have a row for each unknown and then one for each sketch.

    Attributes:
        inputs: The loads of the inputs, B.
        readings: Takes the unknowns to the outputs, and then to their loads on the sketches.
        vectors: Takes these coordinates to x, unless they are x.
    """

    inputs: Scalars
    readings: Scalars
    vectors: Scalars | None = None

    def in_basis(self, vectors: Scalars) -> Self:
        """The same in the coordinates y of x = `vectors` y."""
        turned = type(self)(self.inputs, self.readings @ vectors, vectors)
        return replace(turned, inputs=turned.tested(self.inputs.T).T)

    def tested(self, loads: Scalars) -> Scalars:
        """A load in x or rows of them, taken to these coordinates."""
        if self.vectors is None:
            return loads
        dim = len(self.vectors)
        return np.hstack([(loads[..., :dim].conj() @ self.vectors).conj(), loads[..., dim:]])


class Projection:
    """The reduced problem. *Extended* coefficients are those of all of `trial`.

    Attributes:
        solver: The space and its solver.
        ports: The inputs and outputs.
        terms: The forms by name: "stiffness", "norm", and perhaps "mass" and "damping".
        trial: V, then the liftings before they were made orthogonal, then the sketches.
        dim: The number of unknowns.
        extended: The matrices of the terms in all of `trial`.
        matrices: Those in V.
        lifting: Takes the amplitudes to the extended coefficients of G g.
        tests: Takes an extended load to that on V and on the sketches.
        sampling: The samples of a source.
        outputs: Takes extended coefficients to the outputs.
        constants: For the norm and the mass, the moments of a state against unit constants.
        inertia: The loads on the sketches of the mass of G.
        state_space: The rest of the equations, in x.
    """

    def __init__(
        self,
        solver: Solver,
        ports: Ports,
        mass: Term | None,
        damping: Term | None,
        stiffness: Term | None = None,
    ) -> None:
        """Solve for the further functions, and project. Collective.

        The `stiffness` is given if it is not the form that the space was built for.
        """
        space = solver.space
        operator = space.problem.operator
        self.solver = solver
        self.ports = ports = replace(ports, loads=operator.traits.weighted(ports.loads))
        if mass is not None and operator.traits.sign < 0:
            raise SLODValueError("`a` is negative, so time would run backwards. Change its sign.")
        self.terms = {"stiffness": stiffness or Term(space, operator, exact=True)}
        if stiffness or not operator.traits.definite:
            self.terms["norm"] = Term(space, operator.norm, exact=True)
        self.terms |= {name: t for name, t in (("mass", mass), ("damping", damping)) if t}

        liftings = _liftings(solver, ports)
        trial = TrialSpace.of(space, conjugate=mass is not None or operator.traits.hermitian)
        trial = trial.extended(_responses(solver, ports, liftings, self.terms))
        self.dim = dim = len(trial)
        self.trial = trial = trial.extended([*liftings.values(), *sketches(solver.system)])
        self.extended = {name: trial.matrix(term) for name, term in self.terms.items()}
        self.extended.setdefault("norm", self.extended["stiffness"])
        self.matrices = {name: matrix[:dim, :dim] for name, matrix in self.extended.items()}

        self.lifting, self.tests = self._orthogonalized(list(liftings))
        self.sampling = Sampling(trial)
        self.outputs = trial.observe(ports.outputs.T).T
        measures = {"norm": self.terms.get("norm", self.terms["stiffness"]), "mass": mass}
        self.constants = {name: _constants(trial, term) for name, term in measures.items() if term}
        sign = operator.traits.sign
        masses = self.extended["mass"] @ self.lifting if mass else 0 * self.lifting
        self.inertia = self.tests[dim:] @ masses
        forces = self.tests @ self.extended["stiffness"]
        self.state_space = StateSpace(
            inputs=sign * (self.tests @ trial.restrict(ports.loads.T)) - forces @ self.lifting,
            readings=np.vstack([self.outputs[:, :dim], forces[dim:, :dim].toarray()]),
        )

    def source_loads(self, samples: Scalars) -> Scalars:
        """The loads on V and the sketches of the samples of a source, or of columns of them."""
        sign = self.trial.space.problem.operator.traits.sign
        return sign * (self.tests @ self.sampling.integrate(samples))

    def state(self, x: Scalars, amplitudes: Scalars) -> Scalars:
        """The extended coefficients of V x + G g, for vectors or for rows of them."""
        lifted = amplitudes @ self.lifting.T
        state = lifted.astype(np.result_type(lifted, x))
        state[..., : self.dim] += x
        return state

    @cached_property
    def inverse_mass(self) -> Callable[[Scalars], Scalars]:
        """Gives the unknowns of the function that has some moments in the mass."""
        return factorized(self.matrices["mass"])

    @cached_property
    def rate(self) -> float:
        """A rate of decay well below those of the basis functions, or 0 without a mass."""
        return (
            slow_rate(self.trial, self.matrices["norm"], self.matrices["mass"])
            if "mass" in self.terms
            else 0.0
        )

    def _orthogonalized(self, lifted: list[int]) -> tuple[Scalars, sparse.csr_array]:
        """`lifting` and `tests`. The conditions that stay have no derivative to get rid of."""
        dim, size = self.dim, len(self.trial)
        lifting = np.zeros((size, len(self.ports.loads)))
        lifting[dim + np.arange(len(lifted)), lifted] = 1
        random = np.eye(SKETCHES, size, size - SKETCHES)
        if (mass := self.extended.get("mass")) is not None:
            lifting, random = lifting.astype(mass.dtype), random.astype(mass.dtype)
            lifting[:dim, :-1] = -self.inverse_mass(mass[:dim] @ lifting[:, :-1])
            random[:, :dim] = -self.inverse_mass(mass[:dim] @ random.T).conj().T
        return lifting, sparse.vstack(
            [sparse.eye_array(dim, size), sparse.csr_array(random)], "csr"
        )


def slow_rate(trial: TrialSpace, stiffness: sparse.csr_array, mass: sparse.csr_array) -> float:
    """A positive number well below the Rayleigh quotients of the functions off the null space."""
    quotients = np.delete(np.abs(stiffness.diagonal() / mass.diagonal()), trial.modes)
    return 0.01 * float(quotients.min(initial=np.inf)) if len(quotients) else 1.0


def _constants(trial: TrialSpace, term: Term) -> Scalars:
    """A row for each component: the form between its constant of size 1 and each function."""
    layout = trial.space.problem.layout
    ones = np.tile(np.eye(layout.components), (layout.node_count, 1))
    loads = term(ones)
    squares = np.abs(layout.comm.allreduce(np.sum(ones * loads, axis=0)))
    return (trial.observe(loads) / np.sqrt(np.where(squares > 0, squares, np.inf))).T


def _liftings(solver: Solver, ports: Ports) -> dict[int, Scalars]:
    """The steady state for each input that has Dirichlet values."""
    layout = solver.space.problem.layout
    no_load = np.zeros((1, layout.dof_count))
    return {
        k: solver.iterate(Data(no_load, values), _STATIC).values[0]
        for k, values in enumerate(ports.boundary_values)
        if anywhere(layout.comm, values)
    }


def _responses(
    solver: Solver, ports: Ports, liftings: dict[int, Scalars], terms: dict[str, Term]
) -> Scalars:
    """What the space misses of the responses to the inputs, and to the outputs taken as loads."""
    mass = terms.get("mass")
    enrichment = Enrichment(solver.system)
    first = len(enrichment.functions)
    inertias = list(map(mass, liftings.values())) if mass else []
    for load in ports.loads[:-1]:
        enrichment.respond(load, _STATIC, mass, _MOMENTS)
    for load in inertias:
        enrichment.respond(load, ROUGHLY, mass, _MOMENTS)
    for output in ports.outputs:
        enrichment.respond(output.conj(), ROUGHLY)
    loads = np.array([*ports.loads[:-1], *inertias, *ports.outputs])
    if mass is None or not len(loads):
        return enrichment.functions

    loads = np.vstack([loads.real, loads.imag]) if np.iscomplexobj(loads) else loads
    ladder = poles.ladder(terms["stiffness"], mass, enrichment.functions[first:])
    for responses in poles.responses(solver.system, mass, ladder, loads):
        enrichment.include(responses)
    return enrichment.functions
