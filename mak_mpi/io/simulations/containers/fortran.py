"""Fortran's unformatted files. Each record lies between two markers, which both hold its length in bytes."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mak_mpi.errors import InputError
from mak_mpi.io.parsing import require_bytes, truncated

MARKER_BYTES = 4
WIDE_MARKER_BYTES = 8
MARKER_MODULUS = 2**32


class FortranRecord(NamedTuple):
    """Where a record's content lies, in bytes and without its markers."""

    offset: int
    length: int


def marker_of(length: int, byte_order: str) -> bytes:
    """The bytes that open a record of this length. A file's first ones tell its `byte_order`, "<" or ">"."""
    return struct.pack(f"{byte_order}I", length)


def _bytes_at(file: BinaryIO, offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def _unclosed(path: Path, file: BinaryIO, start: int, marker: bytes, length: int) -> InputError:
    """For a record whose end is not where its marker at `start` says. Whole files can have such records too."""
    wide_marker = _bytes_at(file, start, WIDE_MARKER_BYTES)
    is_wide = wide_marker == marker + bytes(MARKER_BYTES)
    if is_wide and _bytes_at(file, start + WIDE_MARKER_BYTES + length, WIDE_MARKER_BYTES) == wide_marker:
        return InputError(f"{path} has record markers of 8 bytes. Write it with markers of 4, or convert it to HDF5.")
    end = start + MARKER_BYTES + length
    later_ends = range(end + MARKER_MODULUS, path.stat().st_size, MARKER_MODULUS)
    if any(_bytes_at(file, later_end, MARKER_BYTES) == marker for later_end in later_ends):
        return InputError(f"{path} has a record of over 4 GiB, which its markers cannot count. Write more files.")
    return truncated(path, f"the record at byte {start} does not end as it starts")


def _is_continued(file: BinaryIO, offset: int, marker: bytes, byte_order: str) -> bool:
    """Compilers split a record of over 2 GiB. The first part opens with minus its length, and closes with it."""
    (length,) = struct.unpack(f"{byte_order}i", marker)
    return length < 0 and _bytes_at(file, offset - length, MARKER_BYTES) == marker_of(-length, byte_order)


def records_of(path: Path, byte_order: str) -> Iterator[FortranRecord]:
    """The file's records, each of which is checked only when it is reached."""
    with open(path, "rb") as file:
        while marker := file.read(MARKER_BYTES):
            (length,) = struct.unpack(f"{byte_order}I", marker)
            offset = file.tell()
            if _is_continued(file, offset, marker, byte_order):
                raise InputError(f"{path} has a record of over 2 GiB, which is split in parts. Write more files.")
            require_bytes(path, offset + length + MARKER_BYTES)
            if _bytes_at(file, offset + length, MARKER_BYTES) != marker:
                raise _unclosed(path, file, offset - MARKER_BYTES, marker, length)
            yield FortranRecord(offset, length)
