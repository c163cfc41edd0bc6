"""Large files that all ranks write together, a batch each at a time.

They are as safe on a shared file system as our HDF5 files. Each aligned block has one writer, as blocks.py explains.
Every byte is flushed, and read back from the server against its checksum by another rank than wrote it.
"""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mak_mpi._kernels import crc
from mak_mpi.io.outputs import blocks
from mak_mpi.io.outputs.checksums import ByteRun
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.io.outputs.read_back import ReadBack, WrittenPart
from mak_mpi.parallel.collective import Comm

# Several files are dealt out as one, in which they lie this far apart. It is an odd number of blocks, so that the
# first blocks of small files go to different ranks.
FILE_SPACING = (1 << 44) + blocks.BLOCK_BYTES
# A part is still in the processor's cache when its checksum is taken. And a file system that lets only one process
# write to a file at a time serves another rank meanwhile.
PART_BYTES = 1 << 19


class Destination(NamedTuple):
    """An output is written at a temporary `path`. Messages call it by the `name` that it will have."""

    path: Path
    name: Path


def run_of(start: int, content: Any) -> ByteRun:
    """`content` is anything that holds consecutive bytes."""
    return ByteRun(start, np.frombuffer(content, np.uint8))


def _write_all(descriptor: int, data: memoryview, start: int) -> None:
    """A disk that fills up takes some of the bytes, and reports the error on the next attempt."""
    written = 0
    while written < len(data):
        written += os.pwrite(descriptor, data[written:], start + written)


@contextmanager
def _opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class SharedFiles:
    """One file or more, which exist and which no rank has open. Making this is collective, like its methods.

    `name` is what messages call them. No byte may be written twice.
    """

    def __init__(self, paths: Sequence[Path], name: Path, comm: Comm) -> None:
        self._paths = paths
        self._name = name
        self._comm = comm
        self._read_back = ReadBack(paths, name, comm)

    @classmethod
    def create(cls, paths: Sequence[Path], name: Path, comm: Comm) -> "SharedFiles":
        """Start with empty files."""
        with reporting_write_faults(name, comm):
            if comm.rank == 0:
                for path in paths:
                    path.write_bytes(b"")
        return cls(paths, name, comm)

    def _write_own(self, file_number: int, runs: Iterable[ByteRun]) -> None:
        with _opened(self._paths[file_number], os.O_WRONLY) as descriptor:
            for run in runs:
                is_settled = len(run.data) >= blocks.BLOCK_BYTES  # only whole blocks are dealt in such runs
                for first in range(0, len(run.data), PART_BYTES):
                    part = run.data[first : first + PART_BYTES].data
                    start = run.start % FILE_SPACING + first
                    _write_all(descriptor, part, start)
                    self._read_back.add(WrittenPart(file_number, start, len(part), crc.crc32(part)), is_settled)
            blocks.drop_cache(descriptor)  # which also sets the disk to work, while we make the next batch

    def write(self, runs: Iterable[ByteRun], file_number: int = 0) -> None:
        """Write this rank's runs, of which there may be none, into one of the files."""
        spaced = [ByteRun(file_number * FILE_SPACING + run.start, run.data) for run in runs]
        own_runs = blocks.deal_by_block(spaced, self._comm)
        with reporting_write_faults(self._name, self._comm):
            for number, runs_in_file in groupby(own_runs, lambda run: run.start // FILE_SPACING):
                self._write_own(number, runs_in_file)
        self._read_back.advance()

    def finish(self) -> None:
        """Wait until the server has all bytes, and raise unless it gives them back as they were written."""
        self._read_back.finish()
