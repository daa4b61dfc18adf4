"""One step at a time, for control loops and coupled problems."""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
import numpy.typing as npt

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.runtime import arguments
from dolfinx_slod.runtime.flow import Flow
from dolfinx_slod.runtime.forcing import Forcing
from dolfinx_slod.runtime.initial import Start
from dolfinx_slod.runtime.instant import Instant
from dolfinx_slod.runtime.mesh import FineMesh
from dolfinx_slod.runtime.response import Response
from dolfinx_slod.runtime.trajectory import Trajectory
from dolfinx_slod.runtime.watch import Watch

#: The checks come after 1, 2, 4, ... steps, and then after each so many.
_CHECKED = 128


class Stepper:
    """A run whose amplitudes are decided step by step. `ReducedModel.stepper` makes it.

    It checks its accuracy and the model's forms after 1, 2, 4, ... steps, then after every 128,
    and whenever you take its `response`. It warns once at most.
    """

    def __init__(
        self, flow: Flow, mesh: FineMesh, start: Start, watch: Watch, time: float, dt: float
    ) -> None:
        """Made by a model."""
        self._flow, self._mesh, self._start, self._watch = flow, mesh, start, watch
        self._began, self._lengths = time, np.array([dt])
        self._sampled = flow.record.sampler()
        self._count = 0
        self._present: Instant | None = None
        self._worst: tuple[float, float, Instant] | None = None
        self._warned = False

    def step(
        self, amplitudes: npt.ArrayLike | None = None, source: Callable[..., Any] | None = None
    ) -> Scalars:
        """Hold the amplitudes for one step, and return the outputs at its end.

        After an error, the stepper is where it was.

        Args:
            amplitudes: One for each input. `None` means zeros.
            source: A function of x, which holds for the step, or one of (x, t), as for `heat`.
        """
        rows = arguments.one_row(amplitudes, self._flow.record)
        times = self._began + self._lengths * (self._count, self._count + 1)
        forcing = Forcing(times, self._lengths, rows, rows, arguments.held_source(source))
        checked = (self._count + 1) % _CHECKED == 0 or (self._count + 1).bit_count() == 1
        if checked:
            self._mesh.require_unchanged()
            self._mesh.require_agreed("`amplitudes`", rows)
        start = self._present or self._start.instant(rows[0])
        batch = self._flow.advance(start, forcing, self._sampled)
        self._present = present = batch.instant()
        self._count += 1

        error = present.sketched**2 + present.drift**2
        if self._worst is None or error > self._worst[0]:
            self._worst = error, times[1], present
        if checked:
            self._judge()
        return batch.outputs[0]

    @property
    def response(self) -> Response:
        """A `Response` of the present time alone. Take it on all ranks."""
        self._mesh.require_unchanged()
        self._judge()
        rest = arguments.one_row(None, self._flow.record)
        present = self._present or self._start.earlier or self._start.instant(rest[0])
        times = self._began + self._lengths * self._count
        states = Trajectory(self._flow, Forcing.of(times, rest, None, hold=True), present)
        return Response(states, self._mesh, copy(self._watch), times)

    def _judge(self) -> None:
        """Judge the steps since the last check, without a solve on the mesh."""
        if self._worst is None or self._present is None:
            return
        (_, time, worst), present, watch = self._worst, self._present, self._watch
        self._worst = None
        watch.look([worst] if worst is present else [worst, present])
        if present.age * self._flow.pace < 1:  # Its start is no measure of what is to come.
            watch = copy(watch)
            watch.look([self._flow.heading(worst)])
        suspects = [(time, worst), (self._began + self._lengths[0] * self._count, present)]
        self._warned = (
            self._warned
            or self._sampled.warn_if_unresolved()
            or (self._count == 1 and not self._start.earlier and watch.warn_of_start(present))
            or watch.warn_if_poor(suspects, FineMesh())
        )
