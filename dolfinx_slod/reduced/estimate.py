"""The error of a reduced state, and the warning if a run is poor.

The state is nearly the solution of a steady problem, whose load has the inertia taken off. Its
error in that problem is the estimate (elliptic reconstruction: Makridakis and Nochetto, SIAM J.
Numer. Anal. 41, 2003). That takes a fine solve. So a run is first judged by its sketches, which
cost nothing, and only a step that they leave in doubt is estimated.
"""

from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, Scalars
from dolfinx_slod.errors import log, warn
from dolfinx_slod.reduced.sampling import SampledSource
from dolfinx_slod.reduced.trajectory import Trajectory
from dolfinx_slod.solve.norms import ratios, worst
from dolfinx_slod.solve.sketch import split_solution

#: A sketch above this share of the largest state leaves doubt.
_DOUBT = 0.03
#: Beyond these estimates, in energy and in single values, a run is poor.
_POOR = np.array([0.05, 0.07])
#: With values this accurate it never is. The energy of a constant state is all rounding error.
_EXACT = 1e-10
#: The size of a run is taken from so many of its states.
_LOOKED_AT = 8
#: The accuracy of an estimate.
_ACCURACY = 0.1

_MORE_CELLS = "Use more `coarse` cells, or pass `tol`"


class Estimator:
    """Knows the errors of one run. Every method is collective."""

    def __init__(self, run: Trajectory) -> None:
        """Nothing is computed yet."""
        self._run = run
        self._projection = run.projection
        self._problem = run.projection.trial.space.problem

    def relative_error(self, step: int) -> float:
        """The error of a state in energy, as a share of that state."""
        run = self._run
        if step == 0 and run.initial is not None:
            return 0.0
        errors, sizes = self._errors_and_sizes(step)
        error = np.hypot(errors[0], self._drift[step])
        if run.initial is not None and run.times is not None and run.initial.missed_sizes.any():
            error = np.hypot(error, run.initial.remaining(run.times[step] - run.times[0])[1])
        return float(worst(error, sizes[0]))

    def warn_if_poor(self) -> None:
        """Warn of an initial state that is not resolved, or of a step with a large error."""
        run = self._run
        if run.times is not None and (len(run.times) == 1 or self._warned_of_initial_state()):
            return
        suspected = ratios(np.hypot(self._sketched, self._drift), self._scales)
        step = int(np.argmax(suspected))
        if run.reaction is not None:  # The sketches know nothing of its sampling.
            step = int(self._looked_at[np.argmax(self._energies)])
        elif not suspected[step] > _DOUBT:
            return

        errors, sizes = self._errors_and_sizes(step)
        if run.times is not None:
            largest = int(self._looked_at[np.argmax(self._energies)])
            sizes = np.maximum(
                sizes, self._projection.solver.system.norms.of_solution(run.values(largest))
            )
        errors = worst(np.hypot(errors, [[self._drift[step]], [0]]), sizes)
        log(self._problem.layout.comm, f"Estimated an error of {errors[0]:.1e}")
        if np.any(errors > _POOR) and (errors[1] > _EXACT or self._drift[step]):
            when = "" if run.times is None else f" at t = {run.times[step]:.6g}"
            waves = run.initial is not None and run.initial.waves
            cause = "The waves are too short for the model" if waves else "The model is too coarse"
            warn(
                f"The response is poor: its error{when} is about {errors[0]:.2g} in energy, and up "
                f"to {errors[1]:.2g} of its span in single values. {cause}. {_MORE_CELLS}."
            )

    def _warned_of_initial_state(self) -> bool:
        """It is judged by its values. Its fine ripples hold much energy, and little else."""
        run, initial = self._run, self._run.initial
        assert initial is not None
        assert run.times is not None
        if not initial.missed_sizes.any():
            return False
        size = run.sizes(self._looked_at if initial.waves else [1], "mass").max()
        if initial.waves:
            scale = np.hypot(self._scales.max(), initial.missed_sizes[1])
            share = ratios(initial.missed_sizes, np.array([size, scale])).max()
        elif initial.missed_sizes[0] > _POOR[0] * size:
            share = ratios(initial.remaining(run.times[1] - run.times[0])[0], size)
        else:
            return False
        if share > _POOR[0]:
            later = "" if initial.waves else ", or let the first step be longer"
            warn(
                "The model does not resolve the initial state: what it misses is "
                f"{min(share, 1):.0%} of the response after the first step. Use more `coarse` "
                f"cells{later}, or make the state's shape a load among the `inputs`."
            )
        return bool(share > _POOR[0])

    def _errors_and_sizes(self, step: int) -> tuple[Floats, Floats]:
        """Those of a state against its reconstruction, in the norm and in the values."""
        system = self._projection.solver.system
        values = self._run.values(step)
        error = np.add(*split_solution(system, self._residual(step, values), _ACCURACY))
        return system.norms.of_error(error), system.norms.of_solution(values + error)

    def _residual(self, step: int, values: Scalars) -> Scalars:
        """What is left of the fine equations, with the u′ or u″ of the reduced ones."""
        run, projection = self._run, self._projection
        trial, terms, sampling = projection.trial, projection.terms, projection.sampling
        weighted = self._problem.operator.traits.weighted
        state = run.state(step)
        load = run.amplitudes[step] @ projection.ports.loads
        sampled = trial.restrict(load)
        if run.source is not None:
            source = run.source(step)
            load = load + weighted(
                sampling.mass(self._problem.fine.interpolated(source, "`source`"))
            )
            sampled = sampled + sampling.loads @ SampledSource(sampling, 2**30)(source)
        if run.reaction is not None:
            load = load - weighted(run.reaction.fine_load(values))
            sampled = sampled - run.reaction(state)
        residual = self._problem.operator.traits.sign * load - terms["stiffness"](values)
        if run.rates is None:
            return residual

        sampled = sampled - projection.extended["stiffness"] @ state
        if run.velocities is not None:
            residual = residual - terms["damping"](trial.prolong(run.velocities[step]))
            sampled = sampled - projection.extended["damping"] @ run.velocities[step]
        rate = projection.state(projection.inverse_mass(sampled[: projection.dim]), run.rates[step])
        return residual - terms["mass"](trial.prolong(rate))

    @cached_property
    def _sketched(self) -> Floats:
        """The error of each step in energy, by the sketches."""
        errors = np.sqrt(np.mean(np.abs(self._run.sketches) ** 2, axis=1))
        errors[0] *= self._run.initial is None
        return errors

    @cached_property
    def _looked_at(self) -> Ints:
        """Some steps that span the run, and the one with the largest sketch."""
        count = len(self._sketched)
        even = np.linspace(min(1, count - 1), count - 1, _LOOKED_AT).astype(int)
        return np.unique([*even, np.argmax(self._sketched)])

    @cached_property
    def _scales(self) -> Floats:
        """What each step's error is held against: its own size, or in time the largest."""
        if self._run.times is None:
            return self._run.sizes(slice(None))
        return self._energies.max(keepdims=True)

    @cached_property
    def _drift(self) -> Floats:
        """The error that a wave builds up. Without modes, the whole state is taken for one."""
        run = self._run
        if run.drift is not None:
            return run.drift
        if run.initial is None or run.times is None or not run.initial.waves:
            return np.zeros(len(self._sketched))
        size = run.sizes(self._looked_at, "mass").max()
        frequency = ratios(self._scales, size)
        lengths = np.diff(run.times, prepend=run.times[0])
        phases = np.cumsum(ratios(self._sketched, self._scales) ** 2 * frequency * lengths / 2)
        return self._scales * np.minimum(phases, 1)

    @cached_property
    def _energies(self) -> Floats:
        return self._run.sizes(self._looked_at)
