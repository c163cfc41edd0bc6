"""Which table to read, where a file has several: one rule for every format, and for boxes and surveys alike.

The first table that has the coordinates is read, and the user is told if others have them too. Each format lists its
tables in its own order of preference.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from mak_mpi.errors import InputError
from mak_mpi.io.labels import listing
from mak_mpi.io.tables.notes import announce
from mak_mpi.io.tables.table import Table, TableQuery

MOST_NAMES_LISTED = 20


class MissingTable(InputError):
    """The file has no table of the name that --dataset gives."""


class TableChoice(NamedTuple):
    name: str
    note: str = ""  # for the user, if there was a choice to make


def listed(names: Sequence[str]) -> str:
    text = ", ".join(names[:MOST_NAMES_LISTED])
    if len(names) > MOST_NAMES_LISTED:
        text += f" and {len(names) - MOST_NAMES_LISTED} more"
    return text


def choose_table(path: Path, labels_by_table: Mapping[str, Sequence[str]], query: TableQuery) -> TableChoice:
    """A file's only table is chosen whatever its columns, so that the message can say which of them are missing."""
    names = list(labels_by_table)
    serving = [name for name in names if query.is_served_by(labels_by_table[name])]
    if len(serving) > 1:
        chosen, *others = serving
        note = (
            f"{path} has several tables that could serve: reading {chosen}, and not {listed(others)}. "
            "Choose with --dataset."
        )
        return TableChoice(chosen, note)
    if serving:
        return TableChoice(serving[0])
    if len(names) == 1:
        return TableChoice(names[0])
    raise InputError(
        f"cannot tell which table of {path} has the coordinates: it could be {listed(names)}. "
        f"As for {names[0]}, {listing(labels_by_table[names[0]])}. Choose with --dataset and --columns."
    )


def announce_choice(table: Table) -> None:
    """For one rank."""
    announce(table.choice_note)
