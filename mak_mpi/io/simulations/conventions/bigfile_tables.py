"""What the codes that write bigfile share: a header's attributes, and tables with a folder for each column.

    snapshot/           the root
        Header/         its attributes describe the run
        1/              a table, here of the particles of type 1
            Position/   a column
        FOFGroups/      another table

Old files of FastPM have their columns in the root, which is then their one table.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import FROM_FILE, Fact, redshift_at, stated
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.containers.bigfile import BigfileColumn, attributes_of, has_attributes, is_column
from mak_mpi.io.simulations.conventions.gadget import TYPE_COUNT, take_gadget_units
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Reader, ReadOptions, Source, as_sides, chosen_types, with_mass
from mak_mpi.io.simulations.tables import Array, ColumnPlan

_POSITIONS = "Position MassCenterPosition CMPosition"
_NAMES = {
    "position": _POSITIONS,
    "velocity": "Velocity MassCenterVelocity CMVelocity",
    "id": "ID GroupID",
    "mass": "Mass Length",
}
_TYPE_TABLES = "0123456789"


def _header_folder(root: Path) -> Path | None:
    for name in ("Header", "header"):
        if has_attributes(root / name):
            return root / name
    return None


def _root_attributes(root: Path) -> dict[str, Any]:
    return attributes_of(_header_folder(root) or root)


def _has_positions(folder: Path) -> bool:
    return any(is_column(folder / name) for name in _POSITIONS.split())


def _root_of(path: Path) -> Path:
    """The user may name the root, or one of its tables."""
    parent = path.resolve().parent
    if not _header_folder(path) and _header_folder(parent):
        return parent
    return path


def header_of(probe: Probe) -> dict[str, Any] | None:
    """The attributes that describe the run, or None if the input is no bigfile."""
    if probe.is_folder and (_header_folder(probe.path) or _has_positions(probe.path)):
        return _root_attributes(_root_of(probe.path))
    return None


def particle_type_of(table: Path) -> int | None:
    """None for a table that does not hold the particles of one type."""
    return int(table.name) if table.name.isdecimal() else None


@contextmanager
def _open_table(table: Path, names: list[str]) -> Iterator[dict[str, Array]]:
    arrays = {}
    for name in names:
        column = BigfileColumn(table / name)
        arrays[name] = Array((column.row_count, column.width), column.dtype, column.read, check=column.require_files)
    yield arrays


def _without_empty_groups(read: Reader, start: int, stop: int) -> Iterator[Chunk]:
    """nbodykit keeps a row for the particles that are in no group."""
    for chunk in read(start, stop):
        yield chunk | {"keep": chunk["mass"] != 0}


class BigfileTables:
    """The tables of a bigfile that the options choose.

    Attributes
    ----------
    root, tables
        The folders of the file and of the chosen tables.
    header
        The attributes of the run, and those of the first table.
    type_masses
        The mass of a particle of each type, or 0 where that is not stated.
    masses_are_counts
        Whether the masses are groups' numbers of particles. `source` finds that out.
    """

    def __init__(self, path: Path, options: ReadOptions, preferred_table: str | None = None) -> None:
        self._options = options
        self.root = _root_of(path)
        self.tables = self._chosen_tables(path, preferred_table)
        self.header = _root_attributes(self.root) | attributes_of(self.tables[0])
        self.type_masses = self.header.get("MassTable", np.zeros(TYPE_COUNT))
        self.masses_are_counts = False

    def _chosen_tables(self, path: Path, preferred: str | None) -> list[Path]:
        dataset = self._options.dataset
        if dataset is None and _has_positions(path):
            return [path]
        available = sorted(folder.name for folder in self.root.iterdir() if _has_positions(folder))
        if dataset is None and self._options.types is None and preferred in available:
            return [self.root / preferred]
        if dataset is None and any(name.isdecimal() for name in available):
            is_present = [name in available for name in _TYPE_TABLES]
            return [self.root / str(kind) for kind in chosen_types(path, self._options, is_present)]
        candidates = available if dataset is None else [dataset]
        if len(candidates) != 1 or not _has_positions(self.root / candidates[0]):
            raise InputError(
                f"cannot tell which table of {self.root} to read (it has: {available}). Choose with --dataset."
            )
        return [self.root / candidates[0]]

    def _column_names(self, table: Path) -> list[str]:
        """Only those that may be read: the others need not even be numbers."""
        present = sorted(folder.name for folder in table.iterdir() if is_column(folder))
        labels = list(self._options.columns or ())
        if self._options.mass_column is not None:
            labels.append(self._options.mass_column)
        asked = [str(label).partition("[")[0] for label in labels]  # Position[2] is a part of the column Position
        for name in asked:
            if name not in present:
                raise InputError(f"{table} has no column {name}. Choose among {', '.join(present)}.")
        usual = " ".join(_NAMES.values()).split()
        return [name for name in present if name in asked or name in usual]

    def _add_table(self, source: Source, table: Path) -> None:
        opener = partial(_open_table, table, self._column_names(table))
        layout = ColumnPlan(table, opener, self._options, named(**_NAMES))
        layout.columns.describe(source)
        piece = layout.piece(table, opener)
        has_masses = "mass" in layout.columns.chosen
        self.masses_are_counts = has_masses and layout.array_of("mass") == "Length"
        if self.masses_are_counts:
            piece.read = partial(_without_empty_groups, piece.read)
        kind = particle_type_of(table)
        if kind is not None:
            source.holds = "particles"
            source.columns.setdefault("mass", Fact("the header's table", FROM_FILE))
            mixes_types = len(self.tables) > 1
            if mixes_types and not has_masses and not self._options.equal_masses:
                piece.read = partial(with_mass, piece.read, self.type_masses[kind])
        source.pieces.append(piece)
        source.notes.append(f"table {table.name}")

    def source(self, code: str) -> Source:
        """The tables' rows and the box. The other facts depend on the `code` that wrote them."""
        source = Source(f"bigfile ({code})", [], {"types", "dataset", "columns", "mass_column"})
        source.box = stated(as_sides(self.header.get("BoxSize")))
        for table in self.tables:
            self._add_table(source, table)
        return source

    def take_gadget_header(self, source: Source, code: str, a_power: float = 0.0) -> None:
        """Take the facts that FastPM and MP-Gadget name alike. Stored velocities times a^a_power are peculiar."""
        header = self.header
        source.redshift = stated(redshift_at(header.get("ScalingFactor", header.get("Time"))))
        source.omega_m = stated(header.get("OmegaM", header.get("Omega0")))  # FastPM's Omega0 lacks the baryons
        source.hubble = stated(header.get("HubbleParam"))
        take_gadget_units(
            source,
            code,
            centimetres=header.get("UnitLength_in_cm"),
            grams=header.get("UnitMass_in_g"),
            cm_per_s=header.get("UnitVelocity_in_cm_per_s"),
            a_power=a_power,
        )
