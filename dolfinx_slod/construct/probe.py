"""Test problems with known fine solutions, which `tol` measures a space against."""

from dataclasses import dataclass

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars, noise
from dolfinx_slod.construct.reference import fine_solutions
from dolfinx_slod.construct.setting import Setting
from dolfinx_slod.patches.sources import Sources
from dolfinx_slod.solve.coarse_system import CoarseSystem
from dolfinx_slod.solve.gauge import Gauge, ratios

#: The random sources that the error is measured on, besides f = 1.
_RANDOM = 8
#: Their root mean square error must be this far below `tol`, for the sake of unseen sources.
_MARGIN = 4.0


@dataclass(frozen=True)
class Measurement:
    """How a space does on the probes.

    Attributes:
        error: The error to hold against `tol`.
        usage: How much each owned function is used.
        gains: The largest ratio of an error to the hint that its residual gives.
    """

    error: float
    usage: Floats
    gains: Floats


class Probes:
    """The problems for f = 1, and for random combinations of the polynomial sources."""

    def __init__(self, setting: Setting, system: CoarseSystem, tol: float) -> None:
        """Solve them, well within `tol`. A first coarse `system` may help with that. Collective."""
        sources = setting.sources
        self._layout = layout = setting.layout
        self._operator = operator = setting.floating.anchored
        self._gauge = Gauge(operator)
        strengths = _strengths(setting)
        loads = sources.load(strengths) * (layout.sharing > 0)[:, None]
        solutions = fine_solutions(setting, system, strengths, tol / _MARGIN)

        # The first solution gets the norm 1, and the others the norm 1 / margin together.
        squares = np.array([operator.squared_norm(solution) for solution in solutions.T])
        squares[1:] = squares[1:].sum() / _MARGIN**2
        scale = 1 / np.sqrt(np.where(squares > 0, squares, np.inf))
        self._loads = np.ascontiguousarray((loads * scale).T, dtype=operator.dtype)
        self._solutions = np.ascontiguousarray((solutions * scale).T)

    def moments(self, sources: Sources) -> Floats:
        """For each owned source, how large the solutions' moments are."""
        integrals = [sources.integrate(solution) for solution in self._solutions]
        return np.linalg.norm(integrals, axis=0) / sources.volumes

    def measure(self, system: CoarseSystem) -> Measurement:
        """Compare the Galerkin solutions with the fine ones. Collective."""
        dofs = self._layout.from_dofs
        coefficients = []
        errors = []
        gains = []
        for load, solution in zip(self._loads, self._solutions, strict=True):
            coefficients.append(system.solve_exactly(system.restrict(load)))
            error = solution - system.basis.prolong(coefficients[-1])
            errors.append(self._gauge.error(dofs.insert(error)))
            gains.append(ratios(errors[-1], self._gauge.residual(dofs.add(self._operator @ error))))
        norms = np.array(errors)[:, 0]
        worst = max(norms[0], np.linalg.norm(norms[1:]))
        return Measurement(worst, np.linalg.norm(coefficients, axis=0), np.max(gains, axis=0))


def _strengths(setting: Setting) -> Scalars:
    """A column for each probe, in balance on the parts that float."""
    layout = setting.layout
    sources = setting.sources
    coarse = layout.coarse
    labels = coarse.owned[sources.places]
    strengths = noise(coarse.names[labels] ^ sources.slots, 1 + _RANDOM)
    polynomial = sources.polynomial()[:, None]
    strengths *= polynomial
    constant = sources.slots < layout.components
    strengths[:, 0] = constant
    if not setting.floating.count:
        return strengths

    # Where nothing holds the domain f = 1 has no solution, so a smooth source stands in.
    strengths[:, 0] *= (coarse.centres - coarse.centres.min(axis=0)).sum(axis=1)[labels]
    integrals = (sources.matrix().T @ setting.floating.modes).multiply(polynomial).tocsr()
    volumes = sources.volumes[:, None]
    gram = layout.comm.allreduce((integrals.T @ integrals.multiply(1 / volumes)).toarray())
    net = np.linalg.lstsq(gram, layout.comm.allreduce(integrals.T @ strengths))[0]
    return strengths - integrals @ net / volumes
