"""The library's refusals, and the guard that raises them on all ranks together."""

import logging
import os
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # A loaded model runs without MPI.
    from mpi4py import MPI


class SLODError(Exception):
    """Base class of every refusal. The message names the cause and the cure.

    A refusal about an argument is also a `ValueError` or a `TypeError`. Under MPI it is
    raised on all ranks together.
    """


class SLODValueError(SLODError, ValueError):
    """An argument has the right type and an unusable value."""


class SLODTypeError(SLODError, TypeError):
    """An argument has the wrong type."""


class SLODWarning(UserWarning):
    """The result is usable, but less accurate or less stable than was asked for."""


def warn(message: str) -> None:
    """Give a `SLODWarning` at the user's line, however deep in the library it arises."""
    package = os.path.dirname(__file__) + os.sep
    warnings.warn(message, SLODWarning, stacklevel=2, skip_file_prefixes=(package,))


class collective:
    """Raise on every rank what the block raises on any rank.

    The block must not communicate: a rank that has failed would not answer.

    A generator would tie the exception into a cycle with the caller's objects. Each rank would
    then free those at another time, and the finalizers of DOLFINx's are collective.
    """

    def __init__(self, comm: "MPI.Comm") -> None:
        """Guard a block on these ranks."""
        self._comm = comm

    def __enter__(self) -> None:
        """Nothing happens before the block."""

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        """The first rank that has failed goes on with its own exception, and the others get it."""
        comm = self._comm
        if failure is not None and not isinstance(failure, Exception):  # Such as a Ctrl-C.
            return
        first = comm.allreduce(comm.size if failure is None else comm.rank, op=min)
        if first == comm.size:
            return
        if comm.rank != first:
            raise comm.bcast(None, root=first)
        if not isinstance(failure, SLODError):  # Foreign exceptions may not survive the trip.
            failure = SLODError(f"Rank {first} failed with {type(failure).__name__}: {failure}")
        comm.bcast(failure, root=first)


def require_choice(name: str, value: object, allowed: Collection[str]) -> None:
    """Refuse an option that is not among the allowed names."""
    if not isinstance(value, str) or value not in allowed:
        listed = ", ".join(map(repr, allowed))
        raise SLODValueError(f"Unknown {name} {value!r}. Choose one of {listed}.")


def require_integer(name: str, value: object, minimum: int = 1) -> int:
    """Return an option as an `int`, or refuse it if it is none or is too small."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise SLODTypeError(f"`{name}` must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise SLODValueError(f"`{name}` must be at least {minimum}, not {value}.")
    return int(value)


def require_tolerance(name: str, value: object) -> float:
    """Return a relative tolerance as a `float`, or refuse it."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise SLODValueError(f"`{name}` is a relative error between 0 and 1, not {value!r}.")
    return float(value)


def log(comm: "MPI.Comm", message: str, level: int = logging.DEBUG) -> None:
    """Tell the logger `dolfinx_slod`, on rank 0."""
    if comm.rank == 0:
        logging.getLogger("dolfinx_slod").log(level, message)
