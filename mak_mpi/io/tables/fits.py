"""FITS binary tables, gzipped or not. Rows are copied as bytes, so what is not replaced stays exactly as it was."""

import shutil
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import optional_module, truncated
from mak_mpi.io.tables.base import (
    COPY_BYTES,
    Append,
    Piece,
    Span,
    Values,
    created,
    in_stored_type,
    is_gzipped,
    opened,
    row_spans,
)

RECORD_BYTES, CARD_BYTES = 2880, 80
LONGEST_VECTOR = 3


@dataclass(frozen=True)
class _Column:
    start: int  # in bytes from the row's start
    dtype: np.dtype
    scale: float
    zero: float
    null: int | None

    def _bytes(self) -> slice:
        return slice(self.start, self.start + self.dtype.itemsize)

    def read(self, rows: np.ndarray) -> np.ndarray:
        stored = np.ascontiguousarray(rows[:, self._bytes()]).view(self.dtype).ravel()
        values = stored.astype(np.float64) * self.scale + self.zero
        return values if self.null is None else np.where(stored == self.null, np.nan, values)

    def write(self, rows: np.ndarray, values: np.ndarray) -> None:
        stored = in_stored_type((values - self.zero) / self.scale, self.dtype)
        rows[:, self._bytes()] = stored.view(np.uint8).reshape(len(rows), self.dtype.itemsize)


def _padding(size: int) -> bytes:
    return bytes(-size % RECORD_BYTES)


def _chosen_extension(path: Path, file: Any, fits: Any, dataset: str | None) -> Any:
    for number, part in enumerate(file):
        if isinstance(part, fits.BinTableHDU) and (dataset or part.name).upper() in (part.name.upper(), str(number)):
            return part
    if dataset is not None:
        raise InputError(f"{path} has no binary table named or numbered {dataset}. Fix --dataset.")
    raise InputError(f"{path} has no binary table. Save the catalogue as one, for instance with astropy's Table.")


class FitsTable:
    def __init__(self, path: Path, dataset: str | None, ranks: int) -> None:
        fits = optional_module("astropy.io.fits", "fits", path)
        self.path, self.format = path, "FITS, gzipped" if is_gzipped(path) else "FITS"
        self.labels: list[str] = []
        self.units: list[str] = []
        self._columns: list[_Column] = []
        with warnings.catch_warnings(), opened(path) as stream:
            warnings.simplefilter("ignore")  # of truncation, which reading reports
            with fits.open(stream, memmap=False) as file:
                table = _chosen_extension(path, file, fits, dataset)
                places = table.fileinfo()
                self._header_start, self._data_start = places["hdrLoc"], places["datLoc"]
                self._rows, self._row_bytes = table.header["NAXIS2"], table.header["NAXIS1"]
                self._heap_bytes = table.header.get("PCOUNT", 0)
                self._describe(table.columns)
        self.spans = row_spans(self._rows, self._row_bytes, ranks)

    def _describe(self, columns: Any) -> None:
        if columns.dtype.itemsize != self._row_bytes:
            raise truncated(self.path, f"its columns take {columns.dtype.itemsize} bytes, not {self._row_bytes}")
        for column in columns:
            dtype, start = columns.dtype.fields[column.name][:2]
            count, item = dtype.itemsize // max(dtype.base.itemsize, 1), dtype.base.newbyteorder(">")
            if column.format.format not in "BIJKED" or count > LONGEST_VECTOR:
                continue
            scaling = float(column.bscale or 1), float(column.bzero or 0), column.null if item.kind != "f" else None
            for place in range(count):
                self.labels.append(column.name if count == 1 else f"{column.name}[{place}]")
                self.units.append(column.unit or "")
                self._columns.append(_Column(start + place * item.itemsize, item, *scaling))

    def _exactly(self, stream: Any, size: int) -> bytes:
        if len(data := stream.read(size)) < size:
            raise truncated(self.path, f"it ends before the {self._rows} rows that its header claims")
        return data

    @contextmanager
    def reader(self, columns: Sequence[int]) -> Iterator[Callable[[Span], Piece]]:
        def read(span: Span) -> Piece:
            stream.seek(self._data_start + span[0] * self._row_bytes)
            data = self._exactly(stream, (span[1] - span[0]) * self._row_bytes)
            rows = np.frombuffer(data, np.uint8).reshape(-1, self._row_bytes)

            def rewritten(keep: np.ndarray, values: Values) -> bytes:
                kept = rows[keep]
                for number, replacement in values.items():
                    self._columns[number].write(kept, replacement)
                return kept.tobytes()

            return Piece({number: self._columns[number].read(rows) for number in columns}, rewritten)

        with opened(self.path) as stream:
            yield read

    def _updated(self, card: bytes, rows: int) -> bytes:
        key = card[:8].rstrip()
        if key in (b"CHECKSUM", b"DATASUM"):  # they no longer hold
            return b" " * CARD_BYTES
        if key == b"THEAP":
            rows = int(card[10:].partition(b"/")[0]) - (self._rows - rows) * self._row_bytes
        return (b"%-8s= %20d" % (key, rows)).ljust(CARD_BYTES) if key in (b"NAXIS2", b"THEAP") else card

    @contextmanager
    def writer(self, path: Path, rows: int) -> Iterator[Append]:
        def copy(size: int) -> None:
            for start in range(0, size, COPY_BYTES):
                target.write(self._exactly(source, min(COPY_BYTES, size - start)))

        with opened(self.path) as source, created(path, is_gzipped(self.path)) as target:
            copy(self._header_start)
            for _ in range(self._header_start, self._data_start, CARD_BYTES):
                target.write(self._updated(source.read(CARD_BYTES), rows))
            yield target.write
            source.seek(self._data_start + self._rows * self._row_bytes)
            copy(self._heap_bytes)
            target.write(_padding(rows * self._row_bytes + self._heap_bytes))
            source.read(len(_padding(self._rows * self._row_bytes + self._heap_bytes)))
            shutil.copyfileobj(source, target, COPY_BYTES)


def as_fits_rows(columns: Mapping[str, np.ndarray]) -> bytes:
    """For `new_fits_table`."""
    kinds = [(name, values.dtype.newbyteorder(">")) for name, values in columns.items()]
    return np.rec.fromarrays(list(columns.values()), kinds).tobytes()


@contextmanager
def new_fits_table(
    path: Path, empty: Mapping[str, np.ndarray], units: Mapping[str, str], rows: int, cards: Mapping[str, float]
) -> Iterator[Append]:
    """A table with the names and types of the `empty` columns."""
    fits = optional_module("astropy.io.fits", "fits", path)
    header = fits.BinTableHDU(np.empty(0, [(name, values.dtype) for name, values in empty.items()])).header
    header.update({f"TUNIT{number}": units[name] for number, name in enumerate(empty, 1) if name in units})
    header.update({"NAXIS2": rows, **cards})
    with open(path, "wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode("ascii"))
        yield file.write
        file.write(_padding(rows * header["NAXIS1"]))
