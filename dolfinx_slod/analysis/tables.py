"""Tables as CSV files."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from dolfinx_slod.errors import collective
from dolfinx_slod.files import FilePath, replacing, writing

#: Columns of equal length, by their headings.
type Table = Mapping[str, npt.ArrayLike]


def concatenated(tables: Sequence[Table]) -> Table:
    """The rows of tables that have the same headings."""
    return {name: np.concatenate([np.asarray(t[name]) for t in tables]) for name in tables[0]}


def write_tables(comm: MPI.Comm, directory: FilePath, tables: Mapping[str, Table]) -> None:
    """Write each table into the file of its name, from rank 0. Collective.

    No digit is lost, and no earlier file is replaced before all the tables are whole.
    """
    with collective(comm), writing(directory), ExitStack() as stack:
        if comm.rank == 0:
            Path(directory).mkdir(parents=True, exist_ok=True)
            for name, table in tables.items():
                _write(stack.enter_context(replacing(Path(directory, name))), table)


def _write(path: Path, table: Table) -> None:
    columns = [np.asarray(column).tolist() for column in table.values()]
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = (table, *zip(*columns, strict=True))
        csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe precedes it."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
