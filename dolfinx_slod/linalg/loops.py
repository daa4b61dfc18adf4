"""Compiled passes over large arrays."""

from collections.abc import Sequence

import numpy as np

from dolfinx_slod.arrays import Ints, offsets_of
from dolfinx_slod.linalg.kernels import (
    Numbers,
    address,
    columns_of,
    kernel,
    number_type,
    require_countable,
)


def number(keys: Ints) -> tuple[Ints, Ints]:
    """Where each distinct key first occurs, and the place among those of every key.

    It is `np.unique` by hashing instead of sorting, and ten times as fast on a patch.
    """
    require_countable(keys.size, "dofs to number")
    keys = np.ascontiguousarray(keys, np.int64)
    index = np.empty_like(keys)
    first = np.empty(keys.size, dtype=np.int64)
    count = kernel().number(address(keys), keys.size, address(index), address(first))
    if count < 0:
        raise MemoryError
    return first[:count], index


class BlockDiagonal:
    """A matrix with rectangular blocks down its diagonal.

    Attributes:
        dtype: float64 or complex128; the first if there are no blocks.
        shape: Its rows and columns.
    """

    def __init__(self, blocks: Sequence[Numbers]) -> None:
        """Refer to the blocks. Only those that are not C-contiguous or of `dtype` are copied."""
        shapes = np.array([block.shape for block in blocks], dtype=np.int64).reshape(-1, 2)
        require_countable(int(shapes.max(initial=0)), "dofs in a coarse cell")
        self.dtype = number_type(blocks)
        self._blocks = [np.ascontiguousarray(block, self.dtype) for block in blocks]
        self._addresses = np.array([address(block) for block in self._blocks], dtype=np.uintp)
        self._row_starts = offsets_of(shapes[:, 0])
        self._column_starts = offsets_of(shapes[:, 1])
        self.shape = (int(self._row_starts[-1]), int(self._column_starts[-1]))

    def multiply(self, x: Numbers, transposed: bool = False) -> Numbers:
        """The product with a vector or with columns. The transpose is not conjugated."""
        rows, inner = self.shape[::-1] if transposed else self.shape
        if len(x) != inner:
            raise ValueError(f"An array of shape {x.shape} does not fit a {self.shape} matrix.")
        x = np.ascontiguousarray(x, np.promote_types(self.dtype, x.dtype))
        y = np.empty((rows, *x.shape[1:]), x.dtype)
        kernel(self.dtype).multiply_diagonal(
            len(self._blocks),
            address(self._addresses),
            address(self._row_starts),
            address(self._column_starts),
            bool(transposed),
            address(x),
            address(y),
            columns_of(x, self.dtype, inner),
        )
        return y
