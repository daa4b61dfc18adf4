"""The error of a reduced state, by a solve on the fine mesh.

The state is nearly the solution of a steady problem, whose load has the inertia taken off. Its
error in that problem is the estimate (elliptic reconstruction: Makridakis and Nochetto, SIAM J.
Numer. Anal. 41, 2003).
"""

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars, sum_at
from dolfinx_slod.errors import collective
from dolfinx_slod.fem.quadrature import Quadrature
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.runtime.instant import Instant
from dolfinx_slod.runtime.reaction import Pointwise
from dolfinx_slod.solve.sketch import split_solution

#: The accuracy of an estimate.
_ACCURACY = 0.1


def errors_and_sizes(projection: Projection, instant: Instant) -> tuple[Floats, Floats]:
    """Those of a state against its reconstruction, in the norm and in the values. Collective."""
    system = projection.solver.system
    values = projection.trial.prolong(instant.extended())
    error = np.add(*split_solution(system, _residual(projection, instant, values), _ACCURACY))
    return system.norms.of_error(error), system.norms.of_solution(values + error)


def _residual(projection: Projection, instant: Instant, values: Scalars) -> Scalars:
    """What is left of the fine equations, with the u′ or u″ of the reduced ones."""
    record = instant.coordinates.record
    trial, terms, problem = projection.trial, projection.terms, projection.trial.space.problem
    weighted = problem.operator.traits.weighted
    state = instant.extended()
    load = instant.amplitudes @ projection.ports.loads
    sampled = trial.restrict(load)
    if instant.source is not None:
        source = problem.fine.interpolated(instant.source, "`source`")
        samples = record.sampler()(instant.source)
        load = load + weighted(projection.unit_mass(source))
        sampled = sampled + record.sampling.integrate(samples)
    if instant.reaction is not None:
        load = load - weighted(_reaction_load(projection, instant.reaction.g, values))
        sampled = sampled - instant.reaction(state)
    residual = record.sign * load - terms["stiffness"](values)
    if instant.rates is None or instant.slopes is None:
        return residual

    sampled = sampled - record.stiffness @ state
    if instant.waves and record.damping is not None:
        velocity = record.state(instant.unknowns(1), instant.slopes)
        residual = residual - terms["damping"](trial.prolong(velocity))
        sampled = sampled - record.damping @ velocity
    rate = record.state(record.inverse_mass(sampled[: record.dim]), instant.rates)
    return residual - terms["mass"](trial.prolong(rate))


def _reaction_load(projection: Projection, g: Pointwise, values: Scalars) -> Scalars:
    """∫ g(u) v dx on the owned dofs, by a quadrature that is exact for a cubic g."""
    fine, layout = projection.trial.space.problem.fine, projection.layout
    rule = Quadrature(fine, 4 * fine.degree)
    corners = layout.from_elements.gather(fine.geometry.cell_points())
    shapes, weights = rule.shapes, rule.weights(corners) * layout.solid[:, None]
    dofs = layout.element_dofs.reshape(len(weights), shapes.shape[1], layout.components)
    dofs = dofs.transpose(2, 0, 1)
    u = layout.from_dofs.gather(values)[dofs] @ shapes.T
    with collective(layout.comm):
        forces = (g.values(u.ravel()).reshape(u.shape) * weights) @ shapes
    return layout.from_dofs.add(sum_at(dofs.ravel(), forces.ravel(), len(layout.dofs)))
