"""What the text formats of boxes share: sets of files, the types of their columns, and the facts in the header."""

import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from mak_mpi.errors import InputError
from mak_mpi.io.facts import redshift_at, stated
from mak_mpi.io.labels import names_of
from mak_mpi.io.parsing import parsing
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, USUAL, BoxColumns, Names
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides
from mak_mpi.io.tables.text import position_labels
from mak_mpi.io.text.file import TextFile
from mak_mpi.io.text.header import TextHeader
from mak_mpi.io.text.table import TextTable
from mak_mpi.io.units import mass_unit_from_text, unit_from_text

_NUMBER_LETTERS = re.compile(r"[-+\d.,eEdD]+")
_WHOLE_NUMBER = re.compile(r"[-+]?\d{1,20}")
LARGE_ID = 2**62  # if the sample has one so large, later rows may not fit a signed integer


def _has_rows(path: Path) -> bool:
    return re.search(r"(?m)^[ \t]*[^#\s]", TextFile(path).opening()) is not None


class TextSet:
    """The files of one catalogue. Some may have no rows, and only the first need have the header.

    Attributes
    ----------
    first
        The first file that has rows.
    lines, header
        The lines of the header, and the facts in them.
    """

    def __init__(self, files: Sequence[Path]) -> None:
        with_rows = [path for path in files if _has_rows(path)]
        self._tables = []
        for path in with_rows or files[:1]:
            with parsing(path):
                self._tables.append(TextTable(path))
        self.first = self._tables[0]
        if self.first.path == files[0]:
            self.lines = self.first.header
        else:
            self.lines = TextFile(files[0]).opening().splitlines()
        self.header = TextHeader(self.lines, self.first.decimal_comma)

    def position_labels(self) -> list[str] | None:
        """The last line of the header that names positions. It may not match the rows."""
        return position_labels(self.first, self.lines)

    def columns(self, labels: list[str], options: ReadOptions, wanted: Names = USUAL) -> BoxColumns:
        if len(labels) != self.first.width:
            if options.columns is None:
                raise InputError(
                    f"the header of {self.first.path} does not match its {self.first.width} columns. "
                    "Give --columns by number."
                )
            labels = [""] * self.first.width
        units_by_name = {name.lower(): unit for name, unit in self.first.stated_units().items()}
        units = [units_by_name.get(name, "") for name in names_of(labels)]
        return BoxColumns(self.first.path, labels, options, wanted, units)

    def _sample_of(self, number: int) -> list[str]:
        return [row[number] for table in self._tables for row in table.sample if len(row) > number]

    def _drop_ids_that_are_names(self, columns: BoxColumns) -> None:
        for key in {"id", "parent"} & columns.chosen.keys():
            (number,) = columns.chosen[key]
            if not all(map(_NUMBER_LETTERS.fullmatch, self._sample_of(number))):
                del columns.chosen[key]

    def _dtypes(self, columns: BoxColumns) -> dict[int, str]:
        """By the column's number. IDs that are whole numbers keep all their digits."""
        dtypes = {number: "f8" for numbers in columns.chosen.values() for number in numbers}
        for number in columns.chosen.get("id", ()):
            sample = self._sample_of(number)
            if all(map(_WHOLE_NUMBER.fullmatch, sample)):
                dtypes[number] = "u8" if max(map(int, sample)) >= LARGE_ID else "i8"
        return dtypes

    def source(self, name: str, columns: BoxColumns) -> Source:
        self._drop_ids_that_are_names(columns)
        dtypes = self._dtypes(columns)
        pieces = []
        for table in self._tables:
            if table.width != self.first.width:
                raise InputError(f"{table.path} and {self.first.path} differ in their columns. Keep each set apart.")
            table.optional.update(columns.chosen.get("proxy", ()))
            bytes_of_rows = table.file.size() - table.start
            pieces.append(Piece(table.path, bytes_of_rows, partial(_read, table, columns, dtypes)))
        source = Source(f"text ({name})", pieces, set(TABLE_OPTIONS), sized_in_rows=False)
        _describe_header(source, self.header)
        columns.describe(source)
        return source


def _read(table: TextTable, columns: BoxColumns, dtypes: dict[int, str], start: int, stop: int) -> Iterator[Chunk]:
    return map(columns.chunk, table.rows(dtypes, start, stop))


def _describe_header(source: Source, header: TextHeader) -> None:
    source.omega_m = stated(header.value("Om", "Om0", "Omega_?M", "Omega_?0"))
    source.hubble = stated(header.hubble())
    source.redshift = stated(header.redshift()) or stated(redshift_at(header.scale_factor()))
    lengths = re.search(r"(?im)Units: Positions in (?P<unit>.*?)[,;\t\"]*$", header.text)
    if lengths:
        source.length = stated(unit_from_text(lengths["unit"]))
        source.length_must_be_found = True
    masses = re.search(r"(?i)Units: Masses in (?P<unit>.*)", header.text)
    if masses:
        source.mass = stated(mass_unit_from_text(masses["unit"]))
    box = header.box()
    if box:
        source.box = stated(as_sides(box.sides))
        source.box_unit = unit_from_text(box.unit)
