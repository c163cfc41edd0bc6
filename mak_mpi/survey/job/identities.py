"""What lets a later command find a run's inputs again, after a move or a copy: their places, and their checksums."""

import os
import zlib
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from mak_mpi._kernels import crc
from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.registry import files_of
from mak_mpi.parallel.collective import Comm, on_root
from mak_mpi.parallel.errands import dealt_around

PIECE_BYTES = 1 << 24  # stored checksums depend on this
READ_BYTES = 1 << 18  # which stay in the processor's cache


def _pieces(path: Path) -> list[tuple[Path, int]]:
    """Each one's file, and where in that it starts."""
    with parsing(path):
        return [(file, start) for file in files_of(path) for start in range(0, file.stat().st_size, PIECE_BYTES)]


def _piece_checksum(file: Path, start: int) -> int:
    checksum = 0
    buffer = memoryview(bytearray(READ_BYTES))
    with parsing(file), open(file, "rb") as stream:
        stream.seek(start)
        for _ in range(PIECE_BYTES // READ_BYTES):
            length = stream.readinto(buffer)
            checksum = crc.crc32(buffer[:length], checksum)
    return checksum


def content_checksums(paths: Sequence[Path], comm: Comm, other_work: Callable[[], object] = lambda: None) -> list[int]:
    """Collective. Of each file, or table of files. The ranks share the reading, and their number has no effect.

    The last rank does its `other_work` first, and has so much less to read.
    """
    pieces_of_paths = on_root(comm, lambda: [_pieces(path) for path in paths])
    errands = [partial(_piece_checksum, *piece) for pieces in pieces_of_paths for piece in pieces]
    in_order = (checksum.to_bytes(4, "little") for checksum in dealt_around(other_work, errands, comm))
    return [zlib.crc32(b"".join(islice(in_order, len(pieces)))) for pieces in pieces_of_paths]


def input_identities(paths: Sequence[Path], checksums: Sequence[int], folder: Path) -> dict[str, dict[str, Any]]:
    """For one rank. By each path as it was typed. A link stays a link in the path from the run's folder."""
    identities = {}
    for path, checksum in zip(paths, checksums, strict=True):
        identities[str(path)] = {
            "absolute": str(path.resolve()),
            "from_folder": os.path.relpath(path.parent.resolve() / path.name, folder.resolve()),
            "checksum": checksum,
        }
    return identities
