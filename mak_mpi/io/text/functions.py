"""Small tables of numbers, which are read whole."""

from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.header import Header
from mak_mpi.io.text.table import TextTable


def read_numbers(path: Path) -> tuple[np.ndarray, Header]:
    """The columns, and the header."""
    with parsing(path):
        table = TextTable(path)
        used = [number for number in range(table.width) if any(any(row[number : number + 1]) for row in table.sample)]
        chunks = list(table.rows(dict.fromkeys(used, "f8")))
        columns = np.array([np.concatenate([chunk[number] for chunk in chunks]) for number in used])
        return columns, Header(table.header, table.decimal_comma)


def read_function(path: Path, what: str) -> tuple[np.ndarray, np.ndarray]:
    """A table of two columns, such as n(z), in the order of the first."""
    columns, _ = read_numbers(path)
    if len(columns) != 2 or not np.isfinite(columns).all():
        raise InputError(f"{path} is not two columns of finite numbers. Give {what}.")
    first, second = columns[:, np.argsort(columns[0])]
    return first, second
