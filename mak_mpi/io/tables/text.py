"""Text tables, which io/text/table.py parses: which line names their columns, and their rows in batches.

In a copy only the replaced fields change. Headers, comments, delimiters, line endings and the encoding stay.
Aligned columns stay aligned.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.gzipped import is_gzipped
from mak_mpi.io.labels import has_positions, names_of, sky_names
from mak_mpi.io.outputs.shared_files import Destination
from mak_mpi.io.outputs.streams import write_stream
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.table import Batch, ColumnValues, CopyPlan, Span, Table, TableQuery
from mak_mpi.io.tables.text_alignment import aligned_cells, wide_cells, widened_header
from mak_mpi.io.tables.text_fields import TextLines, spelled
from mak_mpi.io.text.cells import described_columns
from mak_mpi.io.text.file import LONGEST_LINE, TextFile
from mak_mpi.io.text.table import TextTable
from mak_mpi.parallel.collective import Comm, on_root

NAME = "text"
BATCH_BYTES = 1 << 21  # finding the fields takes some 40 bytes of memory per byte
SMALLEST_BATCH_BYTES = 4096
LOOKAHEAD_BYTES = 256
_LINE_END = re.compile(rb"\r\n|\n|\r(?=[^\n])")  # a CR at the end of what was read may yet be followed by LF


def recognises(path: Path, head: bytes) -> bool:
    return bool(head) and not TextFile(path).is_binary


def table_in(path: Path, query: TableQuery) -> Table:
    return DelimitedTable(path, query)


def _names_every_column(text: TextTable, labels: Sequence[str]) -> bool:
    """Trailing delimiters leave empty labels, or empty fields."""
    has_unnamed_fields = any(field for row in text.sample for field in row[len(labels) :])
    return not has_unnamed_fields and not any(labels[text.width :])


def _one_for_each_column(text: TextTable, labels: list[str]) -> list[str]:
    return (labels + [""] * text.width)[: text.width]


def position_labels(text: TextTable, header: Sequence[str]) -> list[str] | None:
    """The last line of a header that names positions. It may not match the rows."""
    for line in reversed(header):
        labels = text.labels_of(line)
        if not has_positions(labels):
            continue
        if len(labels) == text.width or _names_every_column(text, labels):
            return _one_for_each_column(text, labels)
        if text.width > 3:
            return labels
    return None


def box_labels(text: TextTable) -> list[str]:
    """The line that names positions, or else the last with a word for each column. Three columns need no names."""
    named = position_labels(text, text.header)
    if named:
        return named
    for line in reversed(text.label_lines()):
        labels = text.labels_of(line)
        # Over three columns, a comment of three words is more likely prose than names.
        is_prose = text.width <= 3 and line.lstrip().startswith("#") and not sky_names(names_of(labels))
        if len(labels) == text.width and not is_prose:
            return labels
    return [""] * text.width


def survey_labels(text: TextTable, query: TableQuery) -> list[str]:
    """The last line that has usual names for the coordinates, or else the last that names every column."""
    described = described_columns(text.header)
    if described and text.cells:
        return [column.label for column in described]
    lines = [text.labels_of(line) for line in reversed(text.label_lines())]
    complete = [_one_for_each_column(text, labels) for labels in lines if _names_every_column(text, labels)]
    usual = [labels for labels in complete if query.has_usual_names(labels)]
    candidates = usual or complete
    return candidates[0] if candidates else [""] * text.width


class DelimitedTable(Table):
    """Its spans count bytes, since no rank knows where a row starts without reading those before it."""

    def __init__(self, path: Path, query: TableQuery) -> None:
        self.path = path
        self.format = NAME
        self._text = TextTable(path)
        self._is_gzipped = is_gzipped(path)
        self.labels = survey_labels(self._text, query) if query.is_survey else box_labels(self._text)
        stated_units = self._text.stated_units()
        self.units = [stated_units.get(label, "") for label in self.labels]
        self._cells = aligned_cells(self._text)

    def allow_missing(self, number: int) -> None:
        self._text.optional.add(number)

    def _end_of_line(self, stream: IO[bytes], offset: int, size: int) -> int:
        """The first offset after a line break from `offset` on."""
        stream.seek(offset)
        ahead = b""
        while True:
            more = stream.read(LOOKAHEAD_BYTES)
            if not more:
                return size
            ahead += more
            if len(ahead) > LONGEST_LINE:
                raise InputError(f"{self.path} has a line of over {LONGEST_LINE} bytes. Write one row per line.")
            line_end = _LINE_END.search(ahead)
            if line_end:
                return offset + line_end.end()

    def spans(self, ranks: int) -> list[Span]:
        start = self._text.start
        size = self._text.file.size()
        step = max(SMALLEST_BATCH_BYTES, min(BATCH_BYTES, (size - start) // ranks))
        spans = []
        with self._text.file.open() as stream:
            while start < size:
                stop = self._end_of_line(stream, min(start + step, size), size)
                spans.append(Span(self.path, start, stop))
                start = stop
        return spans

    def first_span(self) -> Span:
        start = self._text.start
        with self._text.file.open() as stream:
            stream.seek(start)
            ahead = stream.read(LONGEST_LINE + SMALLEST_BATCH_BYTES)
        line_end = _LINE_END.search(ahead, SMALLEST_BATCH_BYTES)
        return Span(self.path, start, start + (line_end.end() if line_end else len(ahead)))

    def stored_type(self, number: int) -> np.dtype:
        return self._text.annotations.types.get(self.labels[number], np.dtype(np.float64))

    def _encode(self, block: bytes, keep: np.ndarray, new_values: ColumnValues) -> bytes:
        lines = TextLines(block, self._text.masked(block), self._text.delimiter)
        if len(lines.rows) != len(keep):
            raise InputError(f"cannot tell the rows of {self.path} from its comments. Remove those among the rows.")
        texts = {
            number: spelled(values, self.stored_type(number), self._text.decimal_comma)
            for number, values in new_values.items()
        }
        rewritten = lines.rewritten(keep, texts, wide_cells(self._cells, list(texts)))
        return self._text.file.in_own_encoding(rewritten, is_start=False)

    @contextmanager
    def reader(self, numbers: Sequence[int]) -> Iterator[Callable[[Span], Batch]]:
        def read(span: Span) -> Batch:
            stream.seek(span.start)
            block = stream.read(span.stop - span.start)
            whole_lines = block.replace(b"\r", b"\n") + b"\n"
            values = self._text.parsed(span.start, whole_lines, dict.fromkeys(numbers, "f8"))
            return Batch(values, partial(self._encode, block))

        with self._text.file.open_for_batches() as stream:
            yield read

    def _header_of_copy(self, plan: CopyPlan) -> bytes:
        with parsing(self.path), self._text.file.open() as source:
            header = source.read(self._text.start)
        header = widened_header(header, self._text, self._cells, wide_cells(self._cells, plan.replaced))
        return self._text.file.in_own_encoding(header, is_start=True)

    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        header = on_root(comm, lambda: self._header_of_copy(plan))
        write_stream(destination, chain([header if comm.rank == 0 else None], batches), comm, self._is_gzipped)
