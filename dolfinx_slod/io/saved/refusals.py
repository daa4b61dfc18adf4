"""The ways in which a saved space is refused."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from dolfinx_slod.errors import SLODError, SLODValueError, collective
from dolfinx_slod.files import FilePath


class DamageError(Exception):
    """The file contradicts itself. `reading` makes a refusal of this."""


@contextmanager
def reading(comm: MPI.Comm, path: FilePath) -> Iterator[None]:
    """A block that reads the file and does not communicate. Its errors become refusals."""
    with collective(comm):
        try:
            yield
        except SLODError:
            raise
        except (DamageError, OSError, LookupError, ValueError, RuntimeError, TypeError) as error:
            raise SLODValueError(
                f"{path} is truncated or damaged: {error}. Copy it again, or rebuild the space."
            ) from error


def mismatch(path: FilePath, what: str, detail: str) -> SLODValueError:
    """The refusal of a file that belongs to another problem."""
    return SLODValueError(
        f"{path} was saved for another {what}: {detail}. Load it with the problem that it was "
        "built for, or build a new space."
    )
