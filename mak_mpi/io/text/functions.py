"""Small tables of numbers, which are read whole."""

import re
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.labels import names_of
from mak_mpi.io.parsing import parsing
from mak_mpi.io.text.header import TextHeader
from mak_mpi.io.text.table import TextTable

_REDSHIFT_NAME = re.compile(r"z|redshift|z_?(mid|cen|cent|centre|center|mean)")
_DENSITY_NAME = re.compile(r"n|n_?z|n\(z\)|n_?bar(\(z\))?|(number_)?density")


def _is_filled(table: TextTable, column: int) -> bool:
    """A delimiter at the end of each line leaves a column that is not."""
    return any(column < len(row) and row[column] for row in table.sample)


def _filled_columns(table: TextTable) -> dict[int, np.ndarray]:
    used = [number for number in range(table.width) if _is_filled(table, number)]
    chunks = list(table.rows(dict.fromkeys(used, "f8")))
    return {number: np.concatenate([chunk[number] for chunk in chunks]) for number in used}


def read_numbers(path: Path) -> tuple[np.ndarray, TextHeader]:
    """An array with the shape (columns, rows), and the header."""
    with parsing(path):
        table = TextTable(path)
        return np.array(list(_filled_columns(table).values())), TextHeader(table.header, table.decimal_comma)


def _labels(table: TextTable) -> list[str]:
    """From the last line of the header that has one for each column, with the units that the file states."""
    units = table.stated_units()
    for line in reversed(table.header):
        between_commas = [label.strip() for label in line.lstrip("# ").split(",")]
        for labels in (table.labels_of(line), between_commas):
            if len(labels) == table.width:
                return [f"{label} [{units[label]}]" if label in units else label for label in labels]
    return [""] * table.width


def read_labelled_numbers(path: Path) -> tuple[np.ndarray, list[str]]:
    """An array with the shape (columns, rows), and the columns' labels, which are empty if the header has none."""
    with parsing(path):
        table = TextTable(path)
        columns = _filled_columns(table)
        labels = _labels(table)
        return np.array(list(columns.values())), [labels[number] for number in columns]


def _only_match(pattern: re.Pattern[str], labels: list[str]) -> int | None:
    numbers = [number for number, name in enumerate(names_of(labels)) if pattern.fullmatch(name)]
    return numbers[0] if len(numbers) == 1 else None


def redshift_column(labels: list[str]) -> int | None:
    """The number of the one column that is named as a redshift."""
    return _only_match(_REDSHIFT_NAME, labels)


def read_function(path: Path, what: str) -> tuple[np.ndarray, np.ndarray]:
    """The redshifts and the densities of a table of n(z), in rising order. `what` names the two for a message.

    They are the columns that the header names so or, failing that, the only two.
    """
    columns, labels = read_labelled_numbers(path)
    named = (redshift_column(labels), _only_match(_DENSITY_NAME, labels))
    if None not in named:
        columns = columns[list(named)]
    if len(columns) != 2 or not np.isfinite(columns).all():
        raise InputError(
            f"{path} is not two columns of finite numbers. Give {what}, alone or under a line that names them z and nz."
        )
    redshifts, densities = columns
    order = np.argsort(redshifts)
    return redshifts[order], densities[order]
