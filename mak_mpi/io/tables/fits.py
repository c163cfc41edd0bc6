"""FITS tables, binary or ASCII, gzipped or not.

astropy reads the headers. Rows are read and copied as bytes, so what is not replaced stays exactly as it was.
"""

import io
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.gzipped import content_size, is_gzipped, open_content
from mak_mpi.io.outputs.checksums import ByteRun, bytes_of
from mak_mpi.io.outputs.shared_files import Destination, SharedFiles, run_of
from mak_mpi.io.outputs.streams import from_root, write_stream
from mak_mpi.io.parsing import other_layout, require_bytes, truncated
from mak_mpi.io.rereading import RereadFile
from mak_mpi.io.tables.arrays import Array, ArrayTable, NewValues, OpenFile, TableColumn, copy_of_kept, labels_of
from mak_mpi.io.tables.choice import MissingTable, choose_table, listed
from mak_mpi.io.tables.fits_fields import FitsField, ascii_fields, binary_fields, plain_reals, with_new_values
from mak_mpi.io.tables.table import CopyPlan, Table, TableQuery
from mak_mpi.parallel.collective import Comm, on_root

NAME = "FITS"
MAGIC = b"SIMPLE  ="
RECORD_BYTES = 2880  # headers and data are padded to a multiple of this
CARD_BYTES = 80
KEYWORD_BYTES = 8
COPY_BYTES = 1 << 22
ACTUAL_RANGE = ("TDMIN", "TDMAX")
LEGAL_RANGE = ("TLMIN", "TLMAX")
# What astropy raises on an extension that it cannot make sense of.
_UNREADABLE = (OSError, EOFError, ValueError, LookupError, TypeError)

NamedColumns = Mapping[str, np.ndarray]
RawRows = Callable[[int, int], np.ndarray]


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(MAGIC)


def _is_ascii(extension: Any) -> bool:
    return extension.header["XTENSION"].strip() == "TABLE"


def _fields_of(extension: Any, query: TableQuery) -> dict[str, FitsField]:
    if _is_ascii(extension):
        return ascii_fields(extension.columns)
    return binary_fields(extension.columns, flatten=query.is_survey)


def _not_a_number(path: Path, field: FitsField, rows: np.ndarray, first_row: int) -> InputError:
    """For the rows of an ASCII table in which this field cannot be read. The first such row is found by bisection."""
    while len(rows) > 1:
        half = len(rows) // 2
        try:
            field.values(rows[:half])
        except ValueError:
            rows = rows[:half]
        else:
            rows = rows[half:]
            first_row += half
    text = field.stored(rows)[0].decode("latin-1").strip()
    where = f"field {field.number} of row {first_row} (counted from 0) of {path}"
    return InputError(f"{where} is not a number of its form: {text!r}. Correct that row.")


def _array_of(path: Path, field: FitsField, count: int, raw_rows: RawRows) -> Array:
    def rows(start: int, stop: int) -> np.ndarray:
        raw = raw_rows(start, stop)
        try:
            return field.values(raw)
        except ValueError:
            raise _not_a_number(path, field, raw, start) from None

    def missing(start: int, stop: int) -> np.ndarray:
        return field.missing(raw_rows(start, stop))

    shape = (count, *field.stored_type.shape)
    return Array(shape, field.dtype, rows, field.unit, missing=None if field.null is None else missing)


def _labels_of(path: Path, extension: Any, query: TableQuery) -> list[str]:
    """An extension that is unreadable has none, and must not keep the others from being read."""
    with suppress(*_UNREADABLE):
        fields = _fields_of(extension, query)
        no_rows = {name: _array_of(path, field, 0, lambda *_: np.empty(0)) for name, field in fields.items()}
        return labels_of(no_rows, query)
    return []


def _table_extensions(file: Any) -> dict[int, Any]:
    """By their numbers. Whatever follows a readable table may be damaged."""
    from astropy.io import fits

    extensions = {}
    try:
        for number, extension in enumerate(file):
            if isinstance(extension, fits.BinTableHDU | fits.TableHDU):
                extensions[number] = extension
    except _UNREADABLE:
        if not extensions:
            raise
    return extensions


def _candidates(path: Path, file: Any, dataset: str | None) -> dict[str, Any]:
    """The tables that --dataset allows, binary ones first: by their names or, failing a unique one, their numbers."""
    extensions = _table_extensions(file)
    if not extensions:
        size = content_size(path)  # astropy takes a file that ends early for one with fewer extensions
        if size % RECORD_BYTES:
            raise truncated(path, f"no table is found in it, and its {size} bytes end in the middle of a FITS record")
        raise InputError(f"{path} has no table. Save the catalogue as one, for instance with astropy's Table.")
    own_names = [extension.name.upper() for extension in extensions.values()]
    all_names = []
    candidates = {}
    for number in sorted(extensions, key=lambda number: _is_ascii(extensions[number])):
        own_name = extensions[number].name.upper()
        name = own_name if own_name and own_names.count(own_name) == 1 else str(number)
        all_names.append(name)
        if not dataset or dataset.upper() in (own_name, str(number)):
            candidates[name] = extensions[number]
    if not candidates:
        has = listed(all_names)
        raise MissingTable(f"{path} has no table named or numbered {dataset}: it has {has}. Fix --dataset.")
    return candidates


def _size_if_readable(stream: Any) -> int | None:
    """Looking for tables has brought a gzipped stream to its end, so this costs nothing."""
    with suppress(*_UNREADABLE, zlib.error):
        return stream.seek(0, io.SEEK_END)
    return None


def table_in(path: Path, query: TableQuery) -> Table:
    from astropy.io import fits

    with warnings.catch_warnings(), open_content(path) as stream:
        warnings.simplefilter("ignore")  # of truncation, which is checked here
        with fits.open(stream, memmap=False) as file:
            candidates = _candidates(path, file, query.dataset)
            known_size = _size_if_readable(stream)
            labels = {name: _labels_of(path, extension, query) for name, extension in candidates.items()}
            choice = choose_table(path, labels, query)
            table = FitsTable(path, file[0].header, candidates[choice.name], query, known_size)
    table.choice_note = choice.note
    return table


def _padding(size: int, filler: bytes = b"\0") -> bytes:
    return filler * (-size % RECORD_BYTES)


def _card(keyword: str, value: int | str | None) -> bytes:
    """Blank, for no value."""
    if value is None:
        return b" " * CARD_BYTES
    text = f"'{value:<8}'" if isinstance(value, str) else f"{value:>20}"
    return f"{keyword:<{KEYWORD_BYTES}}= {text}".ljust(CARD_BYTES).encode("ascii")


class FitsTable(ArrayTable):
    takes_dataset = True

    def __init__(
        self, path: Path, primary_header: Any, extension: Any, query: TableQuery, known_size: int | None
    ) -> None:
        header = extension.header
        places = extension.fileinfo()
        self._known_size = known_size
        self._content = RereadFile(path)
        self._is_gzipped = is_gzipped(path)
        self._is_ascii = _is_ascii(extension)
        self._header_start = places["hdrLoc"]
        self._data_start = places["datLoc"]
        self._rows = header["NAXIS2"]
        self._row_bytes = header["NAXIS1"]
        self._heap_bytes = header.get("PCOUNT", 0)  # the heap follows the rows, and holds arrays of varying length
        self._field_count = header["TFIELDS"]
        self._heap_start = header.get("THEAP")
        self._fields = _fields_of(extension, query)
        self._numeric_cards = {}
        if not query.is_survey:
            cards = {**primary_header, **header}
            self._numeric_cards = {key: value for key, value in cards.items() if isinstance(value, int | float)}

        columns = extension.columns
        self._ascii_bytes: list[range] = []  # of each field in a row, those of text included
        if self._is_ascii:
            for column, first_byte in zip(columns, columns.starts, strict=True):
                self._ascii_bytes.append(range(first_byte - 1, first_byte - 1 + column.format.width))
        if not self._is_ascii and columns.dtype.itemsize != self._row_bytes:
            raise other_layout(path, f"its columns take {columns.dtype.itemsize} bytes, not {self._row_bytes}")
        if not self._is_gzipped:
            require_bytes(path, self._data_start + self._rows * self._row_bytes)
        super().__init__(path, "FITS, gzipped" if self._is_gzipped else "FITS", query)

    def attributes(self) -> Mapping[str, Any]:
        return self._numeric_cards

    def row_bytes(self) -> int:
        return self._row_bytes

    def _read_exactly(self, stream: Any, size: int) -> bytes:
        data = stream.read(size)
        if len(data) < size:
            raise truncated(self.path, f"it ends before the {self._rows} rows that its header claims")
        return data

    def _raw_rows(self, stream: Any, start: int, stop: int) -> np.ndarray:
        record = np.dtype(f"V{self._row_bytes}")
        offset = self._data_start + start * self._row_bytes
        if not self._is_gzipped:
            # Mapped, the fields that nobody asks for are never copied. Not every file system can map.
            with suppress(OSError):
                return np.asarray(np.memmap(stream, record, "r", offset, (stop - start,)))
        stream.seek(offset)
        return np.frombuffer(self._read_exactly(stream, (stop - start) * self._row_bytes), record)

    def _encoded(self, kept: np.ndarray, new_values: NewValues) -> np.ndarray:
        by_field: dict[FitsField, dict[int, np.ndarray]] = {}
        for column, values in new_values.items():
            by_field.setdefault(self._fields[column.array], {})[column.place] = values
        return with_new_values(kept, by_field)

    @contextmanager
    def open_file(self, file: Path) -> Iterator[OpenFile]:
        @lru_cache(maxsize=1)
        def raw_rows(start: int, stop: int) -> np.ndarray:
            return self._raw_rows(stream, start, stop)

        def encode(start: int, stop: int, keep: np.ndarray, new_values: NewValues) -> np.ndarray:
            return self._encoded(copy_of_kept(raw_rows(start, stop), keep), new_values)

        def read_together(start: int, stop: int, columns: list[TableColumn]) -> NewValues:
            plain = [column for column in columns if self._fields[column.array].is_plain_real]
            places = [(self._fields[column.array], column.place) for column in plain]
            return dict(zip(plain, plain_reals(raw_rows(start, stop), places), strict=True))

        with self._content.open() as stream:
            arrays = {name: _array_of(file, field, self._rows, raw_rows) for name, field in self._fields.items()}
            yield OpenFile(arrays, encode, read_together)

    def _replaced_fields(self, plan: CopyPlan) -> set[FitsField]:
        return {self._fields[self.columns[number].array] for number in plan.replaced}

    def _widened_fields(self, plan: CopyPlan) -> list[FitsField]:
        return [field for field in self._replaced_fields(plan) if field.is_widened]

    def stored_type(self, number: int) -> np.dtype:
        field = self._fields[self.columns[number].array]
        return np.dtype(np.float64) if field.is_widened else field.dtype

    def require_copyable(self, plan: CopyPlan) -> None:
        for field in self._widened_fields(plan):
            sharing = [other for other in self._ascii_bytes if other.start < field.stop and field.start < other.stop]
            if len(sharing) > 1:
                raise InputError(f"field {field.number} of {self.path} overlaps another. Save it as a binary table.")
        heap_stop = self._data_start + self._rows * self._row_bytes + self._heap_bytes
        size = self._known_size or content_size(self.path)
        if size < heap_stop:
            raise truncated(self.path, f"its header calls for {heap_stop} bytes, but it has {size}")

    def _stale_keywords(self, plan: CopyPlan) -> list[str]:
        """Of the cards that would no longer hold: checksums, and the ranges of columns."""
        keywords = ["CHECKSUM", "DATASUM"]
        for field in self._replaced_fields(plan):
            keywords += [f"{stem}{field.number}" for stem in (*ACTUAL_RANGE, *LEGAL_RANGE)]
        if plan.drops_rows:
            keywords += [f"{stem}{number}" for stem in ACTUAL_RANGE for number in range(1, self._field_count + 1)]
        return keywords

    def _new_cards(self, plan: CopyPlan, row_bytes: int) -> dict[str, bytes]:
        """By the keyword of the card that each replaces."""
        values: dict[str, int | str | None] = dict.fromkeys(self._stale_keywords(plan))
        values["NAXIS2"] = plan.rows
        if self._heap_start is not None:
            values["THEAP"] = self._heap_start - self._rows * self._row_bytes + plan.rows * row_bytes
        widened = self._widened_fields(plan)
        if widened:
            values["NAXIS1"] = row_bytes
            for field in widened:
                values.update(field.wide_cards())
            for number, own_bytes in enumerate(self._ascii_bytes, start=1):
                earlier = [field for field in widened if field.start < own_bytes.start]
                values[f"TBCOL{number}"] = own_bytes.start + 1 + _growth(earlier)
        return {keyword: _card(keyword, value) for keyword, value in values.items()}

    def _copied_bytes(self, source: Any, size: int) -> Iterator[bytes]:
        for start in range(0, size, COPY_BYTES):
            yield self._read_exactly(source, min(COPY_BYTES, size - start))

    def _before_rows(self, new_cards: Mapping[str, bytes]) -> Iterator[bytes]:
        with open_content(self.path) as source:
            yield from self._copied_bytes(source, self._header_start)
            cards = [source.read(CARD_BYTES) for _ in range(self._header_start, self._data_start, CARD_BYTES)]
        yield b"".join(new_cards.get(card[:KEYWORD_BYTES].rstrip().decode("latin-1"), card) for card in cards)

    def _after_rows(self, new_size: int) -> Iterator[bytes]:
        """The heap, the padding and the later extensions, for rows that take `new_size` bytes."""
        old_size = self._rows * self._row_bytes
        old_padding = len(_padding(old_size + self._heap_bytes))
        padding = _padding(new_size + self._heap_bytes, b" " if self._is_ascii else b"\0")
        if not self._heap_bytes and self._known_size == self._data_start + old_size + old_padding:
            yield padding  # which spares a gzipped file another pass
            return
        with open_content(self.path) as source:
            source.seek(self._data_start + old_size)
            yield from self._copied_bytes(source, self._heap_bytes)
            yield padding
            source.read(old_padding)
            while later := source.read(COPY_BYTES):
                yield later

    def write_copy(self, destination: Destination, plan: CopyPlan, batches: Iterable[Any], comm: Comm) -> None:
        row_bytes = self._row_bytes + _growth(self._widened_fields(plan))
        before = from_root(self._before_rows(self._new_cards(plan, row_bytes)), self.path, comm)
        after = from_root(self._after_rows(plan.rows * row_bytes), self.path, comm)
        write_stream(destination, chain(before, batches, after), comm, self._is_gzipped)


def _growth(widened: list[FitsField]) -> int:
    """The bytes that a row gains when these fields get the wide form."""
    return sum(field.growth for field in widened)


def _new_headers(record: np.dtype, units: Mapping[str, str], rows: int, cards: Mapping[str, float]) -> bytes:
    from astropy.io import fits

    header = fits.BinTableHDU(np.empty(0, record)).header
    names = record.names or ()
    header.update({f"TUNIT{number}": units[name] for number, name in enumerate(names, 1) if name in units})
    header.update({"NAXIS2": rows, **cards})
    return (fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii")


def write_new_table(
    destination: Destination,
    empty: NamedColumns,
    units: Mapping[str, str],
    rows: int,
    cards: Mapping[str, float],
    batches: Iterable[tuple[int, NamedColumns]],
    comm: Comm,
) -> None:
    """Collective. Write a binary table with the names and types of the `empty` columns.

    Every rank has as many batches, each with the number of its first row.
    """
    record = np.dtype([(name, values.dtype.newbyteorder(">")) for name, values in empty.items()])
    headers = on_root(comm, lambda: _new_headers(record, units, rows, cards))
    file = SharedFiles.create([destination.path], destination.name, comm)
    for first_row, columns in batches:
        stored = np.rec.fromarrays(list(columns.values()), record)
        file.write([ByteRun(len(headers) + first_row * record.itemsize, bytes_of(stored))])
    size = rows * record.itemsize
    file.write([run_of(0, headers), run_of(len(headers) + size, _padding(size))] if comm.rank == 0 else [])
    file.finish()
