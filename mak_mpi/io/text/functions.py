"""Small tables of numbers, which are read whole."""

from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.header import TextHeader
from mak_mpi.io.text.table import TextTable


def _is_filled(table: TextTable, column: int) -> bool:
    """A delimiter at the end of each line leaves a column that is not."""
    return any(column < len(row) and row[column] for row in table.sample)


def read_numbers(path: Path) -> tuple[np.ndarray, TextHeader]:
    """An array with the shape (columns, rows), and the header."""
    with parsing(path):
        table = TextTable(path)
        used = [number for number in range(table.width) if _is_filled(table, number)]
        chunks = list(table.rows(dict.fromkeys(used, "f8")))
        columns = np.array([np.concatenate([chunk[number] for chunk in chunks]) for number in used])
        return columns, TextHeader(table.header, table.decimal_comma)


def read_function(path: Path, what: str) -> tuple[np.ndarray, np.ndarray]:
    """The arguments and the values of a function such as n(z), in rising order. `what` names it for a message."""
    columns, _ = read_numbers(path)
    if len(columns) != 2 or not np.isfinite(columns).all():
        raise InputError(f"{path} is not two columns of finite numbers. Give {what}.")
    arguments, values = columns
    order = np.argsort(arguments)
    return arguments[order], values[order]
