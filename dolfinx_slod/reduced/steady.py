"""Steady states in coarse coordinates."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.linalg.direct import factorized
from dolfinx_slod.reduced.implicit import size, state_norm
from dolfinx_slod.reduced.projection import Projection, slow_rate
from dolfinx_slod.reduced.reaction import Newton, Reaction
from dolfinx_slod.reduced.sampling import SampledSource
from dolfinx_slod.reduced.trajectory import Trajectory

#: A load may be out of balance by this share of its size, which allows for the sampling's error.
_IMBALANCE = 1e-3


class Steady:
    """Solves A x = B g + load. As on the fine mesh, a part that nothing holds gets zero mean."""

    def __init__(self, projection: Projection) -> None:
        """Nothing is factorized yet. Collective."""
        self._projection = projection
        trial = projection.trial
        problem = trial.space.problem
        free = problem.null_space.free
        self._free = trial.modes[free]
        self._held = np.delete(np.arange(projection.dim), self._free)

        inertial = problem.layout.from_dofs.add(problem.null_space.loads.toarray()[:, free])
        self._inertial = trial.restrict(inertial)[: projection.dim]
        self._means = trial.observe(inertial).T
        moduli = np.abs(trial.added[: len(free)][free])
        self._input_sizes = problem.layout.comm.allreduce(moduli @ np.abs(projection.ports.loads.T))

    def __call__(
        self,
        amplitudes: Scalars,
        source: Callable[[Floats], Any] | None,
        reaction: Reaction | None,
        sampled: SampledSource,
    ) -> Trajectory:
        """The states for each row of amplitudes."""
        projection = self._projection
        state_space = projection.state_space
        dim = projection.dim
        samples = (
            np.zeros(projection.sampling.loads.shape[1]) if source is None else sampled(source)
        )
        source_load = (
            np.zeros(len(state_space.inputs))
            if source is None
            else projection.source_loads(samples)
        )
        loads = amplitudes @ state_space.inputs.T + source_load
        if reaction is None:
            self._require_balance(loads, amplitudes, samples)
            x = amplitudes @ self._gains.T
            x = x if source is None else x + self._solved(source_load[:dim])
            x[:, self._free] -= projection.state(x, amplitudes) @ self._means.T
        else:
            x = np.array(
                [
                    self._with_reaction(*case, reaction)
                    for case in zip(loads[:, :dim], amplitudes, strict=True)
                ]
            )
        readings = x @ state_space.readings.T
        count = len(projection.outputs)
        return Trajectory(
            projection=projection,
            amplitudes=amplitudes,
            source=None if source is None else lambda _: source,
            reaction=reaction,
            unknowns=x,
            modes=None,
            outputs=readings[:, :count] + amplitudes @ (projection.outputs @ projection.lifting).T,
            sketches=loads[:, dim:] - readings[:, count:],
        )

    @cached_property
    def _solve(self) -> Callable[[Scalars], Scalars]:
        return factorized(self._projection.matrices["stiffness"][self._held][:, self._held])

    @cached_property
    def _gains(self) -> Scalars:
        """A column of unknowns for each input."""
        return self._solved(self._projection.state_space.inputs[: self._projection.dim])

    def _solved(self, loads: Scalars) -> Scalars:
        """The unknowns for the balanced part of a load, or of columns."""
        solution = self._solve((loads - self._inertial @ loads[self._free])[self._held])
        x = np.zeros(loads.shape, solution.dtype)
        x[self._held] = solution
        return x

    def _require_balance(self, loads: Scalars, amplitudes: Scalars, samples: Scalars) -> None:
        if not len(self._free):
            return
        sampling = self._projection.sampling
        sizes = np.abs(amplitudes) @ self._input_sizes.T + abs(sampling.loads[self._free]) @ np.abs(
            samples
        )
        if np.any((np.abs(loads[:, self._free]) > _IMBALANCE * sizes) & (sizes > 0)):
            raise SLODValueError(
                "There is no steady state: on a part of the domain that no Dirichlet condition "
                "holds, the loads must sum to zero, and they do not. Balance them, or add a "
                "Dirichlet condition."
            )

    def _with_reaction(self, load: Scalars, amplitudes: Scalars, reaction: Reaction) -> Scalars:
        projection = self._projection
        dim = projection.dim
        stiffness = projection.matrices["stiffness"]
        sign = projection.trial.space.problem.operator.traits.sign
        # The norm's slight mass keeps the Jacobian regular where g′ is 0 and nothing holds a part.
        regular = stiffness + (self._norm - projection.matrices["norm"])

        def residual(x: Scalars) -> Scalars:
            return stiffness @ x + sign * reaction(projection.state(x, amplitudes))[:dim] - load

        def jacobian(x: Scalars) -> sparse.csr_array:
            slopes = reaction.jacobian(projection.state(x, amplitudes))[:dim, :dim]
            return regular + sign * slopes

        newton = Newton(lambda x: size(self._norm, x))
        return newton(residual, jacobian, np.zeros(dim))

    @cached_property
    def _norm(self) -> sparse.csr_array:
        projection = self._projection
        dim = projection.dim
        mass = (projection.sampling.loads[:dim] @ projection.sampling.values)[:, :dim]
        return state_norm(
            projection, mass, slow_rate(projection.trial, projection.matrices["norm"], mass)
        )
