"""A zip archive that all ranks write together, in the 64-bit form of PKWARE's APPNOTE.

The members that are not compressed lie first, since their places are known from the start. Each rank compresses its
runs of the others into a nameless file of its own, and copies them to their places once all their sizes are known.
"""

import struct
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import IO, NamedTuple
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipInfo

from mpi4py import MPI

from mak_mpi.io.faults import not_as_written
from mak_mpi.io.outputs.checksums import ByteRun, share_of_checksum, whole_checksums
from mak_mpi.io.outputs.hdf5_output import reporting_write_faults
from mak_mpi.io.outputs.shared_files import Destination, SharedFiles, run_of
from mak_mpi.io.outputs.streams import LAST_DEFLATE_BLOCK, deflated
from mak_mpi.parallel.collective import Comm

ZIP64_VERSION = 45
MADE_ON_UNIX = 3 << 8
ZIP64_FIELD = 1
SEE_ZIP64 = 0xFFFFFFFF  # in place of a size or an offset
MOST_PLAIN_MEMBERS = 0xFFFF
# Where the parts of a local header lie. The directory repeats them.
FLAGS_TO_CHECKSUM = slice(6, 18)
NAME_LENGTH = slice(26, 28)
NAME_START = 30

MemberRuns = Mapping[str, Iterable[ByteRun]]  # by the member's file name, and counted from its content's first byte


class _SpooledRun(NamedTuple):
    """`start` is the run's in the member's content. The rest describes its compressed bytes."""

    member: str
    start: int
    length: int
    checksum: int


def member_like(original: ZipInfo, size: int) -> ZipInfo:
    """For a content of `size` bytes."""
    member = ZipInfo(original.filename, original.date_time)
    member.compress_type = ZIP_STORED if original.compress_type == ZIP_STORED else ZIP_DEFLATED
    member.external_attr = original.external_attr
    member.file_size = size
    member.compress_size = size
    member.CRC = 0
    return member


def _local_header(member: ZipInfo) -> bytes:
    return member.FileHeader(zip64=True)


def _directory_entry(member: ZipInfo) -> bytes:
    header = _local_header(member)
    name = header[NAME_START:][: int.from_bytes(header[NAME_LENGTH], "little")]
    numbers = struct.pack("<3Q", member.file_size, member.compress_size, member.header_offset)
    extra = struct.pack("<2H", ZIP64_FIELD, len(numbers)) + numbers
    versions = struct.pack("<2H", MADE_ON_UNIX | ZIP64_VERSION, ZIP64_VERSION)
    sizes = struct.pack("<2L2H", SEE_ZIP64, SEE_ZIP64, len(name), len(extra))
    attributes = struct.pack("<3H2L", 0, 0, 0, member.external_attr, SEE_ZIP64)
    return b"PK\x01\x02" + versions + header[FLAGS_TO_CHECKSUM] + sizes + attributes + name + extra


def _directory(members: Sequence[ZipInfo], start: int, comment: bytes) -> bytes:
    """All that follows the members, from the offset `start` on."""
    entries = b"".join(map(_directory_entry, members))
    count = len(members)
    summary = struct.pack("<2H2L4Q", ZIP64_VERSION, ZIP64_VERSION, 0, 0, count, count, len(entries), start)
    long_end = b"PK\x06\x06" + struct.pack("<Q", len(summary)) + summary
    locator = b"PK\x06\x07" + struct.pack("<LQL", 0, start + len(entries), 1)
    short_count = min(count, MOST_PLAIN_MEMBERS)
    short_summary = struct.pack("<4H2L", 0, 0, short_count, short_count, len(entries), min(start, SEE_ZIP64))
    short_end = b"PK\x05\x06" + short_summary + struct.pack("<H", len(comment)) + comment
    return entries + long_end + locator + short_end


class SharedArchive:
    """What `shared_archive` gives. Its methods are collective."""

    def __init__(self, destination: Destination, members: Sequence[ZipInfo], spool: IO[bytes], comm: Comm) -> None:
        self._name = destination.name
        self._comm = comm
        self._members = {member.filename: member for member in members}
        self._spool = spool
        self._spooled: list[_SpooledRun] = []
        self._shares = dict.fromkeys(self._members, 0)  # of their checksums
        self._content_starts: dict[str, int] = {}
        self._size = 0  # of the members that have a place
        for member in members:
            if member.compress_type == ZIP_STORED:
                self._place(member)
        self._file = SharedFiles.create([destination.path], destination.name, comm)

    def _place(self, member: ZipInfo) -> None:
        member.header_offset = self._size
        self._content_starts[member.filename] = self._size + len(_local_header(member))
        self._size = self._content_starts[member.filename] + member.compress_size

    def _add_to_spool(self, name: str, start: int, compressed: bytes) -> None:
        self._spool.write(compressed)
        self._spooled.append(_SpooledRun(name, start, len(compressed), zlib.crc32(compressed)))

    def write(self, runs: MemberRuns) -> None:
        """Add this rank's runs, of which there may be none."""
        placed = []
        with reporting_write_faults(self._name, self._comm):
            for name, runs_of_member in runs.items():
                for run in runs_of_member:
                    self._shares[name] ^= share_of_checksum([run], self._members[name].file_size)
                    if name in self._content_starts:
                        placed.append(ByteRun(self._content_starts[name] + run.start, run.data))
                    elif len(run.data):
                        self._add_to_spool(name, run.start, deflated(run.data))
        self._file.write(placed)

    def _place_compressed(self) -> dict[_SpooledRun, int]:
        """The offset in the archive of each run that any rank has spooled."""
        by_member: dict[str, list[_SpooledRun]] = {}
        for run in sorted(run for spooled in self._comm.allgather(self._spooled) for run in spooled):
            by_member.setdefault(run.member, []).append(run)
        offsets = {}
        for name, runs in by_member.items():
            self._members[name].compress_size = sum(run.length for run in runs)
            self._place(self._members[name])
            offset = self._content_starts[name]
            for run in runs:
                offsets[run] = offset
                offset += run.length
        return offsets

    def _next_from_spool(self, run: _SpooledRun) -> bytes:
        compressed = self._spool.read(run.length)
        if zlib.crc32(compressed) != run.checksum:
            raise not_as_written(self._name)
        return compressed

    def _write_compressed(self) -> None:
        with reporting_write_faults(self._name, self._comm):
            for name, member in self._members.items():
                if name not in self._content_starts and self._comm.rank == 0:
                    self._add_to_spool(name, member.file_size, LAST_DEFLATE_BLOCK)
            self._spool.seek(0)
        offsets = self._place_compressed()
        for number in range(self._comm.allreduce(len(self._spooled), MPI.MAX)):
            with reporting_write_faults(self._name, self._comm):
                runs = [run_of(offsets[run], self._next_from_spool(run)) for run in self._spooled[number : number + 1]]
            self._file.write(runs)

    def finish(self, comment: bytes) -> None:
        self._write_compressed()
        members = list(self._members.values())
        for member, checksum in zip(members, whole_checksums(list(self._shares.values()), self._comm), strict=True):
            member.CRC = checksum
        runs = []
        if self._comm.rank == 0:
            runs = [run_of(member.header_offset, _local_header(member)) for member in members]
            runs.append(run_of(self._size, _directory(members, self._size, comment)))
        self._file.write(runs)
        self._file.finish()


@contextmanager
def shared_archive(
    destination: Destination, members: Sequence[ZipInfo], comment: bytes, comm: Comm
) -> Iterator[SharedArchive]:
    """Collective. A new archive of these members from `member_like`, all of whose bytes the block must write."""
    with ExitStack() as files:
        with reporting_write_faults(destination.name, comm):
            spool = files.enter_context(tempfile.TemporaryFile(dir=destination.path.parent))
        files.callback(spool.raw.close)  # first, or a full disk would fail once more, on this rank alone
        archive = SharedArchive(destination, members, spool, comm)
        yield archive
        archive.finish(comment)
