"""The entries of an array that a mesh covers and yet skips, since its cells are too large."""

from itertools import product

from mpi4py import MPI

import numpy as np

from dolfinx_slod.arrays import Bools, Floats
from dolfinx_slod.errors import warn

#: A skipped entry matters if it differs from a neighbour by more than this factor,
_JUMP = 100.0
#: and a skipped row or layer if its mean does by more than this one.
_LAYER_JUMP = 2.0
#: Values below this share of the median may be a smooth function's approach to zero.
_NEAR_ZERO = 0.7


def warn_if_features_are_skipped(
    comm: MPI.Comm, grid: Floats, taken: Bools, corners: Floats
) -> None:
    """Warn of a jump in a nonnegative array that the mesh does not see. Collective.

    Args:
        comm: The ranks of the mesh.
        grid: The array.
        taken: The entries that some cell has.
        corners: For each owned cell its nodes, as fractional indices into the array.
    """
    if not np.all(grid >= 0):
        return
    covered = _covered(comm, grid.shape, corners)
    skipped = covered & ~taken
    if not skipped.any():
        return
    floor = _NEAR_ZERO * np.median(grid[covered].astype(float))
    for axis in range(grid.ndim):
        values = np.moveaxis(grid, axis, 0)
        unseen, inside = np.moveaxis(skipped, axis, 0), np.moveaxis(covered, axis, 0)
        rows = len(values)
        sizes = inside.reshape(rows, -1).sum(axis=1)
        means = (values * inside).reshape(rows, -1).sum(axis=1, dtype=float) / np.maximum(sizes, 1)
        lost = (unseen == inside).reshape(rows, -1).all(axis=1) & (sizes > 0)
        entries = _jumps(values, _JUMP, floor) & _between(unseen, inside)
        layers = _jumps(means, _LAYER_JUMP, floor) & _between(lost, sizes > 0)
        if entries.any() or (grid.ndim > 1 and layers.any()):
            warn(
                f"The mesh is coarser than `values`, and skips {skipped.sum() / covered.sum():.0%} "
                "of its entries. Some of those differ much from their neighbours, so a thin layer "
                "or a channel may be lost. Give the mesh a multiple of the array's "
                f"{' × '.join(map(str, grid.shape[::-1]))} cells, or coarsen the array yourself."
            )
            return


def _covered(comm: MPI.Comm, shape: tuple[int, ...], corners: Floats) -> Bools:
    """The entries whose centres lie in the bounding box of some cell."""
    ends = [np.clip(np.round(x), 0, shape).astype(int) for x in (corners.min(1), corners.max(1))]
    counts = np.zeros(np.add(shape, 1), dtype=np.int32)
    for sides in product((0, 1), repeat=len(shape)):
        index = tuple(ends[side][:, axis] for axis, side in enumerate(sides))
        np.add.at(counts, index, (-1) ** sum(sides))
    for axis in range(len(shape)):
        counts.cumsum(axis=axis, out=counts)
    covered = np.ascontiguousarray(counts[(slice(-1),) * len(shape)] > 0)
    comm.Allreduce(MPI.IN_PLACE, covered, op=MPI.LOR)
    return covered


def _jumps(values: Floats, factor: float, floor: float) -> Bools:
    """Whether neighbours along the first axis differ by more than a `factor`."""
    high, low = np.maximum(values[1:], values[:-1]), np.minimum(values[1:], values[:-1])
    return (high > factor * low) & (high > floor)


def _between(skipped: Bools, covered: Bools) -> Bools:
    """Whether neighbours along the first axis are both covered, and one of them is skipped."""
    return (skipped[1:] | skipped[:-1]) & covered[1:] & covered[:-1]
