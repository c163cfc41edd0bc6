"""What every format provides, and writing one file from the pieces of all ranks."""

import gzip
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, Protocol

import numpy as np

from mak_mpi.io.outputs.hdf5_output import reported
from mak_mpi.parallel.channel import channel_of
from mak_mpi.parallel.collective import Comm

PIECE_BYTES, PIECE_ROWS = 1 << 24, 1 << 18
COPY_BYTES = 1 << 22
_PIECE_TAG = 4

Span = tuple[int, int]
Values = dict[int, np.ndarray]  # by the column's number
Append = Callable[[Any], object]


@dataclass
class Piece:
    """`rewritten(keep, values)` gives what the format's writer takes: the kept rows, with those columns replaced."""

    values: Values
    rewritten: Callable[[np.ndarray, Values], Any]


class Table(Protocol):
    """It must pickle, since rank 0 hands it out. A column of vectors counts as name[0], name[1], ..."""

    path: Path
    format: str
    labels: list[str]
    units: list[str]
    spans: list[Span]

    def reader(self, columns: Sequence[int]) -> AbstractContextManager[Callable[[Span], Piece]]:
        """Spans are read in rising order, as float64."""

    def writer(self, path: Path, rows: int) -> AbstractContextManager[Append]:
        """For a copy that has this many rows."""


def row_spans(rows: int, row_bytes: int, ranks: int) -> list[Span]:
    step = max(1, min(PIECE_ROWS, PIECE_BYTES // max(row_bytes, 1), -(-rows // ranks)))
    return [(start, min(start + step, rows)) for start in range(0, rows, step)]


def in_stored_type(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return values.astype(dtype)
    return np.clip(np.rint(values), np.iinfo(dtype).min, np.iinfo(dtype).max).astype(dtype)


def is_gzipped(path: Path) -> bool:
    with open(path, "rb") as file:
        return file.read(2) == b"\x1f\x8b"


def opened(path: Path) -> Any:
    """The content, decompressed."""
    return gzip.open(path) if is_gzipped(path) else open(path, "rb")


@contextmanager
def created(path: Path, gzipped: bool) -> Iterator[BinaryIO | gzip.GzipFile]:
    with open(path, "wb") as file:
        if not gzipped:
            yield file
            return
        # Floating-point columns hardly compress, so a higher level would only cost time.
        with gzip.GzipFile("", "wb", compresslevel=1, fileobj=file, mtime=0) as compressed:
            yield compressed


def _gathered(piece: Any, comm: Comm) -> Iterator[Any]:
    """On rank 0, every rank's piece in turn; on the others, nothing."""
    private = channel_of(comm).comm
    if comm.rank:
        private.send(piece, 0, _PIECE_TAG)
        return
    yield piece
    for rank in range(1, comm.size):
        yield private.recv(source=rank, tag=_PIECE_TAG)


def write_in_turn(
    name: Path, writer: Callable[[], AbstractContextManager[Append]], pieces: Iterable[Any], comm: Comm
) -> None:
    """Collective. Each rank has a piece, or None, in every round. Rank 0 alone writes, and holds one at a time."""
    channel_of(comm)
    with ExitStack() as files:
        with reported(name, comm):
            append = files.enter_context(writer()) if comm.rank == 0 else None
        for piece in pieces:
            with reported(name, comm):
                arrivals = _gathered(piece, comm)
                try:
                    for arrived in arrivals:
                        if append is not None and arrived is not None:
                            append(arrived)
                finally:
                    for _ in arrivals:  # after a failure too, or the senders would wait for ever
                        pass
        with reported(name, comm):
            files.close()
