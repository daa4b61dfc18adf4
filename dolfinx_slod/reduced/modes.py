"""The modes of a model, in which its steps are exact. Rank 0 finds them, by LAPACK."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.communicator import decided
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.reduced.spectrum import Spectrum, is_hermitian
from dolfinx_slod.resources import fits_in_memory
from dolfinx_slod.runtime.coordinates import Modal, size
from dolfinx_slod.runtime.implicit import Implicit
from dolfinx_slod.runtime.record import ComplexModes, Modes, Record

#: Up to so many unknowns a symmetric eigenproblem takes seconds, and another one about a minute.
_LARGEST_DENSE = 4500
_LARGEST_UNSYMMETRIC = 3600
#: The square arrays of doubles that the second takes.
_ARRAYS = 14
#: A rate of growth below this share of the slow rate is rounding error.
_NEGATIVE = 1e-8
#: So is this share of the largest eigenvalue of an inverse, and of an element's damping.
_ROUNDING = 1e-12
#: Complex modes must give the response to a random load to this share.
_FAITHFUL = 1e-7


def with_modes(projection: Projection, record: Record) -> Record:
    """The record with those modes that it has. Collective."""
    comm, matrices = projection.comm, record.matrices
    if record.dim > _LARGEST_DENSE:
        return record
    symmetric = is_hermitian(
        matrices["stiffness"], matrices["norm"] + record.rate * matrices["mass"]
    )
    stiffness = matrices["stiffness" if symmetric else "norm"]
    basis = Spectrum.of(comm, stiffness, matrices["mass"], record.rate)
    if basis is None or basis.values[0] < -_NEGATIVE * record.rate:
        return record

    if not projection.shifted:  # Rounding errors would make a free body decay or grow, in the end.
        basis.values[: len(record.null_space.free)] = 0

    def complex_modes(order: int) -> ComplexModes | None:
        rows = order * record.dim
        needed = _ARRAYS * record.loads.itemsize * rows**2
        if rows > _LARGEST_UNSYMMETRIC or not fits_in_memory(comm, needed):
            return None
        return decided(comm, _complex_modes, record, basis, order == 2)

    dampings = _rayleigh_dampings(projection, basis.values) if symmetric else None
    return replace(
        record,
        modes=Modes(basis.values, basis.vectors, dampings) if symmetric else None,
        heat_modes=None if symmetric else complex_modes(1),
        wave_modes=complex_modes(2) if dampings is None and "damping" in matrices else None,
    )


def _rayleigh_dampings(projection: Projection, values: Floats) -> Floats | None:
    """α + βλ for each eigenvalue, if the damping is αM + βA on each element. Collective."""
    if "damping" not in projection.terms:
        return np.zeros(len(values))
    comm = projection.comm
    forms = [projection.terms[name].operator.matrices for name in ("mass", "stiffness", "damping")]
    sizes = np.abs(forms[2]).max(axis=(1, 2), keepdims=True)
    weights = np.where(sizes > 0, sizes, np.inf) ** -2  # Soft elements count as much as stiff ones.
    products = [[np.vdot(weights * a, b).real for b in forms] for a in forms[:2]]
    gram = comm.allreduce(np.array(products))
    scales = np.where(gram.diagonal() > 0, gram.diagonal(), 1) ** -0.5
    scaled = scales[:, None] * gram[:, :2] * scales
    alpha, beta = scales * np.linalg.lstsq(scaled, scales * gram[:, 2])[0]
    mass, stiffness, damping = forms
    fits = bool(np.all(np.abs(damping - alpha * mass - beta * stiffness) <= _ROUNDING * sizes))
    return alpha + beta * values if comm.allreduce(fits, op=MPI.LAND) else None


def _complex_modes(record: Record, basis: Spectrum, waves: bool) -> ComplexModes | None:
    """`None` if the model is unstable, or if its eigenvectors are too nearly dependent.

    They are so under strong convection. The eigenproblem is that of a shifted inverse, in which
    the slow modes are accurate, and in coordinates whose squares add up to an energy.
    """
    vectors, dim = basis.vectors, record.dim
    stiffness = vectors.conj().T @ (record.matrices["stiffness"] @ vectors)
    shift, system, scales = record.rate, -stiffness, [np.ones(dim)]
    if waves:
        damping = vectors.conj().T @ (record.matrices["damping"] @ vectors)
        frequencies = np.sqrt(basis.values + record.rate)
        system = np.block([[0 * damping, np.diag(frequencies)], [system / frequencies, -damping]])
        shift, scales = np.sqrt(record.rate), [frequencies, np.ones(dim)]
    inverse = np.linalg.inv(shift * np.eye(len(system)) - system)
    ratios, right, left = _diagonalized(inverse, halved=not record.complex_numbers)

    rates = shift - 1 / np.where(ratios == 0, _ROUNDING / shift, ratios)
    if np.any(rates.real > _NEGATIVE * shift + _ROUNDING * np.abs(rates) ** 2 / shift):
        return None
    parts = list(
        zip(np.split(right, len(scales)), np.split(left.T, len(scales)), scales, strict=True)
    )
    modes = ComplexModes(
        rates=-np.abs(rates.real) + 1j * rates.imag,
        vectors=np.array([(vectors / scale) @ part for part, _, scale in parts]),
        projections=np.array([(vectors.conj() * scale) @ part for _, part, scale in parts]),
    )
    return modes if _is_faithful(record, modes, shift, waves) else None


def _diagonalized(matrix: Scalars, *, halved: bool) -> tuple[Scalars, Scalars, Scalars]:
    """The eigenvalues, the eigenvectors as columns, and the rows that give their coefficients."""
    values, right = (part.astype(complex) for part in np.linalg.eig(matrix))
    if not halved:
        return values, right, np.linalg.inv(right)
    # Of a conjugate pair v one is kept, since a Re v + b Im v is the real part of (a − ib) v.
    values, right = values[values.imag >= 0], right[:, values.imag >= 0]
    paired = values.imag > 0
    rows = np.linalg.inv(np.hstack([right.real, right.imag[:, paired]]))
    left = rows[: len(values)].astype(complex)
    left[paired] -= 1j * rows[len(values) :]
    return values, right, left


def _is_faithful(record: Record, modes: ComplexModes, shift: float, waves: bool) -> bool:
    """Whether they answer a rough load as the matrices do, at a slow rate and at faster ones."""
    norm = record.matrices["norm"] + record.rate * record.matrices["mass"]
    s = shift * np.array([1, 1e3 ** (1 / (1 + waves))])
    noise = np.random.default_rng(0).standard_normal((len(s), record.dim))
    loads = noise * np.sqrt(np.abs(norm.diagonal()))
    found = Modal(record, modes, waves=waves).harmonic(s, loads)
    exact = Implicit(record, waves).harmonic(s, loads)
    pairs = zip(found, exact, strict=True)
    return all(size(norm, ours - x) <= _FAITHFUL * size(norm, x) for ours, x in pairs)
