"""Parquet tables, through pyarrow: one file, or a folder of them.

Only the row groups that hold a batch are read. A copy keeps each file's name, schema, metadata and compression.
"""

import json
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.parsing import optional_module, parsing
from mak_mpi.io.tables.arrays import Array, ArrayTable, NewValues, OpenFile, replace_column
from mak_mpi.io.tables.parquet_copy import copy_in_memory, kept_rows, with_index_columns
from mak_mpi.io.tables.parquet_joining import MAGIC, EncodedBatch, write_joined
from mak_mpi.io.tables.table import CopyPlan, Table, TableQuery
from mak_mpi.io.text.astropy_meta import astropy_meta
from mak_mpi.parallel.collective import Comm

NAME = "Parquet"
STREAMED_ROWS = 1 << 16
BUFFER_BYTES = 1 << 20
LONGEST_LIST = 16
PANDAS_INDEX = "__index_level"
# Spark and Dask leave these beside the parts. Their _metadata is not copied, since it indexes the old row groups.
COMPANION_FILES = ("_SUCCESS", "_common_metadata")
IGNORED_STARTS = (".", "_")  # as in pyarrow, names that start so are no parts of a folder's table


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(MAGIC)


def files_in(folder: Path) -> list[Path]:
    """Shorter names come first, so that part.2 is before part.10."""
    files = [path for path in folder.glob("*.parquet") if path.is_file()]
    parts = [path for path in files if not path.name.startswith(IGNORED_STARTS)]
    if parts:
        files = parts
    return sorted(files, key=lambda path: (len(path.name), path))


def table_in(path: Path, query: TableQuery) -> Table:
    return ParquetTable(path, query)


def _arrow(path: Path, module: str = "pyarrow") -> ModuleType:
    return optional_module(module, "parquet", path)


@contextmanager
def _open_parquet(path: Path) -> Iterator[Any]:
    """With a buffer, a large row group is streamed rather than loaded whole."""
    parquet = _arrow(path, "pyarrow.parquet")
    with parsing(path):
        file = parquet.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False)
    with file:
        yield file


class _Cursor:
    """Reads these columns, or all of them, in rising order of rows."""

    def __init__(self, path: Path, file: Any, names: Sequence[str] | None) -> None:
        self._path = path
        self._file = file
        self._names = names
        self._group_starts: np.ndarray | None = None
        self._group = -1
        self._later_runs: Iterator[Any] = iter(())  # of that row group
        self._run: Any = ()
        self._run_start = 0

    def _enter_group_of(self, row: int) -> None:
        if self._group_starts is None:
            sizes = [group.num_rows for group in _row_groups(self._file)]
            self._group_starts = np.cumsum([0, *sizes])
        group = int(np.searchsorted(self._group_starts, row, side="right")) - 1
        if group != self._group:
            self._group = group
            self._later_runs = self._file.iter_batches(STREAMED_ROWS, [group], self._names, use_threads=False)
            self._run = ()
            self._run_start = int(self._group_starts[group])

    def _advance_to(self, row: int) -> None:
        self._enter_group_of(row)
        while self._run_start + len(self._run) <= row:
            self._run_start += len(self._run)
            self._run = next(self._later_runs, None)
            if self._run is None:
                raise EOFError("a row group has fewer rows than it claims")

    def read(self, start: int, stop: int) -> Any:
        """As a pyarrow Table. The range is not empty."""
        parts = []
        while start < stop:
            self._advance_to(start)
            part = self._run.slice(start - self._run_start, stop - start)
            parts.append(part)
            start += len(part)
        return _arrow(self._path).Table.from_batches(parts)


def _row_groups(file: Any) -> list[Any]:
    return [file.metadata.row_group(number) for number in range(file.num_row_groups)]


def _row_shapes(path: Path, file: Any) -> dict[str, tuple[int, ...]]:
    """() for each column of numbers, and the length of the first list for each column of short lists of numbers."""
    types = _arrow(path).types

    def is_number(kind: Any) -> bool:
        return bool(types.is_integer(kind) or types.is_floating(kind))

    def is_list(kind: Any) -> bool:
        return bool(types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind))

    shapes: dict[str, tuple[int, ...]] = {}
    for field in file.schema_arrow:
        if field.name.startswith(PANDAS_INDEX):
            continue
        if is_number(field.type):
            shapes[field.name] = ()
        elif is_list(field.type) and is_number(field.type.value_type) and file.metadata.num_rows:
            first_row = _Cursor(path, file, [field.name]).read(0, 1)
            length = len(first_row[field.name][0].as_py() or ())
            if 0 < length <= LONGEST_LIST:
                shapes[field.name] = (length,)
    return shapes


def _number_type(path: Path, kind: Any) -> np.dtype:
    """NumPy's type for a column of numbers, or of lists of them."""
    number = getattr(kind, "value_type", kind)
    types = _arrow(path).types
    if types.is_floating(number):
        return np.dtype(f"f{number.bit_width // 8}")
    letter = "i" if types.is_signed_integer(number) else "u"
    return np.dtype(f"{letter}{number.bit_width // 8}")


def _numbers_of(path: Path, rows: Any, name: str, row_shape: tuple[int, ...]) -> np.ndarray:
    """One column of a pyarrow Table. Nulls become NaN."""
    column = rows[name].combine_chunks()
    if not row_shape:
        return column.to_numpy(zero_copy_only=False)
    (length,) = row_shape
    lengths = _arrow(path, "pyarrow.compute").list_value_length(column).to_numpy(zero_copy_only=False)
    if np.any(lengths != length):
        raise InputError(f"not every row of {name} in {path} has {length} numbers. Correct or remove those rows.")
    return column.flatten().to_numpy(zero_copy_only=False).reshape(-1, length)


def _with_new_values(path: Path, rows: Any, shapes: Mapping[str, tuple[int, ...]], new_values: NewValues) -> Any:
    pyarrow = _arrow(path)
    for column, values in new_values.items():
        numbers = _numbers_of(path, rows, column.array, shapes[column.array]).copy()
        replace_column(numbers, column.place, values)
        replacement = pyarrow.array(numbers.ravel())
        if numbers.ndim == 2:
            replacement = pyarrow.FixedSizeListArray.from_arrays(replacement, numbers.shape[1])
        field = rows.schema.field(column.array)
        rows = rows.set_column(rows.schema.get_field_index(column.array), field, replacement.cast(field.type))
    return rows


def _decoded(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in (metadata or {}).items()}


def _stated_units(file: Any) -> dict[str, str]:
    """From each field's own metadata, or from astropy's."""
    units = astropy_meta(_decoded(file.schema_arrow.metadata).get("table_meta_yaml", "")).units
    for field in file.schema_arrow:
        own = _decoded(field.metadata)
        units[field.name] = own.get("unit") or own.get("units") or units.get(field.name, "")
    return units


def _is_numeric(value: Any) -> bool:
    items = value if isinstance(value, list) else [value]
    return all(isinstance(item, int | float) for item in items)


def _copy_in_memory(original: Path, rows: Any | None, plan: CopyPlan) -> Any:
    with _open_parquet(original) as file:
        return copy_in_memory(file, rows, plan.drops_rows)


def _is_parquet_file(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def _other_parts(folder: Path, parts: Sequence[Path]) -> str:
    """A message, if there are any: pyarrow also reads subfolders, and files of any ending."""
    for path in sorted(set(folder.rglob("*")) - set(parts)):
        relative = path.relative_to(folder)
        is_ignored = any(name.startswith(IGNORED_STARTS) for name in relative.parts)
        if not is_ignored and _is_parquet_file(path):
            return (
                f"{folder} also holds {relative}, but only the files *.parquet directly within it are read. "
                "Move or rename that file, or give the files one by one."
            )
    return ""


def _further_columns(names_by_part: Mapping[Path, Sequence[str]]) -> str:
    """A message, if there are any: the first part decides what is read, so a weight of later ones would be lost."""
    first, *others = names_by_part
    for part in others:
        further = [name for name in names_by_part[part] if name not in names_by_part[first]]
        if further:
            return f"{part} has the column {further[0]}, which {first} lacks. Give all parts the same ones."
    return ""


class ParquetTable(ArrayTable):
    widest_survey_vector = LONGEST_LIST

    def __init__(self, path: Path, query: TableQuery) -> None:
        self._is_folder = path.is_dir()
        self._all_files = files_in(path) if self._is_folder else [path]
        names_by_part = {}  # of the parts that have rows
        for file in self._all_files:
            with _open_parquet(file) as opened:
                if opened.metadata.num_rows:
                    names_by_part[file] = opened.schema_arrow.names
        if self._is_folder and names_by_part:
            omission = _other_parts(path, self._all_files) or _further_columns(names_by_part)
            if omission and query.is_survey:
                raise InputError(omission)
            self.choice_note = omission
        super().__init__(path, NAME, query, list(names_by_part) or self._all_files[:1])

    def attributes(self) -> Mapping[str, Any]:
        """The metadata that are numbers or lists of them, with those of a pandas frame's `attrs`."""
        with _open_parquet(self.files[0]) as file:
            texts = _decoded(file.schema_arrow.metadata)
        found = {}
        for key, text in texts.items():
            with suppress(ValueError, RecursionError):
                value = json.loads(text)
                if key == "PANDAS_ATTRS" and isinstance(value, dict):
                    found.update(value)
                else:
                    found[key] = value
        return {key: value for key, value in found.items() if _is_numeric(value)}

    def row_bytes(self) -> int:
        with _open_parquet(self.files[0]) as file:
            return sum(group.total_byte_size for group in _row_groups(file)) // max(file.metadata.num_rows, 1)

    @contextmanager
    def open_file(self, file: Path) -> Iterator[OpenFile]:
        def rows(name: str, start: int, stop: int) -> np.ndarray:
            with parsing(file):
                return _numbers_of(file, cursors[name].read(start, stop), name, shapes[name])

        def encode(start: int, stop: int, keep: np.ndarray, new_values: NewValues) -> tuple[Path, Any] | None:
            kept = kept_rows(with_index_columns(whole_rows.read(start, stop), opened, start), keep)
            if not len(kept):
                return None
            return file, _with_new_values(file, kept, shapes, new_values)

        with _open_parquet(file) as opened:
            with parsing(file):
                shapes = _row_shapes(file, opened)
                units = _stated_units(opened)
            cursors = {name: _Cursor(file, opened, [name]) for name in shapes}
            whole_rows = _Cursor(file, opened, None)
            types = {name: _number_type(file, opened.schema_arrow.field(name).type) for name in shapes}
            arrays = {
                name: Array((opened.metadata.num_rows, *shape), types[name], partial(rows, name), units[name])
                for name, shape in shapes.items()
            }
            yield OpenFile(arrays, encode)

    def try_writer(self, encoded: Any, plan: CopyPlan) -> None:
        file, rows = encoded
        _arrow(file, "pyarrow.parquet").ParquetFile(_copy_in_memory(file, rows, plan)).read(use_threads=False)

    def _make_folder(self, path: Path) -> None:
        path.mkdir()
        for name in COMPANION_FILES:
            if (self.path / name).is_file():
                shutil.copyfile(self.path / name, path / name)

    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        """Each file's rows go to its own copy. A file that keeps none is written too, so that the set stays whole."""
        numbers = {file: number for number, file in enumerate(self._all_files)}

        def as_file(batch: tuple[Path, Any] | None) -> EncodedBatch | None:
            with reporting_write_faults(destination.name, comm):
                if batch is None:
                    return None
                file, rows = batch
                return EncodedBatch(numbers[file], _copy_in_memory(file, rows, plan))

        def without_rows(number: int) -> Any:
            return _copy_in_memory(self._all_files[number], None, plan)

        paths = [destination.path]
        if self._is_folder:
            paths = [destination.path / file.name for file in self._all_files]
            with reporting_write_faults(destination.name, comm):
                if comm.rank == 0:
                    self._make_folder(destination.path)
        write_joined(paths, destination.name, map(as_file, batches), without_rows, comm)
