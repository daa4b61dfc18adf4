"""The communicator that the library's messages and PETSc objects live on.

Python frees an object at different times on different ranks, and destroying a parallel solver is
collective. So petsc4py only notes such objects on their communicator, for a collective clean-up.
A mesh's communicator may be gone before that comes, so we keep one for each group of ranks.
"""

from mpi4py import MPI

from petsc4py import PETSc

#: By the world ranks of the group. The vector keeps PETSc's notes on the communicator alive.
_kept: dict[tuple[int, ...], tuple[MPI.Intracomm, PETSc.Vec]] = {}
#: For each clean-up in progress, what must outlast it.
_held: list[list[object]] = []


def lasting_communicator(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A duplicate of `comm`, cleared of the objects that all its ranks have let go. Collective."""
    group = tuple(comm.allgather(MPI.COMM_WORLD.rank))
    if group not in _kept:
        duplicate = comm.Dup()
        _kept[group] = duplicate, PETSc.Vec().create(duplicate)
    collect_garbage(_kept[group][0])
    return _kept[group][0]


def collect_garbage(comm: MPI.Comm) -> None:
    """Destroy the PETSc objects that all ranks have let go. Collective."""
    _held.append([])
    try:
        PETSc.garbage_cleanup(comm)
    finally:
        _held.pop()


def outlast_collection(item: object) -> None:
    """Keep `item` until the clean-up in progress, if any, is over.

    PETSc forgets the objects that are let go during a clean-up, and never destroys them.
    """
    if _held:
        _held[-1].append(item)
