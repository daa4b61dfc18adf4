"""The loop over patches that every job shares: bases, correctors and σ.

Owners condense their cells and send them to the ranks whose patches hold them. A job turns a
patch into functions, and each cell's part of these goes back to the cell's owner.
"""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise

import numpy as np
from scipy import sparse
from tqdm import tqdm

from dolfinx_slod.arrays import Floats, Ints
from dolfinx_slod.errors import collective
from dolfinx_slod.partition.broken import OwnedCells
from dolfinx_slod.partition.exchange import by_rank, exchange
from dolfinx_slod.patches.condensation import Block, CondensedCell
from dolfinx_slod.patches.condenser import Condenser
from dolfinx_slod.patches.responses import Patch

#: Keys that name some functions, and a column of coordinates for each.
type Functions = tuple[Ints, Floats]
#: Patches, each with the labels of its cells.
type Batch = list[tuple[Ints, Patch]]
#: A job takes several patches, so that it can finish one kind of step on all before the next.
#: Solving a patch empties the processor's cache, which makes the small steps twice as slow.
type Job = Callable[[Batch], list[Functions]]
type _Parts = tuple[list[Ints], list[Floats]]

#: A batch is full once its responses have this many entries.
_BATCH = 250_000


class Patches:
    """The patches around some of this rank's cells."""

    def __init__(
        self, cells: OwnedCells, reach: sparse.csr_array, condenser: Condenser | None = None
    ) -> None:
        """Fetch the condensed cells. `reach` is as `neighbourhoods` makes it. Collective."""
        self._cells, layout = cells, cells.layout
        self._reach = reach
        needed = np.unique(self._reach.indices)
        requests = {rank: needed[places] for rank, places in by_rank(layout.owners[needed]).items()}
        self._requests, asked = requests, exchange(cells.comm, requests)
        self._condenser = condense = condenser or Condenser(cells)
        with collective(cells.comm):
            labels = np.unique(np.concatenate([needed[:0], *asked.values()]))
            own = dict(
                zip(labels, map(condense, np.searchsorted(layout.owned, labels)), strict=True)
            )
        replies = {rank: {int(k): own[k] for k in labels} for rank, labels in asked.items()}
        self._condensed: dict[int, CondensedCell] = {}
        for reply in exchange(cells.comm, replies, requests).values():
            self._condensed.update(reply)

    def __iter__(self) -> Iterator[tuple[Ints, Patch]]:
        """Each patch, with the labels of its cells."""
        for begin, end in pairwise(self._reach.indptr):
            labels = self._reach.indices[begin:end]
            cells = [self._condensed[label] for label in labels.tolist()]
            yield labels, Patch(cells, self._reach.data[begin:end] - 1)

    def run(
        self, job: Job, progress: bool | None = False, load: Floats | None = None
    ) -> dict[int, Block]:
        """Do the job on each patch, and sum the functions with equal keys. Collective.

        Args:
            job: What to do.
            progress: Whether to show a progress bar.
            load: A broken load that acts inside the cells, besides the functions' sources.

        Returns:
            The functions on each owned cell that they reach, by the cell's place.
        """
        cells, comm = self._cells, self._cells.comm
        parts: dict[int, _Parts] = {label: ([], []) for label in self._condensed}
        shown = progress if comm.rank == 0 else False
        with collective(comm):
            for batch in _batches(with_progress(self, self._reach.shape[0], shown)):
                for (labels, patch), (keys, coordinates) in zip(batch, job(batch), strict=True):
                    ranges = zip(labels.tolist(), pairwise(patch.offsets.tolist()), strict=True)
                    for label, (begin, end) in ranges:
                        parts[label][0].append(keys)
                        parts[label][1].append(coordinates[begin:end])
        self._condensed.clear()

        outgoing = {
            rank: {label: _summed(*parts.pop(label)) for label in labels.tolist()}
            for rank, labels in self._requests.items()
        }
        messages, blocks = list(exchange(comm, outgoing).values()), {}
        with collective(comm):
            for place, label in enumerate(cells.layout.owned.tolist()):
                if arrived := [message.pop(label) for message in messages if label in message]:
                    keys, coordinates = _summed(*zip(*arrived, strict=True))
                    own = None if load is None else load[cells.rows(place), None]
                    values = self._condenser.extend(place, coordinates, own)
                    blocks[place] = Block(keys, values, coordinates[-cells.components :].copy())
        return blocks


def _batches(patches: Iterable[tuple[Ints, Patch]]) -> Iterator[Batch]:
    batch, entries = [], 0
    for labels, patch in patches:
        batch.append((labels, patch))
        entries += len(patch.dofs) * len(patch.sources)
        if entries >= _BATCH:
            yield batch
            batch, entries = [], 0
    yield batch


def _summed(keys: Sequence[Ints], coordinates: Sequence[Floats]) -> Functions:
    """The functions in order of their keys, and those with equal keys summed."""
    names, columns = np.concatenate(keys), np.concatenate(coordinates, axis=1)
    if (names[1:] > names[:-1]).all():
        return names, columns
    order = np.argsort(names, kind="stable")
    names, starts = np.unique(names[order], return_index=True)
    return names, np.add.reduceat(columns[:, order], starts, axis=1)


def with_progress[T](patches: Iterable[T], count: int, shown: bool | None) -> Iterable[T]:
    """Add a progress bar. With `None`, only on a terminal or in a notebook."""
    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(patches, "SLOD", count, unit=" patches") if shown else patches
