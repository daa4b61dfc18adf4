"""Where a run starts: from a number, from a field, or from where another run has ended."""

from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.callables import numbers
from dolfinx_slod.errors import SLODValueError
from dolfinx_slod.runtime.drift import Memory
from dolfinx_slod.runtime.flow import Flow
from dolfinx_slod.runtime.instant import Instant, Missed
from dolfinx_slod.runtime.mesh import Field, FineMesh
from dolfinx_slod.runtime.record import Record


class Start:
    """The user's initial state and velocity. They are projected orthogonally in the mass.

    Attributes:
        earlier: The instant that the run takes up, if it does.
    """

    def __init__(self, flow: Flow, mesh: FineMesh, initial: Any, velocity: Any = None) -> None:
        """Take their present values. Collective."""
        self._flow = flow
        self.earlier = initial if isinstance(initial, Instant) else None
        self._position = None if self.earlier else _field(flow.record, mesh, initial, "`initial`")
        self._velocity = None
        if flow.order == 2 and (velocity is not None or not self.earlier):
            self._velocity = _field(flow.record, mesh, velocity, "`velocity`")

    def instant(self, amplitudes: Scalars) -> Instant:
        """The first instant, for the first amplitudes. Collective."""
        flow, record, position = self._flow, self._flow.record, self._position
        if position is None:
            return self._resumed()
        staying = (record.extended["mass"] @ record.lifting[:, -1])[: record.dim]
        moments = [position.moments - staying]
        missed = position.missed(amplitudes, flow.order == 2)
        if self._velocity:
            moments.append(self._velocity.moments)
            missed.sizes[1] = self._velocity.missed(0 * amplitudes, True).sizes[0]
        return Instant(
            coordinates=flow.coordinates,
            state=flow.coordinates.state(moments),
            amplitudes=amplitudes,
            outputs=position.outputs,
            reaction=flow.reaction,
            order=flow.order,
            given=position.values,
            missed=missed if missed.sizes.any() else None,
        )

    def _resumed(self) -> Instant:
        """The earlier instant, for this equation. Only a wave hands on a velocity."""
        flow, earlier, velocity = self._flow, self.earlier, self._velocity
        assert earlier is not None
        if earlier.coordinates is flow.coordinates and velocity is None:
            return earlier
        unknowns = [earlier.unknowns()]
        missed = None
        if velocity is not None:
            unknowns.append(flow.record.inverse_mass(velocity.moments))
            speed = velocity.missed(0 * earlier.amplitudes, True).sizes[0]
            missed = Missed(np.array([0, speed]), lambda: (np.zeros(0), np.zeros(0)))
        elif flow.order == 2:
            unknowns.append(earlier.unknowns(1) if earlier.waves else 0 * unknowns[0])
        state = flow.coordinates.state_of(unknowns)
        if earlier.order == flow.order and velocity is None:
            turned = replace(earlier, coordinates=flow.coordinates, state=state)
            return replace(turned, reaction=flow.reaction, memory=Memory())
        reported = earlier.amplitudes, earlier.outputs
        return Instant(
            flow.coordinates, state, *reported, None, flow.reaction, order=flow.order, missed=missed
        )


def _field(record: Record, mesh: FineMesh, given: Any, name: str) -> Field:
    """A number needs no mesh, since what is missed of it is linear in it and the amplitudes."""
    if not (given is None or isinstance(given, Number) or getattr(given, "shape", None) == ()):
        return mesh.field(given, name)
    value = numbers(0 if given is None else given, name, record.complex_numbers)
    if not np.isfinite(value):
        raise SLODValueError(f"{name} is NaN or infinite. Correct it.")
    layers = record.layers
    assert layers is not None

    def missed(amplitudes: Scalars, _: bool) -> Missed:
        squares = np.abs(layers.weights @ np.append(value, amplitudes)) ** 2
        return Missed(np.array([np.sqrt(squares.sum()), 0]), lambda: (layers.rates, squares))

    return Field(value, value * layers.moments, value * layers.outputs, missed)
