"""A file that is a sequence of pieces of any lengths, which the ranks make, compress and write side by side.

Pieces come in *rounds*. In each, every rank has one piece or None, and these follow each other in the ranks' order.
A piece is anything that holds consecutive bytes.
"""

import struct
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mak_mpi.io.gzipped import GZIP_MAGIC
from mak_mpi.io.outputs.checksums import RunningShare, whole_checksums
from mak_mpi.io.outputs.shared_files import Destination, SharedFiles, run_of
from mak_mpi.io.parsing import parsing
from mak_mpi.parallel.collective import Comm, fail_together, offset_and_total

COMPRESSION_LEVEL = 1  # floating-point columns hardly compress, so a higher level would only cost time
RAW_DEFLATE = -zlib.MAX_WBITS  # without zlib's own header and checksum
LAST_DEFLATE_BLOCK = b"\x03\x00"  # an empty one
# By RFC 1952: the method deflate, no flags and no time, the fastest level, and an unknown operating system.
GZIP_HEADER = GZIP_MAGIC + b"\x08\x00\x00\x00\x00\x00\x04\xff"


def deflated(piece: Any) -> bytes:
    """Blocks that refer to nothing before them and end on a whole byte, so that those of many pieces can be joined."""
    compressor = zlib.compressobj(COMPRESSION_LEVEL, zlib.DEFLATED, RAW_DEFLATE)
    return compressor.compress(piece) + compressor.flush(zlib.Z_SYNC_FLUSH)


def from_root(pieces: Iterable[Any], source: Path, comm: Comm) -> Iterator[Any]:
    """Collective. A round for each of the pieces, which rank 0 alone takes from the iterable, as it reads `source`."""
    remaining = iter(pieces)
    while True:
        with fail_together(comm), parsing(source):
            piece = next(remaining, None) if comm.rank == 0 else None
        if comm.bcast(piece is None):
            return
        yield piece


def _gzipped(pieces: Iterable[Any], comm: Comm) -> Iterator[bytes | None]:
    """Collective. The pieces as a single gzip stream, since some readers stop after the first of several."""
    yield GZIP_HEADER if comm.rank == 0 else None
    share = RunningShare()
    size = 0
    for piece in pieces:
        content = run_of(0, b"" if piece is None else piece).data
        offset, round_size = offset_and_total(len(content), comm)
        compressed = None
        if len(content):
            share.add(run_of(size + offset, content))
            compressed = deflated(content)
        size += round_size
        yield compressed
    (checksum,) = whole_checksums([share.of_whole(size)], comm)
    trailer = struct.pack("<II", checksum, size % 2**32)
    yield LAST_DEFLATE_BLOCK + trailer if comm.rank == 0 else None


def write_stream(destination: Destination, pieces: Iterable[Any], comm: Comm, gzipped: bool = False) -> None:
    """Collective. Write a new file from this rank's piece of each round."""
    file = SharedFiles.create([destination.path], destination.name, comm)
    size = 0
    for piece in _gzipped(pieces, comm) if gzipped else pieces:
        content = run_of(0, b"" if piece is None else piece).data
        offset, round_size = offset_and_total(len(content), comm)
        file.write([run_of(size + offset, content)])
        size += round_size
    file.finish()
