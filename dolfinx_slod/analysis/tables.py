"""Tables as CSV files."""

import csv
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_slod.errors import SLODError, collective

#: Columns of equal length, by their headings.
type Table = Mapping[str, npt.ArrayLike]


def concatenated(tables: Sequence[Table]) -> Table:
    """The rows of tables that have the same headings."""
    return {name: np.concatenate([np.asarray(t[name]) for t in tables]) for name in tables[0]}


def write_tables(
    comm: MPI.Comm, directory: str | os.PathLike[str], tables: Mapping[str, Table]
) -> None:
    """Write each table into the file of its name, from rank 0. No digit is lost. Collective."""
    with collective(comm):
        if comm.rank > 0:
            return
        try:
            Path(directory).mkdir(parents=True, exist_ok=True)
            for name, table in tables.items():
                _write(Path(directory, name), table)
        except OSError as error:
            raise SLODError(
                f"Cannot write to {directory}: {error.strerror}. Choose another directory."
            ) from error


def _write(path: Path, table: Table) -> None:
    columns = [np.asarray(column).tolist() for column in table.values()]
    with path.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(table)
        writer.writerows(zip(*columns, strict=True))
