"""The group and subhalo catalogues of Subfind, as IllustrisTNG, AREPO and Gadget-4 write them in HDF5."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.hdf5 import open_hdf5
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, named
from mak_mpi.io.simulations.conventions.gadget_pieces import counts_by_file, pieces_of, require_total
from mak_mpi.io.simulations.formats import hdf5_table
from mak_mpi.io.simulations.gadget_header import Header
from mak_mpi.io.simulations.hdf5_arrays import open_table
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Piece, Reader, ReadOptions, Source

# What the header calls each table's rows, and the power of a that makes its velocities peculiar.
_TABLES = {"Group": (["Ngroups"], -1.0), "Subhalo": (["Nsubgroups", "Nsubhalos"], 0.0)}
WEIGHED_ROWS = 1000  # the heaviest come first, and these tell kpc/h from Mpc/h


def recognises(probe: Probe) -> bool:
    return "Ngroups_ThisFile" in probe.hdf5_names


def _group_numbers(path: Path, start: int, stop: int) -> np.ndarray:
    with open_table(path, "Subhalo") as arrays:
        for name in ("SubhaloGrNr", "SubhaloGroupNr"):
            if name in arrays:
                return arrays[name].rows(start, stop)
    raise InputError(f"{path} does not say which group a subhalo is in. Drop --hosts-only, or read the groups.")


def _with_centrals(read: Reader, path: Path, group_before: int, start: int, stop: int) -> Iterator[Chunk]:
    """A group's first subhalo is its central. The group may have begun in an earlier file."""
    for chunk in read(start, stop):
        count = len(chunk["position"])
        groups = _group_numbers(path, max(start - 1, 0), start + count).astype(np.int64)
        yield chunk | {"is_host": np.diff(groups if start else np.r_[group_before, groups]) != 0}
        start += count


def _mark_centrals(pieces: list[Piece]) -> None:
    group_before = -1
    for piece in pieces:
        piece.read = partial(_with_centrals, piece.read, piece.path, group_before)
        group_before = int(_group_numbers(piece.path, piece.size - 1, piece.size)[0])


def _some_mass(piece: Piece, table: str) -> float:
    with open_table(piece.path, table) as arrays:
        masses = arrays.get(f"{table}Mass")
        return float(masses.rows(0, min(piece.size, WEIGHED_ROWS)).sum(dtype=np.float64)) if masses else 0.0


def describe(path: Path, selection: ReadOptions) -> Source:
    table, _, column = (selection.dataset or "Group").strip("/").partition("/")
    if table not in _TABLES or (column and selection.columns):
        return hdf5_table.describe(path, selection)
    if column:
        selection = replace(selection, columns=[column])
    rows, a_power = _TABLES[table]
    source = Source(f"Subfind {table.lower()}s", [], TABLE_OPTIONS | {"dataset"}, holds="halos")
    source.hosts_exclude_subhalos = True
    with open_hdf5(path) as file:
        header = Header(file)
        header.describe(source, a_power)
        total = header.get(*(f"{name}_Total" for name in rows))
        has_subhalos = bool(header.get("Nsubgroups_Total", "Nsubhalos_Total"))
    counts = counts_by_file(path, "NumFiles", *(f"{name}_ThisFile" for name in rows))
    wanted = named(position=f"{table}Pos {table}CM", velocity=f"{table}Vel", mass=f"{table}Mass")
    source.pieces, layout = pieces_of({name: count[0] for name, count in counts.items()}, table, selection, wanted)
    layout.columns.describe(source)
    if total is not None:
        require_total(path, source.pieces, total, f"in {table}")
    if table == "Subhalo" and selection.hosts_only:
        _mark_centrals(source.pieces)
    if not source.length and source.mass:
        source.known_mass = _some_mass(source.pieces[0], table) * source.mass.value.size
    if has_subhalos and selection.dataset is None:
        source.notes.append("groups (--dataset Subhalo reads the subhalos)")
    return source
