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
from scipy.linalg import LinAlgError, eigh

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.petsc import COMPLEX

#: Up to so many unknowns, the dense eigenproblem takes seconds.
LARGEST_DENSE = 4500
#: A matrix that is this near to its conjugate transpose, for its diagonal, is Hermitian.
_HERMITIAN = 1e-8
#: Steps whose lengths differ by less than this share are equal.
_EQUAL = 1e-9
#: Below this |z|, so many terms of its series give φ₂(z) without cancellation.
_SMALL = 0.1
_TERMS = 10


def is_hermitian(matrix: sparse.csr_array, norm: sparse.csr_array) -> bool:
    """Whether a matrix is, up to rounding errors on the scale of a `norm`."""
    sizes = np.abs(norm.diagonal())
    scales = sparse.diags_array(np.maximum(sizes, _HERMITIAN * np.median(sizes)) ** -0.5)
    return bool(abs(scales @ (matrix - matrix.conj().T) @ scales).max() <= _HERMITIAN)


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues λ of A x = λ M x in ascending order, and M-orthonormal vectors as columns."""

    values: Floats
    vectors: Scalars

    @classmethod
    def of(
        cls,
        stiffness: sparse.csr_array,
        mass: sparse.csr_array,
        shift: float,
        count: int | None = None,
    ) -> Self | None:
        """All pairs or the lowest `count`; `None` unless A + shift · M is definite.

        The mass of a multiscale basis is nearly singular, so it goes on the left.
        """
        subset = None if count is None else (mass.shape[0] - count, mass.shape[0] - 1)
        pencil = (matrix.toarray(order="F") for matrix in (mass, stiffness + shift * mass))
        try:
            ratios, vectors = eigh(
                *pencil, subset_by_index=subset, overwrite_a=True, overwrite_b=True
            )
        except LinAlgError:
            return None
        ratios = np.maximum(ratios[::-1], np.finfo(float).eps * ratios[-1])
        return cls(1 / ratios - shift, vectors[:, ::-1] / np.sqrt(ratios))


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

    def advance(self, times: Floats, loads: Scalars, amplitudes: Scalars) -> Scalars:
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
