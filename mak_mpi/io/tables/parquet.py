"""Parquet catalogues. A copy keeps the schema, its metadata and the compression."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.io.parquet import Cursor, arrow, numbers_of, numeric_widths, open_parquet, stated_units
from mak_mpi.io.tables.base import Append, Piece, Span, Values, in_stored_type, row_spans


class ParquetTable:
    def __init__(self, path: Path, ranks: int) -> None:
        self.path, self.format = path, "Parquet"
        with open_parquet(path) as file:
            self._widths, units, metadata = numeric_widths(path, file), stated_units(file), file.metadata
            groups = [metadata.row_group(number) for number in range(metadata.num_row_groups)]
            row_bytes = sum(group.total_byte_size for group in groups) // max(metadata.num_rows, 1)
            self.spans = row_spans(metadata.num_rows, row_bytes, ranks)
            codec = groups[0].column(0).compression if groups else "SNAPPY"
        self._codec = {"UNCOMPRESSED": "NONE", "LZ4_RAW": "LZ4"}.get(codec, codec)
        self._places = [(name, place) for name, width in self._widths.items() for place in range(width or 1)]
        self.labels = [f"{name}[{place}]" if self._widths[name] else name for name, place in self._places]
        self.units = [units[name] for name, _ in self._places]

    def _numbers(self, table: Any, name: str) -> np.ndarray:
        return numbers_of(self.path, table, name, self._widths[name]).reshape(len(table), -1)

    def _replaced(self, table: Any, values: Values) -> Any:
        pyarrow = arrow(self.path)
        for number, replacement in values.items():
            name, place = self._places[number]
            field, numbers = table.schema.field(name), self._numbers(table, name).copy()
            numbers[:, place] = in_stored_type(replacement, numbers.dtype)
            column = pyarrow.array(numbers.ravel())
            if width := self._widths[name]:
                column = pyarrow.FixedSizeListArray.from_arrays(column, width)
            table = table.set_column(table.schema.get_field_index(name), field, column.cast(field.type))
        return table

    @contextmanager
    def reader(self, columns: Sequence[int]) -> Iterator[Callable[[Span], Piece]]:
        def read(span: Span) -> Piece:
            def rewritten(keep: np.ndarray, values: Values) -> Any:
                kept = whole_rows.read(*span).filter(keep)
                return self._replaced(kept, values) if len(kept) else None

            table = wanted.read(*span)
            places = {number: self._places[number] for number in columns}
            values = {number: self._numbers(table, name)[:, place] for number, (name, place) in places.items()}
            return Piece({number: each.astype(np.float64) for number, each in values.items()}, rewritten)

        with open_parquet(self.path) as file:
            wanted = Cursor(self.path, file, sorted({self._places[number][0] for number in columns}))
            whole_rows = Cursor(self.path, file, None)
            yield read

    @contextmanager
    def writer(self, path: Path, rows: int) -> Iterator[Append]:
        with open_parquet(self.path) as file:
            schema = file.schema_arrow
        with arrow(path, "pyarrow.parquet").ParquetWriter(path, schema, compression=self._codec) as writer:
            yield writer.write_table
