"""Time steps by sparse factorizations, for reduced problems that have no modes to step in.

The method is the L-stable SDIRK method of order 4 of Hairer and Wanner (Solving Ordinary
Differential Equations II, table IV.6.5). All its stages share one matrix. Its embedded method of
order 3 decides how often each of the user's steps is halved.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.errors import SLODError
from dolfinx_slod.linalg.direct import factorized
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.reduced.reaction import Newton, NewtonError, Reaction

_DIAGONAL = 1 / 4
_STAGES = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
_EMBEDDED = (59 / 48, -17 / 96, 225 / 32, -85 / 12, 0)
_ERROR = np.array([*_STAGES[-1], _DIAGONAL]) - _EMBEDDED
#: The error of one step, beside the largest state so far. That of heat decays; that of waves stays.
_HEAT_TOLERANCE = 3e-4
_WAVE_TOLERANCE = 2e-5
#: A step is halved at most so often.
_DEEPEST = 20
#: So many factorizations are kept.
_KEPT = 6
#: The share of the slow rate by which the mass counts in the norm, so that constants have one.
_MASS_WEIGHT = 1e-6


def state_norm(projection: Projection, mass: sparse.csr_array, rate: float) -> sparse.csr_array:
    """The form's norm, with enough of a mass to make it definite."""
    return projection.matrices["norm"] + _MASS_WEIGHT * rate * mass


def size(norm: sparse.csr_array, x: Scalars) -> float:
    """The size of a vector in a norm."""
    return float(np.sqrt(abs(np.vdot(x, norm @ x))))


class ImplicitStepper:
    """Advances the unknowns x. A state has the row x, and for waves the row x′.

    Attributes:
        velocities: For waves, x′ at the end of each step so far.
    """

    def __init__(
        self,
        projection: Projection,
        position: Scalars,
        velocity: Scalars | None,
        reaction: Reaction | None,
    ) -> None:
        """Start heat from a `position`, or waves if there is a `velocity` too."""
        self._projection = projection
        self._reaction = reaction
        self._waves = velocity is not None
        self._state = np.array([position] if velocity is None else [position, velocity])
        self.velocities = list(self._state[1:])
        matrices = projection.matrices
        self._mass, self._stiffness = matrices["mass"], matrices["stiffness"]
        self._norms = state_norm(projection, self._mass, projection.rate), self._mass
        self._drag = np.zeros((projection.dim, projection.lifting.shape[1]))
        if self._waves and "damping" in matrices:
            self._drag = projection.extended["damping"][: projection.dim] @ projection.lifting
        self._factors = lru_cache(_KEPT)(
            partial(_stage_solvers, projection, self._waves, self._norms[0])
        )
        self._peak = self._size(self._state)
        self._length = np.inf

    def advance(self, times: Floats, loads: Scalars, amplitudes: Scalars) -> Scalars:
        """The unknowns at all `times` but the first, given the loads and amplitudes at all."""
        positions = []
        for k, length in enumerate(np.diff(times)):
            ends = slice(k, k + 2)
            drag = self._drag @ (amplitudes[k + 1] - amplitudes[k]) / length
            self._cross(times[k], length, loads[ends, : len(drag)] - drag, amplitudes[ends])
            positions.append(self._state[0])
            self.velocities.extend(self._state[1:])
        return np.array(positions)

    def _cross(self, start: float, length: float, loads: Scalars, amplitudes: Scalars) -> None:
        """Take one of the user's steps, in parts that are a power of two shorter."""
        tolerance = _WAVE_TOLERANCE if self._waves else _HEAT_TOLERANCE
        share = 2.0 ** round(np.log2(min(self._length / length, 1)))
        done = 0.0
        while done < 1:
            try:
                state, error = self._step(done, share, length, loads, amplitudes)
                peak = max(self._peak, self._size(state))
            except NewtonError:
                state, error, peak = self._state, np.inf, self._peak
            if not error <= tolerance * peak:
                self._peak = peak if np.isfinite(peak) and not self._peak else self._peak
                share /= 2
                if share < 2.0**-_DEEPEST:
                    raise self._failure(start + done * length)
                continue
            self._state, self._peak = state, peak
            done += share
            if error <= tolerance * peak / 32 and done % (2 * share) in (0, 1):
                share *= 2
        self._length = share * length

    def _step(
        self, done: float, share: float, length: float, loads: Scalars, amplitudes: Scalars
    ) -> tuple[Scalars, float]:
        """The state after a further `share` of a step, and the size of its error."""
        tau = float(
            f"{_DIAGONAL * share * length:.9e}"
        )  # Rounded, so that equal steps share factors.
        changes: list[Scalars] = []
        for weights in _STAGES:
            place = done + share * (sum(weights) + _DIAGONAL)
            ends = np.array([1 - place, place])
            known = self._state + sum(
                w * change for w, change in zip(weights, changes, strict=True)
            )
            state = self._stage(tau, known, ends @ loads, ends @ amplitudes)
            changes.append((state - known) / _DIAGONAL)
        # One more solve damps the stiff part of the estimate, as the method damps that of the
        # error.
        return state, self._size(self._stage(tau, np.tensordot(_ERROR, changes, 1), 0.0, None))

    def _stage(
        self, tau: float, known: Scalars, load: Scalars | float, amplitudes: Scalars | None
    ) -> Scalars:
        """An implicit Euler step of length `tau`. Without `amplitudes` it has no reaction."""
        matrix, solve, newton = self._factors(tau)
        if self._waves:
            velocity = solve(self._mass @ known[1] + tau * (load - self._stiffness @ known[0]))
            return np.array([known[0] + tau * velocity, velocity])
        moments = self._mass @ known[0] + tau * load
        reaction = self._reaction
        if reaction is None or amplitudes is None:
            return solve(moments)[None]
        dim = self._projection.dim

        def residual(x: Scalars) -> Scalars:
            return (
                matrix @ x + tau * reaction(self._projection.state(x, amplitudes))[:dim] - moments
            )

        def jacobian(x: Scalars) -> sparse.csr_array:
            state = self._projection.state(x, amplitudes)
            return matrix + tau * reaction.jacobian(state)[:dim, :dim]

        return newton(residual, jacobian, self._state[0])[None]

    def _size(self, state: Scalars) -> float:
        return float(np.linalg.norm(list(map(size, self._norms, state))))

    def _failure(self, time: float) -> SLODError:
        if self._reaction is not None:
            return NewtonError(f" at t = {time:.6g}")
        return SLODError(
            f"The time step at t = {time:.6g} could not be made accurate. The solution may grow "
            "without bound: check the signs in the forms. Otherwise give closer `times`."
        )


def _stage_solvers(
    projection: Projection, waves: bool, norm: sparse.csr_array, tau: float
) -> tuple[sparse.csr_array, Callable[[Scalars], Scalars], Newton]:
    """The matrix of a stage, its inverse, and Newton's method for it."""
    matrices = projection.matrices
    matrix = matrices["mass"] + (tau**2 if waves else tau) * matrices["stiffness"]
    if waves and "damping" in matrices:
        matrix = matrix + tau * matrices["damping"]
    return matrix, factorized(matrix), Newton(partial(size, norm))
