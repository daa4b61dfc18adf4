"""Eigenfunctions as Functions, which are made when they are asked for."""

from collections.abc import Callable, Sequence
from typing import Self, overload

from dolfinx.fem import Function

from dolfinx_slod.arrays import Scalars
from dolfinx_slod.fem.discretization import Discretization


class Eigenfunctions(Sequence[Function]):
    """A sequence that makes a new Function at each access. Indexing is collective."""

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
            return type(self)(self._fine, self._values, self._numbers[k], self._name)
        function = self._fine.function(self._values(self._numbers[k]))
        function.name = self._name
        return function
