"""Exact time steps in the eigenvectors of a symmetric reduced problem.

Each mode obeys ζ′ = r ζ + f, with r = −λ for heat. For waves ζ = y′ + iωy and r = iω. For a load
that is linear in time, a step has a closed form in the φ functions of exponential integrators
(Hochbruck and Ostermann, Acta Numerica 19, 2010).
"""

from dataclasses import dataclass
from math import factorial
from typing import Self

import numpy as np
from scipy import sparse

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.loops import run_recurrences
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
_PARTS = (np.real, np.imag) if COMPLEX else (np.real,)


@dataclass(frozen=True)
class Modes:
    """A reduced problem in its eigenvectors.

    Attributes:
        values: The eigenvalues.
        state_space: The rest of its equations.
        energy: The matrix of the energy, in these coordinates and then the amplitudes.
        constants: The moments of those against unit constants, as in `Projection`.
    """

    values: Floats
    state_space: StateSpace
    energy: sparse.csr_array
    constants: Scalars

    @classmethod
    def of(cls, projection: Projection) -> Self | None:
        """`None` unless the problem is symmetric, stable and small enough."""
        matrices = projection.matrices
        if projection.dim > _LARGEST_DENSE or not is_hermitian(
            matrices["stiffness"], matrices["norm"]
        ):
            return None
        comm = projection.trial.space.problem.layout.comm
        spectrum = Spectrum.of(comm, matrices["stiffness"], matrices["mass"], projection.rate)
        if spectrum is None or spectrum.values[0] < -_NEGATIVE * projection.rate:
            return None
        values, vectors, lifting = spectrum.values, spectrum.vectors, projection.lifting
        forces = projection.extended["stiffness"] @ lifting
        coupling = vectors.conj().T @ forces[: projection.dim]
        blocks = [
            [sparse.diags_array(values), coupling],
            [coupling.conj().T, lifting.conj().T @ forces],
        ]
        energy = sparse.block_array(
            [list(map(sparse.coo_array, row)) for row in blocks], format="csr"
        )
        constants = projection.constants["norm"]
        constants = np.hstack([constants[:, : projection.dim] @ vectors, constants @ lifting])
        return cls(values, projection.state_space.in_basis(vectors), energy, constants)


class ModalStepper:
    """Advances the coordinates y of a state."""

    def __init__(self, values: Floats, position: Scalars, velocity: Scalars | None) -> None:
        """Start heat from a `position`, or waves if there is a `velocity` too."""
        self._rates: Scalars = -values
        reading: Scalars = np.ones(len(values))
        if velocity is not None:
            # A rigid motion gets a frequency that is nothing, and yet no zero to divide by.
            self._rates = 1j * np.sqrt(np.maximum(values, 1e-100 * values[-1]))
            reading = 1 / self._rates
        self._reading = _pair(reading)
        self._states = [  # Complex data is two real problems.
            _pair(part(position) / reading + (0 if velocity is None else part(velocity)))
            for part in _PARTS
        ]
        self._length = np.nan
        self._weights: Floats = np.zeros(0)

    def advance(self, times: Floats, loads: Scalars, _: Scalars | None = None) -> Scalars:
        """The states at all `times` but the first, given the loads at all."""
        lengths = np.diff(times)
        if np.ptp(lengths) > _EQUAL * lengths[0]:
            self._length, self._weights = np.nan, self._weights_for(lengths)
        elif not abs(lengths[0] - self._length) <= _EQUAL * lengths[0]:
            self._length, self._weights = lengths[0], self._weights_for(lengths.mean(keepdims=True))
        real, *imaginary = (
            run_recurrences(self._weights, part(loads), self._reading, states)
            for part, states in zip(_PARTS, self._states, strict=True)
        )
        return real + 1j * imaginary[0] if imaginary and imaginary[0].any() else real

    def _weights_for(self, lengths: Floats) -> Floats:
        """What a step multiplies the state by, and the loads at its start and its end."""
        z = lengths[:, None] * self._rates
        growth = np.exp(z)
        small = np.abs(z) < _SMALL
        safe = np.where(small, 1, z)
        series = np.polyval([1 / factorial(k + 2) for k in reversed(range(_TERMS))], z * small)
        first = np.where(small, 1 + z * series, (growth - 1) / safe)
        second = np.where(small, series, (first - 1) / safe)
        weights = growth, lengths[:, None] * (first - second), lengths[:, None] * second
        return np.concatenate(list(map(_pair, weights))).swapaxes(0, 1).copy()


def _pair(values: Scalars) -> Floats:
    return np.array([values.real, values.imag], dtype=float)
