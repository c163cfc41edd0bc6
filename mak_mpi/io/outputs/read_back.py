"""Checking that the server gives back what was written. A rank reads the parts that the next rank wrote.

Flushing and reading mostly wait for the disk. So a thread does both while the writing goes on, for the parts that are
*settled*: those whose blocks nobody writes to again. The others are checked at the end.
"""

from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from mak_mpi._kernels import crc
from mak_mpi.io.faults import not_as_written
from mak_mpi.io.outputs import blocks
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.parallel.channel import WRITTEN_PARTS_TAG, channel_of
from mak_mpi.parallel.collective import Comm, reduce_number

BYTES_PER_TURN = 1 << 27  # that some rank has settled, before the threads take their next turn


class WrittenPart(NamedTuple):
    file_number: int
    start: int
    length: int
    checksum: int


class ReadBack:
    """`name` is what messages call the files. Making this is collective."""

    def __init__(self, paths: Sequence[Path], name: Path, comm: Comm) -> None:
        self._paths = paths
        self._name = name
        self._comm = comm
        self._channel = channel_of(comm)
        self._settled: list[WrittenPart] = []
        self._unsettled: list[WrittenPart] = []
        self._flushing: list[WrittenPart] = []  # in the turn that is under way
        self._turn: Future[None] | None = None

    def add(self, part: WrittenPart, is_settled: bool) -> None:
        (self._settled if is_settled else self._unsettled).append(part)

    def _from_next_rank(self, own_parts: list[WrittenPart]) -> list[WrittenPart]:
        comm = self._channel.comm
        previous_rank = (comm.rank - 1) % comm.size
        next_rank = (comm.rank + 1) % comm.size
        return comm.sendrecv(own_parts, previous_rank, WRITTEN_PARTS_TAG, None, next_rank, WRITTEN_PARTS_TAG)

    def _flush(self, parts: list[WrittenPart]) -> None:
        for number in {part.file_number for part in parts}:
            blocks.synchronise(self._paths[number])

    def _check(self, parts: list[WrittenPart]) -> None:
        buffer = memoryview(bytearray(max((part.length for part in parts), default=0)))
        for number, parts_in_file in groupby(sorted(parts), lambda part: part.file_number):
            with open(self._paths[number], "rb") as file:
                blocks.drop_cache(file.fileno())  # an earlier turn may have read ahead, into what was not yet written
                for part in parts_in_file:
                    file.seek(part.start)
                    length = file.readinto(buffer[: part.length])
                    if length != part.length or crc.crc32(buffer[:length]) != part.checksum:
                        raise not_as_written(self._name)

    def _take_turn(self, flushed_by_next_rank: list[WrittenPart], own_parts: list[WrittenPart]) -> None:
        self._check(flushed_by_next_rank)
        self._flush(own_parts)

    def _end_turn(self) -> None:
        if self._turn is not None:
            self._turn.result()

    def advance(self) -> None:
        """Collective. Start the next turn, if it is due. A fault that the last one met is raised here."""
        settled_bytes = sum(part.length for part in self._settled)
        if reduce_number(self._comm, settled_bytes, MPI.MAX) < BYTES_PER_TURN:
            return
        with reporting_write_faults(self._name, self._comm):
            self._end_turn()
        flushed_by_next_rank = self._from_next_rank(self._flushing)
        self._flushing = self._settled
        self._settled = []
        with reporting_write_faults(self._name, self._comm):
            thread = ThreadPoolExecutor(max_workers=1)
            self._turn = thread.submit(self._take_turn, flushed_by_next_rank, self._flushing)
            thread.shutdown(wait=False)

    def finish(self) -> None:
        """Collective. Wait until the server has all bytes, and raise unless it gives them back as they were written."""
        unchecked = self._flushing + self._settled + self._unsettled
        with reporting_write_faults(self._name, self._comm):
            self._end_turn()
            self._flush(unchecked)
        parts = self._from_next_rank(unchecked)
        with reporting_write_faults(self._name, self._comm):
            self._check(parts)
