"""Exact time steps in the eigenvectors of a symmetric reduced problem.

Each mode obeys ζ′ = r ζ + f, with r = −λ for heat. For waves ζ = y′ + iωy and r = iω. For a load
that is linear in time, a step has a closed form in the φ functions of exponential integrators
(Hochbruck and Ostermann, Acta Numerica 19, 2010).
"""

from dataclasses import dataclass
from math import factorial
from typing import Self

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.petsc import COMPLEX
from dolfinx_slod.reduced.projection import Projection, StateSpace
from dolfinx_slod.reduced.spectrum import Spectrum, is_hermitian

#: Up to so many unknowns, the dense eigenproblem takes seconds.
_LARGEST_DENSE = 4500
#: An eigenvalue below minus this share of the slow rate is truly negative.
_NEGATIVE = 1e-8
#: Steps whose lengths differ by less than this share are equal.
_EQUAL = 1e-9
#: Below this |z|, so many terms of its series give φ₂(z) without cancellation.
_SMALL = 0.1
_TERMS = 10


@dataclass(frozen=True)
class Modes:
    """A reduced problem in its eigenvectors."""

    values: Floats
    state_space: StateSpace

    @classmethod
    def of(cls, projection: Projection) -> Self | None:
        """`None` unless the problem is symmetric, stable and small enough."""
        matrices = projection.matrices
        if projection.dim > _LARGEST_DENSE or not is_hermitian(
            matrices["stiffness"], matrices["norm"]
        ):
            return None
        spectrum = Spectrum.of(matrices["stiffness"], matrices["mass"], projection.rate)
        if spectrum is None or spectrum.values[0] < -_NEGATIVE * projection.rate:
            return None
        return cls(spectrum.values, projection.state_space.in_basis(spectrum.vectors))


class ModalStepper:
    """Advances the coordinates y of a state."""

    def __init__(self, values: Floats, position: Scalars, velocity: Scalars | None) -> None:
        """Start heat from a `position`, or waves if there is a `velocity` too."""
        self._frequencies = None
        self._rates: Scalars = -values
        self._state = position
        if velocity is not None:
            # A rigid motion gets a frequency that is nothing, and yet no zero to divide by.
            self._frequencies = np.sqrt(np.maximum(values, 1e-100 * values[-1]))
            self._rates = 1j * self._frequencies
            self._state = self._parts(velocity) + self._rates * self._parts(position)
        self._length = np.nan
        self._weights = self._weights_for(np.zeros(1))

    def advance(self, times: Floats, loads: Scalars, _: Scalars | None = None) -> Scalars:
        """The states at all `times` but the first, given the loads at all."""
        lengths = np.diff(times)
        if np.ptp(lengths) > _EQUAL * lengths[0]:
            self._length, self._weights = np.nan, self._weights_for(lengths)
        elif not abs(lengths[0] - self._length) <= _EQUAL * lengths[0]:
            self._length, self._weights = lengths[0], self._weights_for(lengths.mean(keepdims=True))
        growth, earlier, later = self._weights
        loads = loads if self._frequencies is None else self._parts(loads)
        states = np.multiply(
            earlier, loads[..., :-1, :], dtype=np.result_type(earlier, loads, self._state)
        )
        states += later * loads[..., 1:, :]
        state = self._state
        growths = np.broadcast_to(growth, states.shape[-2:])
        for step, factors in zip(np.moveaxis(states, -2, 0), growths, strict=True):
            step += factors * state
            state = step
        self._state = state.copy()
        if self._frequencies is None:
            return states
        positions = states.imag / self._frequencies
        return (
            positions[0] + 1j * positions[1]
            if COMPLEX and positions[1].any()
            else positions.reshape(-1, *states.shape[-2:])[0]
        )

    def _parts(self, values: Scalars) -> Floats:
        """In a complex build, a wave is two real ones."""
        return np.stack([values.real, values.imag]) if COMPLEX else values

    def _weights_for(self, lengths: Floats) -> tuple[Scalars, Scalars, Scalars]:
        """What a step multiplies the state by, and the loads at its start and its end."""
        z = lengths[:, None] * self._rates
        growth = np.exp(z)
        small = np.abs(z) < _SMALL
        safe = np.where(small, 1, z)
        series = np.polyval([1 / factorial(k + 2) for k in reversed(range(_TERMS))], z * small)
        first = np.where(small, 1 + z * series, (growth - 1) / safe)
        second = np.where(small, series, (first - 1) / safe)
        return growth, lengths[:, None] * (first - second), lengths[:, None] * second
