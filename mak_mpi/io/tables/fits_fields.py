"""The numeric fields in the rows of a FITS table, binary or ASCII, as the FITS standard (version 4.0) defines them.

Rows come as a one-dimensional array of raw records. A field's value is zero + scale * stored.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi._kernels import records
from mak_mpi.io.tables.arrays import replace_column

BINARY_NUMBERS = "BIJKED"  # the letters of TFORM
# A replaced ASCII field gets this form, which holds any float64 exactly. Its own form may be too narrow or too coarse.
WIDE_FORM = "D25.17"
WIDE_SPELLING = b"%25.17E"
WIDE_BYTES = 25
DOUBLE = np.dtype(">f8")


@dataclass(frozen=True)
class FitsField(ABC):
    """`number` counts all the table's fields from 1, and `start` the bytes of a row from 0."""

    number: int
    start: int
    stored_type: np.dtype  # with the shape of a vector
    scale: float
    zero: float
    null: Any  # the stored value that marks a missing one, or None
    unit: str

    @property
    def stop(self) -> int:
        return self.start + self.stored_type.itemsize

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.zero != 0

    @property
    def is_plain_real(self) -> bool:
        """Whether it stores its values themselves, as binary floating-point numbers."""
        return self.stored_type.base.kind == "f" and not self.is_scaled

    @property
    @abstractmethod
    def dtype(self) -> np.dtype:
        """That of the values."""

    @abstractmethod
    def values(self, rows: np.ndarray) -> np.ndarray:
        """A new array, which does not keep the rows alive."""

    @abstractmethod
    def missing(self, rows: np.ndarray) -> np.ndarray:
        """Which of the values are marked as missing."""

    @property
    @abstractmethod
    def is_widened(self) -> bool:
        """Whether a copy that replaces its values gives it a wider form."""

    @property
    @abstractmethod
    def growth(self) -> int:
        """The bytes that it gains by that."""

    @abstractmethod
    def wide_cards(self) -> dict[str, str | None]:
        """The values of the header's cards that change with the form, and None for those that go."""

    @abstractmethod
    def wide_bytes(self, rows: np.ndarray, new_values: Mapping[int, np.ndarray]) -> bytes:
        """This field of each row in the wide form, with new values at these places of it."""

    def stored(self, rows: np.ndarray) -> np.ndarray:
        """A view of this field in the rows."""
        layout = {"names": ["field"], "formats": [self.stored_type], "offsets": [self.start], "itemsize": rows.itemsize}
        return rows.view(np.dtype(layout))["field"]  # type: ignore[call-overload]

    def scaled(self, stored: np.ndarray) -> np.ndarray:
        return stored.astype(np.float64) * self.scale + self.zero

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        return (values - self.zero) / self.scale


class BinaryField(FitsField):
    @property
    def _is_unsigned(self) -> bool:
        """FITS stores unsigned integers as signed ones, with half their range as the zero."""
        number = self.stored_type.base
        return number.kind == "i" and self.scale == 1 and self.zero == 2 ** (8 * number.itemsize - 1)

    @property
    def dtype(self) -> np.dtype:
        if self._is_unsigned:
            return np.dtype(f"u{self.stored_type.base.itemsize}")
        return np.dtype(np.float64) if self.is_scaled else self.stored_type.base.newbyteorder("=")

    def values(self, rows: np.ndarray) -> np.ndarray:
        stored = self.stored(rows)
        if self._is_unsigned:  # IDs keep all their digits
            return stored.astype(self.dtype) + self.dtype.type(self.zero)
        return self.scaled(stored) if self.is_scaled else stored.astype(self.dtype)

    def missing(self, rows: np.ndarray) -> np.ndarray:
        return self.stored(rows) == self.null

    def replace(self, rows: np.ndarray, place: int, values: np.ndarray) -> None:
        if not self._is_unsigned:
            replace_column(self.stored(rows), place, self.unscaled(values) if self.is_scaled else values)
            return
        unsigned = self.values(rows)
        replace_column(unsigned, place, values)
        self.stored(rows)[...] = (unsigned - self.dtype.type(self.zero)).view(f"i{self.dtype.itemsize}")

    @property
    def is_widened(self) -> bool:
        """A scale is chosen for the old values, so new ones may pass its range. Readers see floats either way."""
        return self.stored_type.base.kind != "f" and self.dtype.kind == "f"

    @property
    def _count(self) -> int:
        return math.prod(self.stored_type.shape)

    @property
    def growth(self) -> int:
        return self._count * DOUBLE.itemsize - self.stored_type.itemsize

    def wide_cards(self) -> dict[str, str | None]:
        form = "D" if self._count == 1 else f"{self._count}D"
        gone = dict.fromkeys(f"{stem}{self.number}" for stem in ("TSCAL", "TZERO", "TNULL", "TDISP"))
        return {**gone, f"TFORM{self.number}": form}

    def wide_bytes(self, rows: np.ndarray, new_values: Mapping[int, np.ndarray]) -> bytes:
        wide = self.values(rows).astype(DOUBLE)
        if self.null is not None:
            wide[self.missing(rows)] = np.nan
        for place, values in new_values.items():
            replace_column(wide, place, values)
        return wide.tobytes()


@dataclass(frozen=True)
class AsciiField(FitsField):
    """A field that is blank, holds the null text, or has Fortran's stars for an overflow is missing, and reads as 0."""

    is_integer: bool

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int64 if self.is_integer and not self.is_scaled else np.float64)

    def values(self, rows: np.ndarray) -> np.ndarray:
        texts = np.where(self.missing(rows), b"0", self.stored(rows))
        letters = texts.view(np.uint8)
        letters[(letters == ord("D")) | (letters == ord("d"))] = ord("E")  # Fortran's exponent
        stored = texts.astype(self.dtype)
        return self.scaled(stored) if self.is_scaled else stored

    def missing(self, rows: np.ndarray) -> np.ndarray:
        texts = np.char.strip(self.stored(rows))
        return np.isin(texts, [b"", self.null]) | np.char.startswith(texts, b"*")

    @property
    def is_widened(self) -> bool:
        return True

    @property
    def growth(self) -> int:
        return WIDE_BYTES - self.stored_type.itemsize

    def wide_cards(self) -> dict[str, str | None]:
        gone = [f"TDISP{self.number}"] if self.is_integer else []
        return {**dict.fromkeys(gone), f"TFORM{self.number}": WIDE_FORM}

    def wide_bytes(self, rows: np.ndarray, new_values: Mapping[int, np.ndarray]) -> bytes:
        (values,) = new_values.values()
        return b"".join(WIDE_SPELLING % number for number in self.unscaled(values).tolist())


def binary_fields(columns: Any, flatten: bool) -> dict[str, FitsField]:
    """From astropy's columns. With `flatten`, a matrix in a row counts as a vector, and one element as a number."""
    fields: dict[str, FitsField] = {}
    for number, column in enumerate(columns, start=1):
        if column.format.format not in BINARY_NUMBERS:
            continue
        dtype, start = columns.dtype.fields[column.name][:2]
        shape = dtype.shape
        if flatten:
            count = dtype.itemsize // dtype.base.itemsize
            shape = () if count == 1 else (count,)
        fields[column.name] = BinaryField(
            number,
            start,
            stored_type=np.dtype((dtype.base.newbyteorder(">"), shape)),
            scale=float(column.bscale or 1),
            zero=float(column.bzero or 0),
            null=None if dtype.base.kind == "f" else column.null,
            unit=column.unit or "",
        )
    return fields


def ascii_fields(columns: Any) -> dict[str, FitsField]:
    """From astropy's columns."""
    fields: dict[str, FitsField] = {}
    for number, (column, first_byte) in enumerate(zip(columns, columns.starts, strict=True), start=1):
        if column.format.format == "A":
            continue
        width = column.format.width
        fields[column.name] = AsciiField(
            number,
            first_byte - 1,
            stored_type=np.dtype(f"S{width}"),
            scale=float(column.bscale or 1),
            zero=float(column.bzero or 0),
            null=b"" if column.null is None else str(column.null).strip().encode("ascii")[:width],
            unit=column.unit or "",
            is_integer=column.format.format in "IJ",
        )
    return fields


def plain_reals(rows: np.ndarray, places: Sequence[tuple[FitsField, int]]) -> np.ndarray:
    """(places, rows) in double precision, from one pass over the rows. Each field `is_plain_real`."""
    sizes = np.array([field.stored_type.base.itemsize for field, _ in places], np.int64)
    starts = np.array([field.start + place * field.stored_type.base.itemsize for field, place in places], np.int64)
    return records.real_columns(rows.view(np.uint8).reshape(len(rows), rows.itemsize), starts, sizes)


def with_new_values(rows: np.ndarray, new_values: Mapping[FitsField, Mapping[int, np.ndarray]]) -> np.ndarray:
    """The bytes of the rows, which this may change, with new values at these places of these fields."""
    for field, by_place in new_values.items():
        if isinstance(field, BinaryField) and not field.is_widened:
            for place, values in by_place.items():
                field.replace(rows, place, values)
    widened = sorted((field for field in new_values if field.is_widened), key=lambda field: field.start)
    if not widened:
        return rows.view(np.uint8)

    letters = rows.view(np.uint8).reshape(len(rows), rows.itemsize)
    parts = []
    copied_up_to = 0
    for field in widened:
        wide = np.frombuffer(field.wide_bytes(rows, new_values[field]), np.uint8)
        parts.append(letters[:, copied_up_to : field.start])
        parts.append(wide.reshape(len(rows), field.stored_type.itemsize + field.growth))
        copied_up_to = field.stop
    parts.append(letters[:, copied_up_to:])
    return np.hstack(parts).ravel()
