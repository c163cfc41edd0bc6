"""What the codes that write bigfile share: a header's attributes, and tables with a folder for each column."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import Fact, inferred, redshift_at, stated
from mak_mpi.io.simulations.columns import named
from mak_mpi.io.simulations.containers.bigfile import Column, attributes_of
from mak_mpi.io.simulations.probe import Probe
from mak_mpi.io.simulations.source import Chunk, Reader, ReadOptions, Source, as_sides, chosen_types, with_mass
from mak_mpi.io.simulations.tables import Array, Layout
from mak_mpi.io.units import GADGET_MASS, Unit, unit_from_cm, unit_from_cm_per_s, unit_from_grams

_POSITIONS = "Position MassCenterPosition CMPosition"
_NAMES = {
    "position": _POSITIONS,
    "velocity": "Velocity MassCenterVelocity CMVelocity",
    "id": "ID GroupID",
    "mass": "Mass Length",
}


def _header_folder(root: Path) -> Path | None:
    return next((root / name for name in ("Header", "header") if (root / name / "attr-v2").is_file()), None)


def _has_positions(folder: Path) -> bool:
    return any((folder / name / "header").is_file() for name in _POSITIONS.split())


def _root_of(path: Path) -> Path:
    """A table may be named for its file."""
    parent = path.resolve().parent
    return parent if not _header_folder(path) and _header_folder(parent) else path


def header_of(probe: Probe) -> dict[str, Any] | None:
    """None for what is no bigfile."""
    if not probe.is_folder or not (_header_folder(probe.path) or _has_positions(probe.path)):
        return None
    root = _root_of(probe.path)
    return attributes_of(_header_folder(root) or root)


@contextmanager
def _open(table: Path, names: list[str]) -> Iterator[dict[str, Array]]:
    columns = {name: Column(table / name) for name in names}
    yield {
        name: Array((column.rows, column.width), column.dtype, column.read, check=column.require_files)
        for name, column in columns.items()
    }


def _without_empty_groups(read: Reader, start: int, stop: int) -> Iterator[Chunk]:
    """nbodykit keeps a row for the particles that are in no group."""
    for chunk in read(start, stop):
        yield chunk | {"keep": chunk["mass"] != 0}


class BigFile:
    """The chosen `tables` of a file, and the attributes that apply to them. `default` is the table to prefer."""

    def __init__(self, path: Path, selection: ReadOptions, default: str | None = None) -> None:
        self.root, self._selection = _root_of(path), selection
        self.tables = self._chosen_tables(path, default)
        self.header = attributes_of(_header_folder(self.root) or self.root) | attributes_of(self.tables[0])
        self.type_masses = self.header.get("MassTable", np.zeros(6))
        self.counts_particles = False  # the masses are groups' lengths

    def _chosen_tables(self, path: Path, default: str | None) -> list[Path]:
        dataset, types = self._selection.dataset, self._selection.types
        if dataset is None and _has_positions(path):
            return [path]
        available = sorted(folder.name for folder in self.root.iterdir() if _has_positions(folder))
        if dataset is None and types is None and default in available:
            return [self.root / default]
        if dataset is None and any(name.isdecimal() for name in available):
            present = [str(kind) in available for kind in range(10)]
            return [self.root / str(kind) for kind in chosen_types(path, self._selection, present)]
        chosen = available if dataset is None else [dataset]
        if len(chosen) != 1 or not _has_positions(self.root / chosen[0]):
            raise InputError(
                f"cannot tell which table of {self.root} to read (it has: {available}). Choose with --dataset."
            )
        return [self.root / chosen[0]]

    def _column_names(self, table: Path) -> list[str]:
        """Only those that may be read: the others need not even be numbers."""
        present = sorted(folder.name for folder in table.iterdir() if (folder / "header").is_file())
        mass = self._selection.mass_column
        asked = [
            str(name).partition("[")[0] for name in (*(self._selection.columns or ()), *[mass] * (mass is not None))
        ]
        for name in asked:
            if name not in present:
                raise InputError(f"{table} has no column {name}. Choose among {', '.join(present)}.")
        return [name for name in present if name in asked + " ".join(_NAMES.values()).split()]

    def source(self, code: str) -> Source:
        source = Source(f"bigfile ({code})", [], {"types", "dataset", "columns", "mass_column"})
        source.box = stated(as_sides(self.header.get("BoxSize")))
        for table in self.tables:
            opener = partial(_open, table, self._column_names(table))
            layout = Layout(table, opener, self._selection, named(**_NAMES))
            layout.columns.describe(source)
            piece, has_masses = layout.piece(table, opener), "mass" in layout.columns.chosen
            self.counts_particles = has_masses and layout.array_of("mass") == "Length"
            if self.counts_particles:
                piece.read = partial(_without_empty_groups, piece.read)
            if table.name.isdecimal():
                source.holds = "particles"
                source.columns.setdefault("mass", Fact("the header's table", "from the file"))
            if len(self.tables) > 1 and not has_masses and not self._selection.equal_masses:
                piece.read = partial(with_mass, piece.read, self.type_masses[int(table.name)])
            source.pieces.append(piece)
            source.notes.append(f"table {table.name}")
        return source

    def take_gadget_header(self, source: Source, code: str, a_power: float = 0.0) -> None:
        """The names that FastPM and MP-Gadget share. Stored velocities times a^a_power are peculiar."""
        header, convention = self.header, f"{code}'s convention"
        source.redshift = stated(redshift_at(header.get("ScalingFactor", header.get("Time"))))
        source.omega_m = stated(header.get("OmegaM", header.get("Omega0")))  # FastPM's Omega0 lacks the baryons
        source.hubble = stated(header.get("HubbleParam"))
        length, grams, speed = (
            header.get(f"Unit{name}") for name in ("Length_in_cm", "Mass_in_g", "Velocity_in_cm_per_s")
        )
        source.length = stated(unit_from_cm(length)) if length else None
        source.mass = stated(unit_from_grams(grams)) if grams else inferred(GADGET_MASS, convention)
        source.speed = (
            stated(unit_from_cm_per_s(speed, a_power)) if speed else inferred(Unit(1, a_power=a_power), convention)
        )
