"""The library's refusals, and the guard that raises them on all ranks together."""

import logging
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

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


@contextmanager
def collective(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the block raises on any rank.

    The block must not communicate: a rank that has failed would not answer.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    shared = failure
    if not isinstance(failure, SLODError):  # Foreign exceptions may not survive the trip.
        shared = SLODError(f"Rank {first} failed with {type(failure).__name__}: {failure}")
    shared = comm.bcast(shared, root=first)
    raise failure if comm.rank == first and failure is not None else shared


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


def log(comm: MPI.Comm, message: str, level: int = logging.DEBUG) -> None:
    """Tell the logger `dolfinx_slod`, on rank 0."""
    if comm.rank == 0:
        logging.getLogger("dolfinx_slod").log(level, message)
