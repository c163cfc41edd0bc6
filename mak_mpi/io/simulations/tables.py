"""Tables of named arrays as the source of a box: those of the table layer, and those of particular codes."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.facts import redshift_at, stated
from mak_mpi.io.labels import has_positions
from mak_mpi.io.simulations.columns import TABLE_OPTIONS, USUAL, BoxColumns, Names
from mak_mpi.io.simulations.source import Chunk, Piece, ReadOptions, Source, as_sides, chunk_ranges
from mak_mpi.io.tables.arrays import NUMERIC_KINDS, Array, ArrayTable, box_columns, require_columns
from mak_mpi.io.tables.choice import announce_choice
from mak_mpi.io.tables.registry import open_table
from mak_mpi.io.tables.table import TableQuery

LARGEST_CHUNK_BYTES = 1 << 28  # of whole rows, for the formats that read them whole
MEASURED_KEYS = ("position", "velocity", "mass", "proxy")

Opener = Callable[[], AbstractContextManager[dict[str, Array]]]


def _require_positions_shape(path: Path, array: Array) -> None:
    """For a file that is one bare array."""
    if array.dtype.kind not in NUMERIC_KINDS or len(array.shape) != 2 or array.width < 3:
        raise InputError(f"{path} holds {array.dtype} of shape {array.shape}. Give an (N, 3) array of numbers.")


class ColumnPlan:
    """The columns to read, chosen in one file of a set and then looked for in each."""

    def __init__(
        self, path: Path, opener: Opener, options: ReadOptions, wanted: Names = USUAL, row_bytes: int = 0
    ) -> None:
        with opener() as arrays:
            if list(arrays) == [""]:
                _require_positions_shape(path, arrays[""])
            available = box_columns(arrays)
            widths = {name: array.width for name, array in arrays.items()}
        labels = [column.label for column in available]
        units = [column.unit for column in available]
        self.columns = BoxColumns(path, labels, options, wanted, units)
        self._chosen = {number: available[number] for numbers in self.columns.chosen.values() for number in numbers}
        self._widths = {column.array: widths[column.array] for column in self._chosen.values()}
        measured = [number for key in MEASURED_KEYS for number in self.columns.chosen.get(key, ())]
        self._measured = {available[number].array for number in measured}
        self._most_rows = max(1, LARGEST_CHUNK_BYTES // max(row_bytes, 1))

    def array_of(self, key: str) -> str:
        """The name of the array that has the first column of a chunk's key."""
        first_number = self.columns.chosen[key][0]
        return self._chosen[first_number].array

    def piece(self, path: Path, opener: Opener) -> Piece:
        with opener() as arrays:
            require_columns(path, arrays, self._widths)
            for name in self._widths:
                arrays[name].check()
            lengths = {name: arrays[name].shape[0] for name in self._widths}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the columns of {path} differ in length: {lengths}. Choose ones that belong together.")
        return Piece(path, max(lengths.values()), partial(self._read, opener))

    def _matrix(self, name: str, array: Array, start: int, stop: int) -> np.ndarray:
        """(rows, width). A missing measurement is NaN, so that its row is refused. A missing ID stays as stored."""
        values = array.rows(start, stop)
        if array.missing is not None and name in self._measured:
            is_missing = array.missing(start, stop)
            if is_missing.any():
                values = np.where(is_missing, np.nan, values)
        return values.reshape(stop - start, -1)

    def _read(self, opener: Opener, start: int, stop: int) -> Iterator[Chunk]:
        with opener() as arrays:
            for first, last in chunk_ranges(start, stop, self._most_rows):
                matrices = {name: self._matrix(name, arrays[name], first, last) for name in self._widths}
                values = {number: matrices[column.array][:, column.place] for number, column in self._chosen.items()}
                yield self.columns.chunk(values)


def table_source(
    kind: str, files: Mapping[Path, Opener], options: ReadOptions, wanted: Names = USUAL, row_bytes: int = 0
) -> Source:
    first_path = next(iter(files))
    layout = ColumnPlan(first_path, files[first_path], options, wanted, row_bytes)
    pieces = [layout.piece(path, opener) for path, opener in files.items()]
    source = Source(kind, pieces, set(TABLE_OPTIONS))
    layout.columns.describe(source)
    return source


def open_box_table(path: Path, options: ReadOptions) -> ArrayTable:
    """The table of a file in a general format other than text. The user is told if it was one of several."""
    query = TableQuery(is_survey=False, has_usual_names=has_positions, dataset=options.dataset, columns=options.columns)
    table = open_table(path, query)
    assert isinstance(table, ArrayTable)
    announce_choice(table)
    return table


def source_of(table: ArrayTable, options: ReadOptions) -> Source:
    openers = {file: partial(table.arrays_in, file) for file in table.files}
    source = table_source(table.format, openers, options, row_bytes=table.row_bytes())
    if table.takes_dataset:
        source.honours.add("dataset")
    return source


def take_metadata(source: Source, attributes: Mapping[str, Any]) -> None:
    """Give the source the facts that it still lacks, from attributes that have usual names."""
    by_lower_name = {str(name).lower(): np.asarray(value) for name, value in attributes.items()}
    numeric = {name: value.ravel() for name, value in by_lower_name.items() if value.dtype.kind in NUMERIC_KINDS}

    def first_of(*names: str, sizes: tuple[int, ...] = (1,)) -> Any:
        for name in names:
            if name in numeric and len(numeric[name]) in sizes:
                return np.squeeze(numeric[name]).astype(np.float64)
        return None

    box = first_of("boxsize", "box", "box_size", "lbox", sizes=(1, 3))
    scale_factor = first_of("scale_factor", "scale-factor", "scalefactor", "aexp")
    source.box = source.box or stated(as_sides(box))
    source.redshift = source.redshift or stated(first_of("redshift", "z")) or stated(redshift_at(scale_factor))
    source.omega_m = source.omega_m or stated(first_of("omega_m", "omegam", "omega0", "omega_matter", "om0"))
    source.hubble = source.hubble or stated(first_of("hubbleparam", "h"))
