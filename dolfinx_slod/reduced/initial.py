"""An initial state: its projection, and what becomes of the part that this misses."""

from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.partition.exchange import anywhere
from dolfinx_slod.reduced.enrichment import Enrichment
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.solve.sketch import ROUGHLY

#: The decay of the missed part is followed in itself and so many solutions for its mass.
_MOMENTS = 3


class InitialState:
    """The projection is orthogonal in the mass. Every method is collective.

    Attributes:
        values: The state, on the owned dofs.
        moments: Those of the state less the conditions that stay, and for waves of the velocity.
    """

    def __init__(
        self, projection: Projection, amplitudes: Scalars, values: Scalars, velocity: Scalars | None
    ) -> None:
        """Take the moments. There is a `velocity` for waves alone."""
        self._projection = projection
        self._comm = projection.trial.space.problem.layout.comm
        self._mass = projection.terms["mass"]
        self._amplitudes = amplitudes
        self._velocity = velocity
        self.values = values
        self.moments = [self._moments(values)]
        if (staying := projection.lifting[:, -1]).any():
            self.moments[0] = (
                self.moments[0] - (projection.extended["mass"] @ staying)[: projection.dim]
            )
        if velocity is not None:
            self.moments.append(self._moments(velocity))

    @property
    def waves(self) -> bool:
        """Whether it starts a wave. Not collective."""
        return self._velocity is not None

    @cached_property
    def missed_sizes(self) -> Floats:
        """The norms in the mass of what is missed of the state, and for waves of the velocity."""
        return np.array([self._size(part) for part in self._missed])

    def remaining(self, time: float) -> Floats:
        """What is left of the missed part after some time: its norm in the mass, and in energy."""
        norms = self._projection.solver.system.norms
        if self.waves:  # It swings for ever, and half of its energy is potential.
            energy = np.hypot(norms.total(self._missed[0]), self.missed_sizes[1]) / np.sqrt(2)
            return np.array([self.missed_sizes[0], energy])
        rates, weights = self._decay
        squares = weights * np.exp(-2 * rates * time)
        return np.sqrt(np.array([squares.sum(), squares @ rates]))

    @cached_property
    def _missed(self) -> list[Scalars]:
        projection = self._projection
        layout = projection.trial.space.problem.layout
        given = [self.values] if self._velocity is None else [self.values, self._velocity]
        parts = []
        for values, moments, scale in zip(given, self.moments, (1, 0), strict=False):
            part = values
            if moments.any() or (scale * projection.lifting @ self._amplitudes).any():
                state = projection.state(projection.inverse_mass(moments), scale * self._amplitudes)
                part = values - projection.trial.prolong(state)
                part[layout.held] = 0
            parts.append(part)
        return parts

    @cached_property
    def _decay(self) -> tuple[Floats, Floats]:
        """Ritz values in a rational Krylov space of the missed part, and its weight on each."""
        (missed,) = self._missed
        enrichment = Enrichment(self._projection.solver.system)
        load = self._mass(missed)
        enrichment.respond(load, ROUGHLY, self._mass, _MOMENTS - 1)
        enrichment.add(missed[None])
        functions = enrichment.functions
        if not len(functions):
            return np.zeros(0), np.zeros(0)
        inverse_rates, vectors = np.linalg.eigh(
            self._comm.allreduce(functions.conj() @ self._mass(functions.T))
        )
        moments = vectors.conj().T @ self._comm.allreduce(functions.conj() @ load)
        rates = 1 / np.maximum(inverse_rates, np.finfo(float).eps * inverse_rates[-1])
        return rates, np.abs(moments) ** 2 * rates

    def _moments(self, values: Scalars) -> Scalars:
        if not anywhere(self._comm, values):
            return np.zeros(self._projection.dim)
        return self._projection.trial.restrict(self._mass(values))[: self._projection.dim]

    def _size(self, values: Scalars) -> float:
        if not anywhere(self._comm, values):
            return 0.0
        return float(np.sqrt(abs(self._comm.allreduce(np.vdot(values, self._mass(values))))))
