"""What the text formats share: their pieces, the line that names the columns, and the facts in the header."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import redshift_at, stated
from mak_mpi.io.labels import POSITIONS, names_of
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, USUAL, Columns, Names
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides
from mak_mpi.io.text.file import TextFile
from mak_mpi.io.text.header import Header
from mak_mpi.io.text.table import TextTable
from mak_mpi.io.units import mass_unit_from_text, unit_from_text


def _has_rows(path: Path) -> bool:
    return re.search(r"(?m)^[ \t]*[^#\s]", TextFile(path).opening()) is not None


class TextSet:
    """The files of one catalogue. Some may have no rows, and only the first need have the header."""

    def __init__(self, files: Sequence[Path]) -> None:
        self._tables = []
        for path in [path for path in files if _has_rows(path)] or files[:1]:
            with parsing(path):
                self._tables.append(TextTable(path))
        self.first = self._tables[0]
        self.lines = self.first.header if self.first.path == files[0] else TextFile(files[0]).opening().splitlines()
        self.header = Header(self.lines, self.first.decimal_comma)

    def position_labels(self) -> list[str] | None:
        """The last line of the header that names positions. It may not match the rows."""
        width = self.first.width
        for line in reversed(self.lines):
            labels = self.first.labels_of(line)
            if any(set(triple) <= set(names_of(labels)) for triple in POSITIONS):
                is_unnamed = any(field for row in self.first.sample for field in row[len(labels) :])
                if len(labels) == width or not (is_unnamed or any(labels[width:])):  # a trailing delimiter
                    return (labels + [""] * width)[:width]
                if width > 3:
                    return labels
        return None

    def columns(self, labels: list[str], selection: ReadOptions, wanted: Names = USUAL) -> Columns:
        if len(labels) != self.first.width:
            if selection.columns is None:
                raise InputError(
                    f"the header of {self.first.path} does not match its {self.first.width} columns. "
                    "Give --columns by number."
                )
            labels = [""] * self.first.width
        units = {name.lower(): unit for name, unit in self.first.stated_units().items()}
        return Columns(self.first.path, labels, selection, wanted, [units.get(name, "") for name in names_of(labels)])

    def _kinds(self, columns: Columns) -> dict[int, str]:
        """IDs keep all their digits. Those that are names, not numbers, are dropped."""
        kinds = {}
        for key in {"id", "parent"} & columns.chosen.keys():
            (number,) = columns.chosen[key]
            values = [row[number] for table in self._tables for row in table.sample if len(row) > number]
            if not all(re.fullmatch(r"[-+\d.,eEdD]+", value) for value in values):
                del columns.chosen[key]
            elif key == "id" and all(re.fullmatch(r"[-+]?\d{1,20}", value) for value in values):
                kinds[number] = "u8" if max(map(int, values)) >= 2**62 else "i8"
        return {number: kinds.get(number, "f8") for numbers in columns.chosen.values() for number in numbers}

    def source(self, name: str, columns: Columns) -> Source:
        kinds = self._kinds(columns)
        for table in self._tables:
            if table.width != self.first.width:
                raise InputError(f"{table.path} and {self.first.path} differ in their columns. Keep each set apart.")
        pieces = [
            Piece(table.path, table.file.size() - table.start, partial(_read, table, columns, kinds))
            for table in self._tables
        ]
        source = Source(f"text ({name})", pieces, set(TABLE_OPTIONS), sized_in_rows=False)
        _describe_header(source, self.header)
        columns.describe(source)
        return source


def _read(table: TextTable, columns: Columns, kinds: dict[int, str], start: int, stop: int) -> Iterator[Chunk]:
    return map(columns.chunk, table.rows(kinds, start, stop))


def _describe_header(source: Source, header: Header) -> None:
    source.omega_m = stated(header.value("Om", "Om0", "Omega_?M", "Omega_?0"))
    source.hubble = stated(header.hubble())
    source.redshift = stated(header.redshift()) or stated(redshift_at(header.scale_factor()))
    if lengths := re.search(r"(?i)Units: Positions in (.*?)[,;\t\"]*$", header.text, re.MULTILINE):
        source.length, source.length_must_be_found = stated(unit_from_text(lengths[1])), True
    if masses := re.search(r"(?i)Units: Masses in (.*)", header.text):
        source.mass = stated(mass_unit_from_text(masses[1]))
    if box := header.box():
        source.box, source.box_unit = stated(as_sides(box[0])), unit_from_text(box[1])
