"""Tables as named arrays that read their rows on demand, which is how every binary format is read."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.tables.precision import rounded_to
from mak_mpi.io.tables.table import Batch, ColumnValues, Span, Table, TableQuery, row_ranges, rows_per_batch
from mak_mpi.parallel.collective import Comm, offset_and_total

NUMERIC_KINDS = "fiu"
# Wider arrays do not count among the columns. The numbers that users give as --columns depend on these limits.
WIDEST_ARRAY = 1000
WIDEST_SURVEY_VECTOR = 3
# An array with at most this many rows, each longer than that, has its columns along its first axis.
MOST_SIDEWAYS_COLUMNS = 16
FEWEST_SIDEWAYS_ROWS = 257
TRIAL_ROWS = 16


class Array(NamedTuple):
    """An array in a file.

    Attributes
    ----------
    rows
        `rows(start, stop)` reads that slice of the first axis. Slices are read in rising order.
    check
        Raises an InputError if not all the rows are there to be read.
    missing
        For formats that mark missing values: `missing(start, stop)` tells which elements of the slice are.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    rows: Callable[[int, int], np.ndarray]
    unit: str = ""
    check: Callable[[], None] = lambda: None
    missing: Callable[[int, int], np.ndarray] | None = None

    @property
    def width(self) -> int:
        """The number of elements in a row."""
        return math.prod(self.shape[1:])


class TableColumn(NamedTuple):
    """One number of each row: the element at `place` in the rows of the array of that name."""

    array: str
    place: int
    label: str
    unit: str


NewValues = dict[TableColumn, np.ndarray]
EncodedRows = dict[str, np.ndarray]  # of some arrays, by name. The first axis counts the rows, however an array lies.


def lies_sideways(shape: tuple[int, ...]) -> bool:
    """Whether an array is (columns, N), like the (3, N) positions of some codes."""
    if len(shape) != 2:
        return False
    columns, rows = shape
    if columns == 3:
        return rows != 3
    return 3 < columns <= MOST_SIDEWAYS_COLUMNS and rows >= FEWEST_SIDEWAYS_ROWS


def read_once(array: Array) -> Array:
    """The same array, which keeps its last slice for the next column that lies in it."""
    return array._replace(rows=lru_cache(maxsize=1)(array.rows))


def field_of(records: Array, field: str) -> Array:
    def rows(start: int, stop: int) -> np.ndarray:
        return records.rows(start, stop)[field]

    dtype = records.dtype[field]
    return records._replace(shape=records.shape + dtype.shape, dtype=dtype.base, rows=rows)


def fields_of(name: str, array: Array) -> dict[str, Array]:
    """The fields of an array of records. A plain array stands for itself, under `name`."""
    if not array.dtype.names:
        return {name: array}
    records = read_once(array)
    return {field: field_of(records, field) for field in array.dtype.names}


def _is_numeric(array: Array) -> bool:
    return array.dtype.kind in NUMERIC_KINDS and len(array.shape) in (1, 2)


def _columns_in(name: str, array: Array, is_vector: bool) -> Iterator[TableColumn]:
    for place in range(array.width):
        label = f"{name}[{place}]" if name and is_vector else name
        yield TableColumn(name, place, label, array.unit)


def box_columns(arrays: Mapping[str, Array]) -> list[TableColumn]:
    """The columns as a box counts them. An array whose name is "" has unnamed ones."""
    columns: list[TableColumn] = []
    for name, array in arrays.items():
        if _is_numeric(array) and array.width <= WIDEST_ARRAY:
            columns += _columns_in(name, array, is_vector=array.width > 1)
    return columns


def survey_columns(arrays: Mapping[str, Array], widest_vector: int = WIDEST_SURVEY_VECTOR) -> list[TableColumn]:
    """The columns as a survey counts them: without long vectors, such as spectra."""
    columns: list[TableColumn] = []
    for name, array in arrays.items():
        widest = widest_vector if name else WIDEST_ARRAY
        if _is_numeric(array) and array.width <= widest:
            columns += _columns_in(name, array, is_vector=len(array.shape) == 2)
    return columns


def labels_of(arrays: Mapping[str, Array], query: TableQuery) -> list[str]:
    columns = survey_columns(arrays) if query.is_survey else box_columns(arrays)
    return [column.label for column in columns]


def require_columns(path: Path, arrays: Mapping[str, Array], widths: Mapping[str, int]) -> None:
    """A file of a set must have the arrays, of these widths, that were chosen in the first."""
    for name, width in widths.items():
        if name not in arrays or arrays[name].width != width:
            raise InputError(f"{path} lacks the column {name} of its set's other files. Keep each set apart.")


def copy_of_kept(rows: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """rows[keep], which for records is several times slower."""
    if rows.dtype.hasobject or not rows.flags.c_contiguous or not rows.size:
        return rows[keep]
    row_bytes = rows.reshape(len(rows), -1).view(np.uint8)
    kept = row_bytes.copy() if keep.all() else row_bytes.compress(keep, axis=0)
    return kept.view(rows.dtype).reshape(len(kept), *rows.shape[1:])


def replace_column(rows: np.ndarray, place: int, values: np.ndarray) -> None:
    """In place, and in the type of `rows`: integers are rounded."""
    values = rounded_to(rows.dtype, values)
    if rows.ndim == 1:
        rows[:] = values
    else:
        rows[:, place] = values


def numbered_batches(batches: Iterable[EncodedRows | None], comm: Comm) -> Iterator[tuple[int, EncodedRows]]:
    """Collective. Each batch with the number that its first row has in the copy. One without rows has no arrays."""
    rows_before = 0
    for batch in batches:
        count = len(next(iter(batch.values()))) if batch else 0
        offset, rows_of_round = offset_and_total(count, comm)
        yield rows_before + offset, batch if batch and count else {}
        rows_before += rows_of_round


@dataclass
class OpenFile:
    """One file of a table, while it is open.

    Attributes
    ----------
    arrays
        By name, in the order of the columns. For a survey they all have the same number of rows.
    encode
        `encode(start, stop, keep, new_values)` gives what `write_copy` takes: those of the rows from `start`
        to `stop` for which `keep` is true, with some columns replaced. The result must pickle.
    read_together
        A format may offer `read_together(start, stop, columns)`, if it reads several faster than one by one. It gives
        those of them that it can, as float64.
    """

    arrays: dict[str, Array]
    encode: Callable[[int, int, np.ndarray, NewValues], Any]
    read_together: Callable[[int, int, list[TableColumn]], NewValues] = lambda *_: {}


class ArrayTable(Table):
    """A table of arrays. A format defines `open_file` and `write_copy`, and calls this constructor once they work.

    Attributes
    ----------
    files
        Those that hold the rows, in their order.
    takes_dataset
        Whether the format has named tables, among which --dataset chooses.
    """

    takes_dataset = False
    widest_survey_vector = WIDEST_SURVEY_VECTOR

    def __init__(self, path: Path, format: str, query: TableQuery, files: Sequence[Path] = ()) -> None:
        self.path = path
        self.format = format
        self.files = list(files) or [path]
        with self.arrays_in(self.files[0]) as arrays:
            if query.is_survey:
                self.columns = survey_columns(arrays, self.widest_survey_vector)
            else:
                self.columns = box_columns(arrays)
            self._widths = {column.array: arrays[column.array].width for column in self.columns}
            self._types = {name: arrays[name].dtype for name in self._widths}
            self._array_bytes = sum(array.width * array.dtype.itemsize for array in arrays.values())
        self.labels = [column.label for column in self.columns]
        self.units = [column.unit for column in self.columns]

    @abstractmethod
    def open_file(self, file: Path) -> AbstractContextManager[OpenFile]:
        """Open one of `files`, without reading its rows."""

    def attributes(self) -> Mapping[str, Any]:
        """The file's metadata, in which a box looks for its size and its cosmology."""
        return {}

    def row_bytes(self) -> int:
        """The memory that one whole row takes."""
        return self._array_bytes

    @contextmanager
    def arrays_in(self, file: Path) -> Iterator[dict[str, Array]]:
        with self.open_file(file) as opened:
            yield opened.arrays

    def _rows_in(self, file: Path) -> int:
        with self.arrays_in(file) as arrays:
            return max((array.shape[0] for array in arrays.values() if array.shape), default=0)

    def spans(self, ranks: int) -> list[Span]:
        counts = {file: self._rows_in(file) for file in self.files}
        step = rows_per_batch(sum(counts.values()), self.row_bytes(), ranks)
        return [Span(file, start, stop) for file, rows in counts.items() for start, stop in row_ranges(rows, step)]

    def first_span(self) -> Span:
        return Span(self.files[0], 0, min(TRIAL_ROWS, self._rows_in(self.files[0])))

    def stored_type(self, number: int) -> np.dtype:
        return self._types[self.columns[number].array]

    def _encode(self, opened: OpenFile, span: Span, keep: np.ndarray, new_values: ColumnValues) -> Any:
        by_column = {self.columns[number]: values for number, values in new_values.items()}
        return opened.encode(span.start, span.stop, keep, by_column)

    @contextmanager
    def reader(self, numbers: Sequence[int]) -> Iterator[Callable[[Span], Batch]]:
        columns = {number: self.columns[number] for number in numbers}
        widths = {column.array: self._widths[column.array] for column in columns.values()}
        open_now: dict[Path, OpenFile] = {}  # one file at a time

        def read(span: Span) -> Batch:
            if span.file not in open_now:
                closing.close()
                open_now.clear()
                open_now[span.file] = closing.enter_context(self.open_file(span.file))
                require_columns(span.file, open_now[span.file].arrays, widths)
                for name in widths:
                    open_now[span.file].arrays[name].check()
            opened = open_now[span.file]
            found = opened.read_together(span.start, span.stop, list(columns.values()))
            other_arrays = dict.fromkeys(column.array for column in columns.values() if column not in found)
            matrices = {name: _float_matrix(opened.arrays[name], span) for name in other_arrays}
            found |= {each: matrices[each.array][:, each.place] for each in columns.values() if each not in found}
            values = {number: found[column] for number, column in columns.items()}
            return Batch(values, partial(self._encode, opened, span))

        with ExitStack() as closing:
            yield read


def _float_matrix(array: Array, span: Span) -> np.ndarray:
    """(rows, width), with NaN for what is missing."""
    values = array.rows(span.start, span.stop).astype(np.float64)
    if array.missing is not None:
        values[array.missing(span.start, span.stop)] = np.nan
    return values.reshape(span.stop - span.start, array.width)
