"""Messages between the ranks that share something, and no others."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from dolfinx_slod.arrays import Ints, Scalars, offsets_of
from dolfinx_slod.linalg.loops import Summation

_TAG = 21_070


def exchange[T](
    comm: MPI.Comm, outgoing: Mapping[int, T], senders: Iterable[int] | None = None
) -> dict[int, T]:
    """Send each value to the rank that is its key, and return what arrives, by sender.

    Where the `senders` are not known, one flag per rank tells them.
    """
    if senders is None:
        flags = comm.alltoall([rank in outgoing for rank in range(comm.size)])
        senders = [rank for rank, flag in enumerate(flags) if flag]
    channel = pkl5.Intracomm(comm)  # Sends arrays without a copy, and beyond 2 GiB.
    sends = [
        channel.isend(item, rank, _TAG) for rank, item in outgoing.items() if rank != comm.rank
    ]
    incoming = {
        rank: outgoing[rank] if rank == comm.rank else channel.recv(source=rank, tag=_TAG)
        for rank in senders
    }
    pkl5.Request.waitall(sends)
    return incoming


def by_rank(ranks: Ints) -> dict[int, Ints]:
    """The places at which each rank occurs."""
    return {int(rank): np.flatnonzero(ranks == rank) for rank in np.flatnonzero(np.bincount(ranks))}


def deliver(comm: MPI.Comm, ranks: Ints, rows: np.ndarray) -> np.ndarray:
    """Send each row to its rank, and return the rows that arrive."""
    if comm.size == 1:
        return rows
    outgoing = {rank: rows.take(places, axis=0) for rank, places in by_rank(ranks).items()}
    incoming = exchange(comm, outgoing)
    return np.concatenate([rows[:0], *incoming.values()])


def anywhere(comm: MPI.Comm, values: np.ndarray) -> bool:
    """Whether any rank has a value that is not zero. Collective."""
    return comm.allreduce(bool(values.any()), op=MPI.LOR)


def ownership(comm: MPI.Comm, owned: int) -> Ints:
    """Where each rank's range begins in a numbering that is contiguous by rank."""
    return offsets_of(comm.allgather(owned))


def owners_of(indices: Ints, starts: Ints) -> Ints:
    """The rank that owns each global index."""
    return np.searchsorted(starts, indices, side="right") - 1


class Scatter:
    """Access to chosen rows of arrays that are distributed in contiguous ranges."""

    def __init__(self, comm: MPI.Comm, owned: int, wanted: Ints) -> None:
        """This rank holds `owned` rows, and wants the global rows `wanted`, repeats allowed."""
        starts = ownership(comm, owned)
        owners = owners_of(wanted, starts)
        self._comm = comm
        self._owned = owned
        self._wanted = wanted
        self._places = by_rank(owners)
        self._places.pop(comm.rank, None)
        self._served = exchange(
            comm, {rank: wanted[places] - starts[rank] for rank, places in self._places.items()}
        )
        # Rows of other ranks point past the end, so that the own ones need a single pass.
        self._local = np.where(owners == comm.rank, wanted - starts[comm.rank], owned)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """The wanted rows."""
        outgoing = {rank: values[rows] for rank, rows in self._served.items()}
        if self._owned:
            result = values.take(self._local, axis=0, mode="clip")
        else:
            result = np.empty((len(self._local), *values.shape[1:]), dtype=values.dtype)
        for rank, rows in exchange(self._comm, outgoing, self._places).items():
            result[self._places[rank]] = rows
        return result

    def gather_some(self, rows: Ints, values: np.ndarray) -> tuple[Ints, np.ndarray]:
        """Given `values` for only some owned `rows`: where those are wanted, and their values."""
        numbers = np.full(self._owned, -1)
        numbers[rows] = ownership(self._comm, len(rows))[self._comm.rank] + np.arange(len(rows))
        numbers = self.gather(numbers)
        places = np.flatnonzero(numbers >= 0)
        return places, Scatter(self._comm, len(rows), numbers[places]).gather(values)

    def add(self, values: Scalars) -> Scalars:
        """Sum a value for each wanted row into the owned rows, or each column of values."""
        if values.ndim > 1:
            sums = np.array([self.add(column) for column in values.T])
            return sums.reshape(values.shape[1], self._owned).T
        result = self._summation(values)[:-1]
        for rank, rows in self._returned(values).items():
            np.add.at(result, self._served[rank], rows)
        return result

    def totals(self, values: Scalars) -> Scalars:
        """For each wanted row, the sum of the values of all who want it."""
        places, scatter = self._repeated
        result = values.astype(np.result_type(values, float))
        result[places] = scatter.gather(scatter.add(values[places]))
        return result

    def insert(self, values: np.ndarray) -> np.ndarray:
        """Write a value for each wanted row into the owned rows; the others are zero."""
        origins, unwanted = self._inverse
        if len(values):
            result = values.take(origins, axis=0, mode="clip")
        else:
            result = np.empty((self._owned, *values.shape[1:]), dtype=values.dtype)
        result[unwanted] = 0
        for rank, rows in self._returned(values).items():
            result[self._served[rank]] = rows
        return result

    @cached_property
    def _repeated(self) -> tuple[Ints, "Scatter"]:
        """The few places whose rows are wanted more than once, and access to those alone."""
        places = np.flatnonzero(self.gather(self.add(np.ones(len(self._wanted)))) > 1)
        return places, Scatter(self._comm, self._owned, self._wanted[places])

    @cached_property
    def _summation(self) -> Summation:
        return Summation(self._local, self._owned + 1)

    @cached_property
    def _inverse(self) -> tuple[Ints, Ints]:
        """For each owned row, a place at which this rank wants it; and the rows without one."""
        origins = np.full(self._owned + 1, -1)
        origins[self._local] = np.arange(len(self._local))
        return origins[:-1], np.flatnonzero(origins[:-1] < 0)

    def _returned(self, values: np.ndarray) -> dict[int, np.ndarray]:
        outgoing = {rank: values[places] for rank, places in self._places.items()}
        return exchange(self._comm, outgoing, self._served)


def reduce_by_label(
    comm: MPI.Comm, labels: Ints, values: np.ndarray, count: int, op: MPI.Op = MPI.SUM
) -> np.ndarray:
    """The sum, minimum or maximum of the rows of `values` with each label, on all ranks."""
    limits = np.iinfo(values.dtype) if values.dtype.kind in "iu" else np.finfo(values.dtype)
    ufunc: np.ufunc
    start: Any
    if op == MPI.SUM:
        ufunc, start = np.add, 0
    elif op == MPI.MIN:
        ufunc, start = np.minimum, limits.max
    else:
        ufunc, start = np.maximum, limits.min
    width = int(np.prod(values.shape[1:]))
    result = np.full((width, count), start, dtype=values.dtype)
    for target, column in zip(result, values.reshape(len(values), width).T, strict=True):
        ufunc.at(target, labels, column)
    comm.Allreduce(MPI.IN_PLACE, result, op=op)
    return result.T.reshape(count, *values.shape[1:])
