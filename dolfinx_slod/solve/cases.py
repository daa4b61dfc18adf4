"""From a user's load and Dirichlet values to a problem with zero values, and back."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.errors import SLODValueError, collective
from dolfinx_slod.partition.exchange import anywhere
from dolfinx_slod.solve.control import Task
from dolfinx_slod.solve.floating import Floating
from dolfinx_slod.solve.lifting import Lifted, Lifting


@dataclass(frozen=True)
class Case:
    """A load with its Dirichlet values, as the anchored operator takes them.

    Attributes:
        load: The load, in balance on the parts that float.
        motion: The motion of those parts.
        data: The Dirichlet values.
        lifted: Their lifting, unless they are zero.
        task: The problem that is left, with zero Dirichlet values.
    """

    load: Scalars
    motion: Scalars
    data: Scalars
    lifted: Lifted | None
    task: Task


class Cases:
    """Poses problems for the anchored operator. Every method is collective.

    Attributes:
        lifting: The lifting of Dirichlet values.
    """

    def __init__(self, floating: Floating) -> None:
        """Serve the form with this kernel."""
        self._floating = floating
        self._operator = floating.anchored
        self._layout = self._operator.layout
        self.lifting = Lifting(self._operator)

    def lifted(self, data: Scalars) -> Lifted | None:
        """The lifting of some Dirichlet values, unless they are zero."""
        return self.lifting(data) if anywhere(self._layout.comm, data) else None

    def pose(self, load: Scalars, data: Scalars, lifted: Lifted | None) -> Case:
        """The case of a load on the owned dofs, and of Dirichlet values with their lifting."""
        layout = self._layout
        load, motion = self._balanced(load)
        if lifted is None:
            return Case(load, motion, data, None, Task(load))
        has_offset = anywhere(layout.comm, lifted.offset[: layout.components])
        left = load - layout.from_dofs.add(lifted.load)
        task = Task(left, lifted.offset if has_offset else None, lifted.variation)
        return Case(load, motion, data, lifted, task)

    def finish(self, case: Case, values: Scalars) -> Scalars:
        """The solution on the owned dofs, from its broken part with zero Dirichlet values."""
        if case.task.offset is not None:
            values = values + case.task.offset
        if self._floating.count:
            values = self._floating.placed(values, case.motion)
        solution = self._layout.from_dofs.insert(values)
        solution[self._layout.held] = 0
        solution[self._layout.fixed] = case.data
        return solution

    def _balanced(self, load: Scalars) -> tuple[Scalars, Scalars]:
        """The load as the anchored operator takes it, and the motion of the floating parts."""
        layout = self._layout
        load = np.asarray(load, dtype=self._operator.dtype)
        if self._operator.traits.sign < 0:
            load = -load
        if self._has_void:
            self._refuse_load_on_void(load)
        if not self._floating.count:
            return load, np.zeros(0)
        broken, motion = self._floating.balanced(layout.split_load(load))
        return layout.from_dofs.add(broken * (layout.sharing > 0)), motion

    @cached_property
    def _has_void(self) -> bool:
        return anywhere(self._layout.comm, self._layout.void)

    def _refuse_load_on_void(self, load: Scalars) -> None:
        layout = self._layout
        loaded = layout.void & (layout.from_dofs.gather(load) != 0)
        with collective(layout.comm):
            if loaded.any():
                raise SLODValueError(
                    f"The load acts at {layout.describe_dof(int(loaded.argmax()))}, where the "
                    "coefficient is zero on a region, so the problem has no solution. Restrict "
                    "the load to the cells whose coefficient is not zero."
                )
