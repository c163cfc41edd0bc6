"""Fortran's unformatted files. Each record lies between two markers, which both hold its length in bytes."""

import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from mak_mpi.io.parsing import require_bytes, truncated

MARKER_BYTES = 4


class FortranRecord(NamedTuple):
    """Where a record's content lies, in bytes and without its markers."""

    offset: int
    length: int


def marker_of(length: int, byte_order: str) -> bytes:
    """The bytes that open a record of this length. A file's first ones tell its `byte_order`, "<" or ">"."""
    return struct.pack(f"{byte_order}I", length)


def records_of(path: Path, byte_order: str) -> Iterator[FortranRecord]:
    """The file's records, each of which is checked only when it is reached."""
    with open(path, "rb") as file:
        while marker := file.read(MARKER_BYTES):
            (length,) = struct.unpack(f"{byte_order}I", marker)
            offset = file.tell()
            require_bytes(path, offset + length + MARKER_BYTES)
            file.seek(length, os.SEEK_CUR)
            if file.read(MARKER_BYTES) != marker:
                raise truncated(path, f"the record at byte {offset - MARKER_BYTES} does not end as it starts")
            yield FortranRecord(offset, length)
