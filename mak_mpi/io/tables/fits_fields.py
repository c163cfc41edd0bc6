"""The numeric fields in the rows of a FITS table, binary or ASCII, as the FITS standard (version 4.0) defines them.

Rows come as a one-dimensional array of raw records. A field's value is zero + scale * stored.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mak_mpi.io.tables.arrays import replace_column

BINARY_NUMBERS = "BIJKED"  # the letters of TFORM
# A replaced ASCII field gets this form, which holds any float64 exactly. Its own form may be too narrow or too coarse.
WIDE_FORM = "D25.17"
WIDE_SPELLING = b"%25.17E"
WIDE_BYTES = 25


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
    @abstractmethod
    def dtype(self) -> np.dtype:
        """That of the values."""

    @abstractmethod
    def values(self, rows: np.ndarray) -> np.ndarray:
        """A new array, which does not keep the rows alive."""

    @abstractmethod
    def missing(self, rows: np.ndarray) -> np.ndarray:
        """Which of the values are marked as missing."""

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
        replace_column(self.stored(rows), place, self.unscaled(values))


@dataclass(frozen=True)
class AsciiField(FitsField):
    """A field that is blank, or holds the null text, is missing and has the stored value 0."""

    is_integer: bool

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int64 if self.is_integer and not self.is_scaled else np.float64)

    def values(self, rows: np.ndarray) -> np.ndarray:
        texts = np.where(self.missing(rows), b"0", self.stored(rows))
        letters = texts.view(np.uint8)
        letters[letters == ord("D")] = ord("E")  # Fortran's exponent
        stored = texts.astype(self.dtype)
        return self.scaled(stored) if self.is_scaled else stored

    def missing(self, rows: np.ndarray) -> np.ndarray:
        return np.isin(np.char.strip(self.stored(rows)), [b"", self.null])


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


def with_wide_fields(rows: np.ndarray, new_values: Mapping[FitsField, np.ndarray]) -> bytes:
    """The rows of an ASCII table, in which each of these fields gives way to one of the wide form."""
    letters = rows.view(np.uint8).reshape(len(rows), rows.itemsize)
    parts = []
    copied_up_to = 0
    for field in sorted(new_values, key=lambda field: field.start):
        numbers = field.unscaled(new_values[field]).tolist()
        spelled = b"".join(WIDE_SPELLING % number for number in numbers)
        parts.append(letters[:, copied_up_to : field.start])
        parts.append(np.frombuffer(spelled, np.uint8).reshape(len(rows), WIDE_BYTES))
        copied_up_to = field.stop
    parts.append(letters[:, copied_up_to:])
    return np.hstack(parts).tobytes()
