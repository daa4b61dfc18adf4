"""What drives the steps of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_slod.arrays import Floats, Scalars


class Forcing(NamedTuple):
    """Amplitudes end with a 1, and are linear within each step.

    Attributes:
        times: The start of each step, and the end of the last.
        lengths: The length of each step.
        early: A row of amplitudes for the start of each step.
        late: The same for its end.
        source: A function of (x, t), if there is one.
    """

    times: Floats
    lengths: Floats
    early: Scalars
    late: Scalars
    source: Callable[[Floats, float], Any] | None

    @classmethod
    def of(cls, times: Floats, rows: Scalars, source: Any, *, hold: bool) -> Self:
        """From a row of amplitudes for each time."""
        return cls(times, np.diff(times), rows[:-1], rows[:-1] if hold else rows[1:], source)

    def part(self, first: int, count: int) -> "Forcing":
        """Some of its steps."""
        steps = slice(first, first + count)
        times = self.times[first : first + count + 1]
        return Forcing(times, self.lengths[steps], self.early[steps], self.late[steps], self.source)

    def source_at(self, index: int) -> Callable[[Floats], Any] | None:
        """The source at one of the times, as a function of x."""
        source, time = self.source, float(self.times[index])
        return None if source is None else lambda x: source(x, time)


def changes(first: Scalars, rows: Scalars) -> Scalars:
    """Each row less the one before it, where a `first` stands before them all."""
    return rows - np.concatenate([first[None], rows[:-1]])
