"""What lets a later command find a run's inputs again, after a move or a copy: their places, and their checksums."""

import os
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mak_mpi.io.parsing import parsing
from mak_mpi.io.tables.registry import files_of
from mak_mpi.parallel.collective import Comm, fail_together, on_root

PIECE_BYTES = 1 << 24  # stored checksums depend on this


def _pieces(path: Path) -> list[tuple[Path, int]]:
    """Each one's file, and where in that it starts."""
    with parsing(path):
        return [(file, start) for file in files_of(path) for start in range(0, file.stat().st_size, PIECE_BYTES)]


def _piece_checksum(file: Path, start: int) -> int:
    with parsing(file), open(file, "rb") as stream:
        stream.seek(start)
        return zlib.crc32(stream.read(PIECE_BYTES))


def content_checksum(path: Path, comm: Comm) -> int:
    """Collective. Of a file, or of a table's files. The ranks share the reading, and their number has no effect."""
    pieces = on_root(comm, lambda: _pieces(path))
    with fail_together(comm):
        own = [(number, _piece_checksum(*pieces[number])) for number in range(comm.rank, len(pieces), comm.size)]
    in_order = sorted(piece for share in comm.allgather(own) for piece in share)
    return zlib.crc32(b"".join(checksum.to_bytes(4, "little") for _, checksum in in_order))


def input_identities(paths: Sequence[Path], folder: Path, comm: Comm) -> dict[str, dict[str, Any]]:
    """Collective. By each path as it was typed. A link stays a link in the path from the run's folder."""
    identities = {}
    for path in paths:
        identities[str(path)] = {
            "absolute": str(path.resolve()),
            "from_folder": os.path.relpath(path.parent.resolve() / path.name, folder.resolve()),
            "checksum": content_checksum(path, comm),
        }
    return identities
