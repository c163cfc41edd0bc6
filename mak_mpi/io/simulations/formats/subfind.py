"""The group and subhalo catalogues of Subfind, as IllustrisTNG, AREPO and Gadget-4 write them in HDF5.

Each file has the tables Group, of friends-of-friends halos, and Subhalo. A table's name starts those of its columns, as
in GroupPos. The subhalos are sorted by their group, and the first of each group is its *central*.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, named
from mak_mpi.io.simulations.conventions.gadget_header import GadgetHeader
from mak_mpi.io.simulations.conventions.gadget_pieces import counts_by_file, pieces_of, require_total
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.hdf5_arrays import open_arrays
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, Reader, ReadOptions, Source

WEIGHED_ROWS = 1000  # the heaviest come first, and these tell kpc/h from Mpc/h
NO_GROUP = -1


class _SubfindTable(NamedTuple):
    """The header's attributes that may count its rows, and the power of a that makes its velocities peculiar."""

    total_names: tuple[str, ...]
    count_names: tuple[str, ...]
    a_power: float


_TABLES = {
    "Group": _SubfindTable(("Ngroups_Total",), ("Ngroups_ThisFile",), a_power=-1.0),
    "Subhalo": _SubfindTable(
        ("Nsubgroups_Total", "Nsubhalos_Total"), ("Nsubgroups_ThisFile", "Nsubhalos_ThisFile"), a_power=0.0
    ),
}


def recognises(probe: Probe) -> bool:
    return "Ngroups_ThisFile" in probe.hdf5_names


def _group_numbers(path: Path, start: int, stop: int) -> np.ndarray:
    """The group of each of the file's subhalos in [start, stop)."""
    with open_arrays(path, "Subhalo") as arrays:
        for name in ("SubhaloGrNr", "SubhaloGroupNr"):
            if name in arrays:
                return arrays[name].rows(start, stop)
    raise InputError(f"{path} does not say which group a subhalo is in. Drop --hosts-only, or read the groups.")


def _with_centrals(read: Reader, path: Path, group_before_file: int, start: int, stop: int) -> Iterator[Chunk]:
    """A central's group differs from that of the subhalo before it, which may be in the previous file."""
    first = start
    for chunk in read(start, stop):
        last = first + len(chunk["position"])
        groups = _group_numbers(path, max(first - 1, 0), last).astype(np.int64)
        if first == 0:
            groups = np.concatenate([[group_before_file], groups])
        yield chunk | {"is_host": np.diff(groups) != 0}
        first = last


def _mark_centrals(pieces: list[Piece]) -> None:
    last_group = NO_GROUP
    for piece in pieces:
        piece.read = partial(_with_centrals, piece.read, piece.path, last_group)
        last_group = int(_group_numbers(piece.path, piece.size - 1, piece.size)[0])


def _mass_of_first_rows(piece: Piece, table: str) -> float:
    """In the file's unit, or 0 if it has no masses."""
    with open_arrays(piece.path, table) as arrays:
        if f"{table}Mass" not in arrays:
            return 0.0
        masses = arrays[f"{table}Mass"].rows(0, min(piece.size, WEIGHED_ROWS))
        return float(masses.sum(dtype=np.float64))


def describe(path: Path, options: ReadOptions) -> Source:
    # --dataset names a table, or the column of positions in one, as in Group/GroupCM.
    name, _, column = (options.dataset or "Group").strip("/").partition("/")
    if name not in _TABLES or (column and options.columns):
        return hdf5_table.describe(path, options)
    if column:
        options = replace(options, columns=[column])
    table = _TABLES[name]

    source = Source(f"Subfind {name.lower()}s", [], TABLE_OPTIONS | {"dataset"}, holds="halos")
    source.hosts_exclude_subhalos = True
    with open_hdf5(path) as file:
        header = GadgetHeader(file)
        header.describe(source, table.a_power)
        total = header.get(*table.total_names)
        has_subhalos = bool(header.get(*_TABLES["Subhalo"].total_names))

    counts = {member: rows[0] for member, rows in counts_by_file(path, "NumFiles", *table.count_names).items()}
    wanted = named(position=f"{name}Pos {name}CM", velocity=f"{name}Vel", mass=f"{name}Mass")
    source.pieces, layout = pieces_of(counts, name, options, wanted)
    layout.columns.describe(source)
    if total is not None:
        require_total(path, source.pieces, total, f"in {name}")
    if name == "Subhalo" and options.hosts_only:
        _mark_centrals(source.pieces)
    if not source.length and source.mass:
        source.known_mass = _mass_of_first_rows(source.pieces[0], name) * source.mass.value.size
    if has_subhalos and options.dataset is None:
        source.notes.append("groups (--dataset Subhalo reads the subhalos)")
    return source
