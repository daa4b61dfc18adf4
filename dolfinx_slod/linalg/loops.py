"""Compiled passes over large arrays."""

from collections.abc import Sequence

import numpy as np

from dolfinx_slod.arrays import Floats, Ints, offsets_of
from dolfinx_slod.linalg.compiler import address, kernel, pointer


def number(keys: Ints) -> tuple[Ints, Ints]:
    """Where each distinct key first occurs, and the place among those of every key.

    It is `np.unique` by hashing instead of sorting, and ten times as fast on a patch.
    """
    keys = np.ascontiguousarray(keys, np.int64)
    index, first = np.empty_like(keys), np.empty(keys.size, dtype=np.int64)
    count = kernel().number(address(keys), keys.size, address(index), address(first))
    if count < 0:
        raise MemoryError
    return first[:count], index


def digest(array: np.ndarray) -> int:
    """A 64-bit hash of an array of doubles, real or complex."""
    data = np.require(array, requirements=("C", "W"))
    return int(kernel().digest(address(data), data.nbytes // 8))


class BlockDiagonal:
    """A matrix with these rectangular blocks down its diagonal. It refers to them."""

    def __init__(self, blocks: Sequence[Floats]) -> None:
        """Take C-contiguous blocks."""
        self._blocks = blocks
        rows, columns = (offsets_of([block.shape[axis] for block in blocks]) for axis in (0, 1))
        self._arrays = [np.array(list(map(pointer, blocks)), dtype=np.uintp), rows, columns]
        self._shape = int(rows[-1]), int(columns[-1])

    def multiply(self, x: Floats, *, transposed: bool = False) -> Floats:
        """The product of the matrix, or of its transpose, with a vector."""
        x, y = np.ascontiguousarray(x), np.empty(self._shape[transposed])
        if x.shape != (self._shape[not transposed],):
            raise ValueError(f"A vector of shape {x.shape} does not fit a {self._shape} matrix.")
        arrays = map(address, self._arrays)
        kernel().multiply_diagonal(len(self._blocks), *arrays, transposed, pointer(x), pointer(y))
        return y
