"""The functions that a model is projected on, and its forms and ports on the fine mesh.

The basis V is the coarse space, with what that misses of the responses to the inputs and outputs.
`runtime/record.py` has the equations that come of it.
"""

from dataclasses import replace

import numpy as np

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.partition.exchange import anywhere
from dolfinx_slod.reduced import poles
from dolfinx_slod.reduced.enrichment import Enrichment
from dolfinx_slod.reduced.ports import Ports
from dolfinx_slod.reduced.sampling import unit_mass
from dolfinx_slod.reduced.terms import Term
from dolfinx_slod.reduced.trial import TrialSpace
from dolfinx_slod.solve.right_hand_side import Data
from dolfinx_slod.solve.sketch import ROUGHLY, sketches
from dolfinx_slod.solve.solver import Solver

#: The accuracy of the static response to an input.
_STATIC = 1e-5
#: The further moments that are matched for an input. For an output they were seen to gain nothing.
_MOMENTS = 2


class Projection:
    """The fine side of a model. Every method is collective.

    Attributes:
        solver: The space and its solver.
        layout: Its dofs.
        comm: Its ranks.
        ports: The inputs and outputs.
        terms: The forms by name: "stiffness", and perhaps "norm", "mass" and "damping".
        unit_mass: The form ∫ u v, where the coefficient is not zero.
        shifted: Whether the space was built with some mass added to the stiffness.
        trial: V, then a steady state for each of the `lifted` inputs, then the sketches.
        dim: The size of V.
        lifted: The numbers of the inputs that have Dirichlet values.
    """

    def __init__(
        self,
        solver: Solver,
        ports: Ports,
        mass: Term | None,
        damping: Term | None,
        stiffness: Term | None = None,
    ) -> None:
        """Solve for the further functions.

        The `stiffness` is given if it is not the form that the space was built for.
        """
        space = solver.space
        operator = space.problem.operator
        self.solver, self.layout, self.comm = solver, operator.layout, operator.layout.comm
        self.unit_mass, self.shifted = unit_mass(space), stiffness is not None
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
        self.dim, self.lifted = len(trial), list(liftings)
        self.trial = trial.extended([*liftings.values(), *sketches(solver.system)])

    def moments(self, values: Scalars) -> Scalars:
        """Those of a function on the owned dofs against V, in the mass."""
        return self.trial.restrict(self.terms["mass"](values))[: self.dim]

    def size(self, values: Scalars) -> float:
        """Its norm in the mass."""
        return float(np.sqrt(abs(self.comm.allreduce(np.vdot(values, self.terms["mass"](values))))))

    def missed(self, values: Scalars, state: Scalars) -> Scalars:
        """What some extended coefficients miss of it, on the free dofs."""
        part = values - self.trial.prolong(state)
        part[self.layout.held] = 0
        return part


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
