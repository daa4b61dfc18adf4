"""Steady states in coarse coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Scalars, ratios
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.runtime.coordinates import Coordinates, root_mean_squares, size
from dolfinx_slod.runtime.factors import factorized
from dolfinx_slod.runtime.implicit import state_norm
from dolfinx_slod.runtime.instant import Instant
from dolfinx_slod.runtime.newton import Newton
from dolfinx_slod.runtime.reaction import Reaction
from dolfinx_slod.runtime.record import Record, slow_rate
from dolfinx_slod.runtime.sampling import SampledSource

#: A load may be out of balance by this share of its size, which allows for the sampling's error.
_IMBALANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Cases:
    """Steady states. The arrays have a row for each, as in `Instant`."""

    record: Record
    states: Scalars
    amplitudes: Scalars
    outputs: Scalars
    sketched: Floats
    source: Callable[[Floats], Any] | None
    reaction: Reaction | None

    def instant(self, case: int) -> Instant:
        """One of them."""
        unknowns = self.states[case] - self.record.lifting @ self.amplitudes[case]
        state = unknowns[None, : self.record.dim]
        arrays = state, self.amplitudes[case], self.outputs[case].copy()
        loads = self.source, self.reaction
        return Instant(Coordinates(self.record), *arrays, *loads, self.sketched[case])

    def worst(self) -> Instant:
        """The one whose sketches show the largest relative error."""
        return self.instant(int(ratios(self.sketched, self.record.energies(self.states)).argmax()))

    def read(self, functionals: Scalars) -> Scalars:
        """A row for each, with the values of some rows that act on extended coefficients."""
        return self.states @ functionals.T


class Steady:
    """Solves A x = B g + load. As on the fine mesh, a part that nothing holds gets zero mean."""

    def __init__(self, record: Record) -> None:
        """Nothing is factorized yet."""
        self._record = record
        self._free = record.null_space.free
        self._held = np.delete(np.arange(record.dim), self._free)
        self._forces = record.on_sketches("stiffness").T

    def __call__(
        self,
        amplitudes: Scalars,
        source: Callable[[Floats], Any] | None,
        reaction: Reaction | None,
        sampled: SampledSource,
    ) -> Cases:
        """The states for each row of amplitudes."""
        record, dim = self._record, self._record.dim
        samples = None if source is None else sampled(source)
        source_load = 0 * record.loads[:, 0] if samples is None else record.source_loads(samples)
        loads = amplitudes @ record.loads.T + source_load
        if reaction is None:
            self._require_balance(loads, amplitudes, samples)
            x = amplitudes @ self._gains.T
            x = x if source is None else x + self._solved(source_load[:dim])
            x[:, self._free] -= record.state(x, amplitudes) @ record.null_space.means.T
        else:
            x = np.array(list(map(partial(self._reacted, reaction), loads[:, :dim], amplitudes)))
        states = record.state(x, amplitudes)
        sketches = loads[:, dim:] - x @ self._forces
        if reaction is not None:
            sketches = sketches - [record.sign * record.tests[dim:] @ reaction(u) for u in states]
        results = states @ record.outputs.T, root_mean_squares(sketches)
        return Cases(record, states, amplitudes, *results, source, reaction)

    @cached_property
    def _solve(self) -> Callable[[Scalars], Scalars]:
        return factorized(self._record.matrices["stiffness"][self._held][:, self._held])

    @cached_property
    def _gains(self) -> Scalars:
        """A column of unknowns for each input."""
        return self._solved(self._record.loads[: self._record.dim])

    def _solved(self, loads: Scalars) -> Scalars:
        """The unknowns for the balanced part of a load, or of columns."""
        balanced = loads - self._record.null_space.loads @ loads[self._free]
        solution = self._solve(balanced[self._held])
        x = np.zeros(loads.shape, solution.dtype)
        x[self._held] = solution
        return x

    def _require_balance(
        self, loads: Scalars, amplitudes: Scalars, samples: Scalars | None
    ) -> None:
        record = self._record
        sizes = np.abs(amplitudes) @ record.null_space.input_sizes.T
        if samples is not None and len(self._free):
            sizes = sizes + record.sampling.moduli.integrate(np.abs(samples))[self._free]
        if np.any((np.abs(loads[:, self._free]) > _IMBALANCE * sizes) & (sizes > 0)):
            raise SLODValueError(
                "There is no steady state: on a part of the domain that no Dirichlet condition "
                "holds, the loads must sum to zero, and they do not. Balance them, or add a "
                "Dirichlet condition."
            )

    def _reacted(self, reaction: Reaction, load: Scalars, amplitudes: Scalars) -> Scalars:
        record, dim = self._record, self._record.dim
        stiffness = record.matrices["stiffness"]
        # The norm's slight mass keeps the Jacobian regular where g′ is 0 and nothing holds a part.
        regular = stiffness + (self._norm - record.matrices["norm"])

        def residual(x: Scalars) -> Scalars:
            return stiffness @ x + record.sign * reaction(record.state(x, amplitudes))[:dim] - load

        def jacobian(x: Scalars) -> sparse.csr_array:
            slopes = reaction.jacobian(record.state(x, amplitudes))[:dim, :dim]
            return regular + record.sign * slopes

        return Newton(partial(size, self._norm))(residual, jacobian, np.zeros(dim))

    @cached_property
    def _norm(self) -> sparse.csr_array:
        record = self._record
        mass = record.sampling.unit_mass()[: record.dim, : record.dim]
        rate = slow_rate(record.matrices["norm"], mass, record.null_space.modes)
        return state_norm(record, mass, rate)
