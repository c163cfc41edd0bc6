"""Writing one file from many ranks, so that no two of them ever touch the same page.

A client of a network file system may write back a whole cached page, and with it stale copies of another client's
bytes. So the file is cut into aligned blocks with one writer each. A rank writes the blocks that one of its runs
fills; the pieces of every other block travel to a rank that the block's number picks.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mak_mpi.io.outputs.checksums import Run
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route

BLOCK_BYTES = 1 << 20  # a multiple of every usual page size, and Lustre's usual stripe


def _cut(start: int, data: np.ndarray) -> Iterator[Run]:
    """The part before the first boundary between blocks, the whole blocks, and the rest."""
    head = min(-start % BLOCK_BYTES, len(data))
    tail = len(data) - (len(data) - head) % BLOCK_BYTES
    for first, last in ((0, head), (head, tail), (tail, len(data))):
        if first < last:
            yield start + first, data[first:last]


def deal_by_block(runs: Iterable[Run], comm: Comm) -> list[Run]:
    """Collective. The runs that this rank must write, in the file's order."""
    if comm.size == 1:
        return list(runs)

    def writer_of(piece: Run) -> int:
        return piece[0] // BLOCK_BYTES % comm.size

    pieces = [piece for run in runs for piece in _cut(*run)]
    kept = [piece for piece in pieces if len(piece[1]) >= BLOCK_BYTES]
    sent = sorted((piece for piece in pieces if len(piece[1]) < BLOCK_BYTES), key=writer_of)
    writers = np.array([writer_of(piece) for piece in sent], np.int64)
    extents = np.array([(start, len(data)) for start, data in sent], np.int64).reshape(-1, 2)
    payload = np.concatenate([np.empty(0, np.uint8), *(data for _, data in sent)])
    starts, lengths = Route(comm, writers).forward(extents).T
    received = Route(comm, writers, run_lengths=extents[:, 1]).forward(payload)
    kept += zip(starts.tolist(), np.split(received, np.cumsum(lengths))[:-1], strict=True)
    return sorted(kept, key=lambda piece: piece[0])


def write_runs(path: Path, runs: Iterable[Run]) -> None:
    """Into a file that exists."""
    with open(path, "r+b") as file:
        for start, data in runs:
            file.seek(start)
            file.write(data.data)
        file.flush()
        os.fsync(file.fileno())
        if hasattr(os, "posix_fadvise"):  # so that checking the file reads what the server has, not our cache
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
