"""Fortran's unformatted files, in which each record has its length before and after it."""

import struct
from collections.abc import Iterator
from pathlib import Path

from mak_mpi.io.parsing import require_bytes, truncated


def records_of(path: Path, order: str) -> Iterator[tuple[int, int]]:
    """The offset and length of each record's content."""
    with open(path, "rb") as file:
        while marker := file.read(4):
            (length,) = struct.unpack(f"{order}I", marker)
            offset = file.tell()
            require_bytes(path, offset + length + 4)
            file.seek(length, 1)
            if file.read(4) != marker:
                raise truncated(path, f"the record at byte {offset - 4} does not end as it starts")
            yield offset, length
