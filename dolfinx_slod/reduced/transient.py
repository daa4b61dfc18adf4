"""Heat and waves: from the amplitudes and the source at each time to the states and outputs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.patches.loop import shows_progress
from dolfinx_slod.reduced.drift import Dephasing, Ringing
from dolfinx_slod.reduced.implicit import ImplicitStepper
from dolfinx_slod.reduced.initial import InitialState
from dolfinx_slod.reduced.modal import ModalStepper, Modes
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.reduced.reaction import Reaction
from dolfinx_slod.reduced.sampling import SampledSource
from dolfinx_slod.reduced.trajectory import Trajectory
from dolfinx_slod.solve.sketch import SKETCHES

#: So many steps share each matrix product: in the modes, and where each step takes long.
_MODAL_BATCH = 256
_IMPLICIT_BATCH = 16


@dataclass(frozen=True)
class Forcing:
    """What drives a run. The `amplitudes` have a row for each time, and a last column of ones."""

    times: Floats
    amplitudes: Scalars
    source: Callable[[Floats, float], Any] | None
    reaction: Reaction | None

    def source_at(self, step: int) -> Callable[[Floats], Any]:
        """The source as a function of x."""
        source, time = self.source, float(self.times[step])
        assert source is not None
        return lambda x: source(x, time)

    def rates(self, values: Scalars) -> Scalars:
        """The slope of some values over the step before each time."""
        slopes = np.diff(values, axis=0) / np.diff(self.times)[:, None]
        return np.vstack([slopes[:1], slopes]) if len(slopes) else 0 * values


class Integration:
    """One run. It steps exactly in the modes where they serve, and else implicitly."""

    def __init__(
        self,
        projection: Projection,
        modes: Modes | None,
        forcing: Forcing,
        initial: InitialState,
        sampled: SampledSource,
    ) -> None:
        """Choose the stepper, and start it."""
        self._projection = projection
        self._forcing = forcing
        self._initial = initial
        self._sampled = sampled
        self._damped = initial.waves and "damping" in projection.terms
        self._modes = modes = None if self._damped or forcing.reaction else modes
        self._state_space = modes.state_space if modes else projection.state_space

        project = self._state_space.tested if modes else projection.inverse_mass
        position, *velocity = (project(m) if m.any() else m for m in initial.moments)
        start = position, next(iter(velocity), None)
        self._start = position
        self._stepper = (
            ModalStepper(modes.values, *start)
            if modes
            else ImplicitStepper(projection, *start, forcing.reaction)
        )
        self._dephasing = Dephasing(modes, position, *velocity) if modes and velocity else None

    def run(self, progress: bool | None) -> Trajectory:
        """Take all steps. Collective."""
        projection, forcing = self._projection, self._forcing
        times, amplitudes = forcing.times, forcing.amplitudes
        dim = projection.dim
        loads = self._loads(slice(1))
        unknowns = np.empty(
            (len(times), dim),
            np.result_type(self._start, loads, amplitudes, *self._initial.moments),
        )
        unknowns[0] = self._start
        sketch_loads = [loads[:, dim:]]
        drift = np.zeros(len(times))
        batch = _MODAL_BATCH if self._modes else _IMPLICIT_BATCH
        for start in _with_progress(range(0, len(times) - 1, batch), progress):
            steps, new = slice(start, start + batch + 1), slice(start + 1, start + batch + 1)
            loads = self._loads(steps)
            states = self._stepper.advance(times[steps], loads, amplitudes[steps])
            unknowns = unknowns.astype(np.result_type(unknowns, states), copy=False)
            unknowns[new] = states
            sketch_loads.append(loads[1:, dim:].copy())
            if self._dephasing:
                drift[new] = self._dephasing(times[steps], loads, states)
        return self._trajectory(unknowns, np.vstack(sketch_loads), drift)

    def _loads(self, steps: slice) -> Scalars:
        """A row for each step, over the unknowns and then the sketches."""
        forcing = self._forcing
        loads = forcing.amplitudes[steps] @ self._state_space.inputs.T
        if forcing.source is None:
            return loads
        samples = [self._sampled(forcing.source_at(k)) for k in range(len(forcing.times))[steps]]
        columns = np.ascontiguousarray(np.transpose(samples))
        return loads + self._state_space.tested(self._projection.source_loads(columns).T)

    def _trajectory(self, unknowns: Scalars, sketch_loads: Scalars, drift: Floats) -> Trajectory:
        """Read the outputs and the sketches off the states."""
        projection, forcing, initial = self._projection, self._forcing, self._initial
        amplitudes = forcing.amplitudes
        readings, reactions = np.split(unknowns @ self._state_space.readings.T, [-SKETCHES], axis=1)
        outputs = readings + amplitudes @ (projection.outputs @ projection.lifting).T
        first = projection.trial.space.problem.layout.comm.allreduce(
            projection.ports.outputs @ initial.values
        )

        slopes = forcing.rates(amplitudes)
        rates = forcing.rates(slopes) if initial.waves else slopes
        sketches = sketch_loads - reactions - rates @ projection.inertia.T
        velocities = None
        if self._damped and isinstance(self._stepper, ImplicitStepper):
            velocities = projection.state(np.array(self._stepper.velocities), slopes)
            drag = projection.tests[-SKETCHES:] @ projection.extended["damping"]
            sketches = sketches - velocities @ drag.T
        return Trajectory(
            projection=projection,
            amplitudes=amplitudes,
            source=None if forcing.source is None else forcing.source_at,
            reaction=forcing.reaction,
            unknowns=unknowns,
            modes=self._modes,
            outputs=np.vstack([first, outputs[1:]]),
            sketches=sketches,
            times=forcing.times,
            initial=initial,
            rates=rates,
            velocities=velocities,
            drift=np.hypot(drift, Ringing(projection)(forcing.times, slopes))
            if self._dephasing
            else None,
        )


def _with_progress(starts: range, progress: bool | None) -> Iterable[int]:
    """The first step of each batch. A run that takes over a second shows a bar."""
    if not shows_progress(progress):
        return starts
    return tqdm(starts, "SLOD", unit=" steps", unit_scale=starts.step, delay=1)
