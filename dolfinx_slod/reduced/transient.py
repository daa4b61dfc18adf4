"""Heat and waves: from the amplitudes and the source at each time to the states and outputs."""

from collections.abc import Callable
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

#: So many steps share each matrix product.
_BATCH = 64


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


def integrate(
    projection: Projection,
    modes: Modes | None,
    forcing: Forcing,
    initial: InitialState,
    sampled: SampledSource,
    progress: bool | None,
) -> Trajectory:
    """Step through the times: exactly in the `modes` where they serve, and else implicitly."""
    dim = projection.dim
    times, amplitudes = forcing.times, forcing.amplitudes
    damped = initial.waves and "damping" in projection.terms
    modes = None if damped or forcing.reaction else modes
    state_space = projection.state_space if modes is None else modes.state_space

    def loads_at(steps: slice) -> Scalars:
        loads = amplitudes[steps] @ state_space.inputs.T
        if forcing.source is None:
            return loads
        samples = [sampled(forcing.source_at(k)) for k in range(len(times))[steps]]
        return loads + state_space.tested(projection.source_loads(np.transpose(samples)).T)

    stepper: ModalStepper | ImplicitStepper
    if modes is None:
        position, *velocity = map(projection.inverse_mass, initial.moments)
        stepper = ImplicitStepper(
            projection, position, next(iter(velocity), None), forcing.reaction
        )
    else:
        position, *velocity = (
            state_space.tested(m[None])[0] if m.any() else m for m in initial.moments
        )
        stepper = ModalStepper(modes.values, position, next(iter(velocity), None))

    loads = loads_at(slice(1))
    unknowns, sketch_loads = [position[None]], [loads[:, dim:]]
    dephasing = Dephasing(modes, position, *velocity) if modes and velocity else None
    drifts: list[Floats] = [np.zeros(1)]
    with tqdm(
        total=len(times) - 1,
        desc="SLOD",
        unit=" steps",
        delay=1,
        disable=not shows_progress(progress),
    ) as bar:
        for start in range(0, len(times) - 1, _BATCH):
            steps = slice(start, start + _BATCH + 1)
            loads = np.vstack([loads[-1:], loads_at(slice(start + 1, steps.stop))])
            unknowns.append(stepper.advance(times[steps], loads[:, :dim], amplitudes[steps]))
            sketch_loads.append(loads[1:, dim:].copy())
            if dephasing:
                drifts.append(dephasing(times[steps], loads[:, :dim], unknowns[-1]))
            bar.update(len(loads) - 1)

    slopes = forcing.rates(amplitudes)
    velocities = None
    if damped and isinstance(stepper, ImplicitStepper):
        velocities = projection.state(np.array(stepper.velocities), slopes)
    rates = forcing.rates(slopes) if initial.waves else slopes
    readings = np.vstack([batch @ state_space.readings.T for batch in unknowns])
    count = len(projection.outputs)
    outputs = readings[:, :count] + amplitudes @ (projection.outputs @ projection.lifting).T
    own = projection.ports.outputs @ initial.values
    outputs = np.vstack([projection.trial.space.problem.layout.comm.allreduce(own), outputs[1:]])
    tests = projection.tests[dim:]
    sketches = np.vstack(sketch_loads) - readings[:, count:]
    sketches = sketches - rates @ (tests @ (projection.extended["mass"] @ projection.lifting)).T
    if velocities is not None:
        sketches = sketches - velocities @ (tests @ projection.extended["damping"]).T
    drift = None
    if dephasing:
        drift = np.hypot(np.concatenate(drifts), Ringing(projection)(times, slopes))
    return Trajectory(
        projection=projection,
        amplitudes=amplitudes,
        source=None if forcing.source is None else forcing.source_at,
        reaction=forcing.reaction,
        unknowns=np.vstack(unknowns),
        vectors=state_space.vectors,
        outputs=outputs,
        sketches=sketches,
        times=times,
        initial=initial,
        rates=rates,
        velocities=velocities,
        drift=drift,
    )
