"""Eigenfunctions as Functions, which are made when they are asked for."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self, overload

from dolfinx.fem import Function

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.fem.discretization import Discretization


class Eigenfunctions(Sequence[Function]):
    """A sequence that makes each Function at its first access. Indexing is collective.

    It keeps them, since the PETSc vector of a Function is destroyed together with it.
    """

    def __init__(
        self,
        fine: Discretization,
        values: Callable[[int], Scalars],
        numbers: range,
        name: str = "steklov_mode",
    ) -> None:
        """`values` takes each of the `numbers` to that mode's values at the owned dofs."""
        self._fine = fine
        self._values = values
        self._numbers = numbers
        self._name = name
        self._made: dict[int, Function] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def __repr__(self) -> str:
        return f"<{len(self)} eigenfunctions>"

    @overload
    def __getitem__(self, k: int) -> Function: ...

    @overload
    def __getitem__(self, k: slice) -> Self: ...

    def __getitem__(self, k: int | slice) -> Function | Self:
        if isinstance(k, slice):
            part = copy(self)
            part._numbers = self._numbers[k]
            return part
        number = self._numbers[k]
        if number not in self._made:
            self._made[number] = self._fine.function(self._values(number))
            self._made[number].name = self._name
        return self._made[number]
