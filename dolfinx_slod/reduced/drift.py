"""Errors that build up in a wave, and that the residual of one state does not show."""

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.linalg.krylov import run_krylov
from dolfinx_slod.reduced.modal import ModalStepper, Modes
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.solve.sketch import SKETCHES

#: A mode whose eigenvalue is below this share of the median is a rigid motion.
_RIGID = 1e-12
#: So many modes of each kind get a twin, and one in so many of the others.
_SINGLED_OUT = 48
_SAMPLE = 12
#: So many steps of CG invert a mass matrix well enough for an estimate.
_MASS_STEPS = 10
#: A boundary layer is taken to ring at so many frequencies.
_OVERTONES = 32


class Dephasing:
    """The error in energy that the wrong frequencies of the modes build up in a wave.

    A mode whose sketch shows the relative error ε has an eigenvalue that is too large by ε². So a
    twin with the smaller one runs beside it, and their difference is the error.
    """

    def __init__(self, modes: Modes, position: Scalars, velocity: Scalars) -> None:
        """Give a twin to the lowest modes, to those that inputs excite most, and to some others."""
        values = np.where(modes.values > _RIGID * np.median(modes.values), modes.values, np.inf)
        squares = np.mean(np.abs(modes.state_space.readings[-SKETCHES:]) ** 2, axis=0) / values
        excited = (
            squares * np.sum(np.abs(modes.state_space.inputs[:-SKETCHES]) ** 2, axis=1) / values
        )
        counts = np.zeros(len(values))
        counts[::_SAMPLE] = _SAMPLE
        counts[:_SINGLED_OUT] = counts[np.argsort(excited)[-_SINGLED_OUT:]] = 1
        self._chosen = chosen = np.flatnonzero(counts)
        self._weights = (counts * np.abs(modes.values))[chosen]
        self._factors = 1 - np.minimum(squares[chosen], 0.5)
        self._twins = ModalStepper(
            self._factors * modes.values[chosen], position[chosen], velocity[chosen]
        )

    def __call__(self, times: Floats, loads: Scalars, positions: Scalars) -> Floats:
        """The errors of the `positions` of the modes at all `times` but the first."""
        twins = self._twins.advance(times, loads[:, self._chosen] * self._factors)
        return np.sqrt(np.abs(twins - positions[:, self._chosen]) ** 2 @ self._weights)


class Ringing:
    """The waves that kinks in the Dirichlet values set off, and that the model lacks.

    A kink gives a velocity to the part of the lifting that is orthogonal to the model: a thin
    layer along the boundary. In a smooth input the kinks cancel, so they are summed with phases.
    """

    def __init__(self, projection: Projection) -> None:
        """Find the mass and the frequency of each input's layer on the free dofs. Collective."""
        mass = projection.terms["mass"]
        layout = mass.operator.layout
        free = layout.from_dofs.insert(layout.sharing > 0)
        inverse = free / np.where(free, layout.from_dofs.insert(mass.operator.diagonal), 1)
        norms = projection.solver.system.norms
        self._layers = {}
        for k in np.flatnonzero(projection.lifting[:, :-1].any(axis=0)):
            load = free * mass(projection.trial.prolong(projection.lifting[:, k]))
            layer = run_krylov(
                layout.comm,
                lambda x: free * mass(x),
                lambda r: inverse * r,
                load,
                target=0,
                most=_MASS_STEPS,
            ).solution
            if size := np.sqrt(abs(layout.comm.allreduce(np.vdot(layer, load)))):
                # A layer's spectrum falls like 1/ω², up to the highest frequency of the mesh there.
                mean = norms.total(layer) / size
                highest = max(norms.magnitudes(layer)[0].max() / size, mean)
                self._layers[k] = size, np.geomspace(mean**2 / highest, highest, _OVERTONES)

    def __call__(self, times: Floats, slopes: Scalars) -> Floats:
        """The error in energy at each time, given the slopes of the amplitudes before each."""
        kinks = np.diff(slopes[1:], axis=0, prepend=0)
        squares = np.zeros(len(times))
        for k, (size, frequencies) in self._layers.items():
            shares = 1 / frequencies / np.sum(1 / frequencies)
            phases = np.exp(1j * np.outer(times[:-1] - times[0], frequencies))
            squares[1:] += size**2 * np.abs(np.cumsum(kinks[:, [k]] * phases, axis=0)) ** 2 @ shares
        return np.sqrt(squares / 2)
