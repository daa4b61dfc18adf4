"""How the command speaks: once for all ranks, and in one line about a mistake."""

import argparse
import io
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, redirect_stdout
from pathlib import Path
from typing import NoReturn

from mpi4py import MPI
from mpi4py.run import set_abort_status

from dolfinx_slod.errors import collective
from dolfinx_slod.files import writing


class UsageError(Exception):
    """A command line that makes no sense. All ranks raise it together."""


def one_voice() -> AbstractContextManager:
    """Drop what ranks other than 0 print. Their tracebacks still appear."""
    return nullcontext() if MPI.COMM_WORLD.rank == 0 else redirect_stdout(io.StringIO())


@contextmanager
def usage_errors_raised() -> Iterator[None]:
    """Make every parser raise a `UsageError`, where each rank would print the whole usage.

    The class itself is changed, because the demos make parsers of their own.
    """

    def refuse(parser: argparse.ArgumentParser, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See --help.")

    original = argparse.ArgumentParser.error
    argparse.ArgumentParser.error = refuse  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        argparse.ArgumentParser.error = original  # type: ignore[method-assign]


def with_flags(message: str, args: argparse.Namespace) -> str:
    """Name an argument of the library by its flag, if the command has one."""

    def flag(match: re.Match[str]) -> str:
        return "--" + match[1].replace("_", "-") if match[1] in vars(args) else match[0]

    return re.sub(r"`(\w+)`", flag, message)


def abort_at_exit() -> None:
    """End all ranks when this one ends. After an unforeseen error they would wait for it."""
    if MPI.COMM_WORLD.size > 1:
        set_abort_status(1)


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turn a failure to write, on any rank, into a refusal on all of them."""
    with collective(MPI.COMM_WORLD), writing(folder):
        yield
