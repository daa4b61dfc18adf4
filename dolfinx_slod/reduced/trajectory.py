"""The states of one run, and what they were computed from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars
from dolfinx_slod.reduced.initial import InitialState
from dolfinx_slod.reduced.modal import Modes
from dolfinx_slod.reduced.projection import Projection
from dolfinx_slod.reduced.reaction import Reaction

#: A state that varies by less than this share of its size is a constant.
_VARIATION = 1e-4


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Arrays have a row for each step, or for each case of a steady solve.

    Attributes:
        projection: The reduced problem.
        amplitudes: Those of the inputs, and a last one of 1.
        source: Gives a step's source as a function of x, if there is one.
        reaction: The reaction, if there is one.
        unknowns: The unknowns, in the coordinates of the `modes` if there are any.
        modes: The modes that it has stepped in.
        outputs: The outputs.
        sketches: The random samples of the error.
        times: The times, unless it is steady.
        initial: What it has started from, unless it is steady.
        rates: The derivative of the amplitudes that the mass acts on, unless it is steady.
        velocities: The extended coefficients of u′, if damping acts on them.
        drift: For a wave in modes, the error in energy that has built up by each step.
    """

    projection: Projection
    amplitudes: Scalars
    source: Callable[[int], Callable[[Floats], Any]] | None
    reaction: Reaction | None
    unknowns: Scalars
    modes: Modes | None
    outputs: Scalars
    sketches: Scalars
    times: Floats | None = None
    initial: InitialState | None = None
    rates: Scalars | None = None
    velocities: Scalars | None = None
    drift: Floats | None = None

    def state(self, steps: Any) -> Scalars:
        """The extended coefficients at a step, or rows of them at several."""
        unknowns = self.unknowns[steps]
        vectors = self.modes.state_space.vectors if self.modes else None
        x = unknowns if vectors is None else unknowns @ vectors.T
        return self.projection.state(x, self.amplitudes[steps])

    def sizes(self, steps: Any, name: str = "norm") -> Floats:
        """The norms of some states in a form, less the part that a constant has."""
        if self.modes and name == "norm":
            states = np.hstack([self.unknowns[steps], self.amplitudes[steps]])
            matrix, constants = self.modes.energy, self.modes.constants
        else:
            states = self.state(steps)
            matrix, constants = self.projection.extended[name], self.projection.constants[name]
        squares = np.abs(np.einsum("ki,ik->k", states.conj(), matrix @ states.T))
        level = np.sum(np.abs(states @ constants.T) ** 2, axis=1)
        return np.sqrt(np.maximum(squares - level, _VARIATION**2 * squares))

    def values(self, step: int) -> Scalars:
        """A state on the owned dofs. Collective."""
        if step == 0 and self.initial is not None:
            return self.initial.values
        return self.projection.trial.prolong(self.state(step))
