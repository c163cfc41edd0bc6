"""Writing one file from many ranks, so that no two of them ever touch the same page.

A client of a network file system may write back a whole cached page, and with it stale copies of another client's
bytes. So the file is cut into aligned blocks with one writer each. A rank writes the blocks that one of its runs
fills; the fragments of every other block travel to a rank that the block's number picks.
"""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from mak_mpi.io.outputs.checksums import ByteRun
from mak_mpi.parallel.collective import Comm
from mak_mpi.parallel.route import Route

BLOCK_BYTES = 1 << 20  # a multiple of every usual page size, and Lustre's usual stripe


def _cut_at_blocks(run: ByteRun) -> Iterator[ByteRun]:
    """The part before the first boundary between blocks, the whole blocks, and the rest, unless they are empty."""
    length = len(run.data)
    first_boundary = min(-run.start % BLOCK_BYTES, length)
    last_boundary = length - (length - first_boundary) % BLOCK_BYTES
    for first, last in ((0, first_boundary), (first_boundary, last_boundary), (last_boundary, length)):
        if first < last:
            yield ByteRun(run.start + first, run.data[first:last])


def _sent_to_writers(fragments: list[ByteRun], comm: Comm) -> list[ByteRun]:
    """Collective. Send each fragment to the writer of its block, and give those that this rank has received."""

    def writer_of(fragment: ByteRun) -> int:
        block = fragment.start // BLOCK_BYTES
        return block % comm.size

    fragments = sorted(fragments, key=writer_of)
    writers = np.array([writer_of(fragment) for fragment in fragments], np.int64)
    starts = np.array([fragment.start for fragment in fragments], np.int64)
    lengths = np.array([len(fragment.data) for fragment in fragments], np.int64)
    no_bytes = np.empty(0, np.uint8)
    payload = np.concatenate([no_bytes] + [fragment.data for fragment in fragments])

    received_starts, received_lengths = Route(comm, writers).forward(np.column_stack([starts, lengths])).T
    received_payload = Route(comm, writers, run_lengths=lengths).forward(payload)
    received_data = np.split(received_payload, np.cumsum(received_lengths))[:-1]
    return [ByteRun(start, data) for start, data in zip(received_starts.tolist(), received_data, strict=True)]


def deal_by_block(runs: Iterable[ByteRun], comm: Comm) -> list[ByteRun]:
    """Collective. The runs that this rank must write, in the file's order."""
    if comm.size == 1:
        return list(runs)
    whole_blocks = []
    fragments = []
    for run in runs:
        for part in _cut_at_blocks(run):
            if len(part.data) >= BLOCK_BYTES:
                whole_blocks.append(part)
            else:
                fragments.append(part)
    to_write = whole_blocks + _sent_to_writers(fragments, comm)
    return sorted(to_write, key=lambda run: run.start)


def drop_cache(descriptor: int) -> None:
    """Forget a file's cached pages that are on the disk, and start to write the others, where the system can."""
    if hasattr(os, "posix_fadvise"):
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def write_runs(path: Path, runs: Iterable[ByteRun]) -> None:
    """Write into a file that exists, wait until the server has the bytes, and drop our cached copy of them."""
    with open(path, "r+b") as file:
        for run in runs:
            file.seek(run.start)
            file.write(run.data.data)
        file.flush()
        os.fsync(file.fileno())
        drop_cache(file.fileno())  # so that checking the file reads what the server has


def synchronise(path: Path) -> None:
    """Open a file for writing, flush it and drop its cached pages, but change nothing in it."""
    write_runs(path, [])
