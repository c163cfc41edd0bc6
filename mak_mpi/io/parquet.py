"""Parquet files through pyarrow, a run of rows at a time. Only the row groups that hold those rows are read."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import optional_module
from mak_mpi.io.text.table import units_in_yaml

MAGIC = b"PAR1"
BATCH_ROWS, BUFFER_BYTES = 1 << 16, 1 << 20
LONGEST_VECTOR = 16


def arrow(path: Path, module: str = "pyarrow") -> ModuleType:
    return optional_module(module, "parquet", path)


@contextmanager
def open_parquet(path: Path) -> Iterator[Any]:
    """With a buffer, a large row group is streamed rather than loaded whole."""
    parquet = arrow(path, "pyarrow.parquet")
    with parquet.ParquetFile(path, buffer_size=BUFFER_BYTES, pre_buffer=False) as file:
        yield file


class Cursor:
    """Reads these columns, or all of them, in rising order of rows."""

    def __init__(self, path: Path, file: Any, columns: Sequence[str] | None) -> None:
        self._path, self._file, self._columns = path, file, columns
        sizes = [file.metadata.row_group(number).num_rows for number in range(file.num_row_groups)]
        self._starts = np.cumsum([0, *sizes])
        self._batches: Iterator[Any] = iter(())
        self._batch, self._group, self._row = None, -1, 0  # `_row` is the number of the batch's first

    def _advance_to(self, row: int) -> None:
        group = int(np.searchsorted(self._starts, row, side="right")) - 1
        if group != self._group:
            self._batches = self._file.iter_batches(BATCH_ROWS, [group], self._columns, use_threads=False)
            self._batch, self._group, self._row = None, group, int(self._starts[group])
        while self._batch is None or self._row + len(self._batch) <= row:
            self._row += 0 if self._batch is None else len(self._batch)
            if (batch := next(self._batches, None)) is None:
                raise EOFError("a row group has fewer rows than it claims")
            self._batch = batch

    def read(self, start: int, stop: int) -> Any:
        """As a pyarrow Table. The range is not empty."""
        parts = []
        while start < stop:
            self._advance_to(start)
            parts.append(self._batch.slice(start - self._row, stop - start))  # type: ignore[attr-defined]
            start += len(parts[-1])
        return arrow(self._path).Table.from_batches(parts)


def numeric_widths(path: Path, file: Any) -> dict[str, int]:
    """The columns of numbers, as 0, and those of short lists of numbers, with the length of their first."""
    types, widths = arrow(path).types, {}

    def is_number(kind: Any) -> bool:
        return bool(types.is_integer(kind) or types.is_floating(kind))

    for field in file.schema_arrow:
        is_list = types.is_list(field.type) or types.is_large_list(field.type) or types.is_fixed_size_list(field.type)
        if is_number(field.type):
            widths[field.name] = 0
        elif is_list and is_number(field.type.value_type) and file.metadata.num_rows:
            first = Cursor(path, file, [field.name]).read(0, 1)[0][0].as_py()
            if 0 < len(first or ()) <= LONGEST_VECTOR:
                widths[field.name] = len(first)
    return {name: width for name, width in widths.items() if not name.startswith("__index_level")}


def numbers_of(path: Path, table: Any, name: str, width: int) -> np.ndarray:
    """Nulls become NaN."""
    column = table[name].combine_chunks()
    if not width:
        return column.to_numpy(zero_copy_only=False)
    lengths = arrow(path, "pyarrow.compute").list_value_length(column).to_numpy(zero_copy_only=False)
    if np.any(lengths != width):
        raise InputError(f"not every row of {name} in {path} has {width} numbers. Correct or remove those rows.")
    return column.flatten().to_numpy(zero_copy_only=False).reshape(-1, width)


def _texts(metadata: dict[bytes, bytes] | None) -> dict[str, str]:
    return {key.decode(errors="replace"): value.decode(errors="replace") for key, value in (metadata or {}).items()}


def stated_units(file: Any) -> dict[str, str]:
    """From each field's own metadata, or from astropy's."""
    units = units_in_yaml(_texts(file.schema_arrow.metadata).get("table_meta_yaml", ""))
    for field in file.schema_arrow:
        own = _texts(field.metadata)
        units[field.name] = own.get("unit") or own.get("units") or units.get(field.name, "")
    return units


def attributes_of(file: Any) -> dict[str, Any]:
    """The file's metadata that are numbers or lists of them, with those of a pandas frame's `attrs`."""
    found: dict[str, Any] = {}
    for key, text in _texts(file.schema_arrow.metadata).items():
        with suppress(ValueError, RecursionError):
            value = json.loads(text)
            found |= value if key == "PANDAS_ATTRS" and isinstance(value, dict) else {key: value}
    return {
        key: value
        for key, value in found.items()
        if all(isinstance(each, int | float) for each in (value if isinstance(value, list) else [value]))
    }
